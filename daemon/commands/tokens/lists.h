/* The parameter lists of POPULATE TOKEN and WRITE USING TOKEN (SBC-4). */
#pragma once

#include "daemon/commands/tokens/format.h"
#include "daemon/commands/tokens/token_limits.h"
#include "transports/scsi/result.h"

/* A list's length field has 16 bits, and does not count itself. */
#define TOKEN_MAX_LIST_BYTES (2 + UINT16_MAX)
#define WRITE_LIST_AT_OFFSET 8
#define WRITE_LIST_AT_TOKEN 16

struct disk_shape {
    uint64_t blocks;
    uint32_t block_len;
};

struct byte_range {
    uint64_t at, len;
    uint16_t field; /* where its descriptor stood in the list */
};

/* In list order. None is empty, all lie inside the disk, and no two overlap. */
struct range_list {
    struct byte_range ranges[TOKEN_MAX_RANGES];
    size_t count;
    uint64_t total_bytes;
    uint64_t span_at, span_len; /* the least range that covers them all */
};

struct populate_list {
    bool immediate;
    uint32_t rod_type; /* of the token to make */
    uint32_t timeout_s;
    struct range_list source;
};

struct write_list {
    bool immediate, delete_token;
    uint64_t offset_blocks; /* into the token's data, in the destination's blocks */
    uint8_t token[TOKEN_LEN];
    struct range_list destination;
};

struct scsi_result populate_list_parse(struct view list, struct disk_shape disk,
                                       struct populate_list *out);
struct scsi_result write_list_parse(struct view list, struct disk_shape disk,
                                    struct write_list *out);

bool range_list_overlaps(const struct range_list *list, uint64_t at, uint64_t len);
