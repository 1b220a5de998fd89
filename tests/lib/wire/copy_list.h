/* Parameter lists of EXTENDED COPY, put together from descriptors that are written out in hex. */
#pragma once

#include "tests/lib/wire/hex.h"

#define LIST_USAGE_DROP 0x10
#define LIST_USAGE_NO_ID 0x18
#define LID4_IMMED 0x01
#define LID4_G_SENSE 0x02

/* Start from { 0 }. Its memory lasts as long as the program. */
struct copy_list {
    bool lid4;
    uint32_t id;
    uint8_t flags, lid4_flags; /* bytes 1 and 15 */
    struct view cscds, segments, inline_data;
};

void list_add_cscd(struct copy_list *list, struct view descriptor);
void list_add_segment(struct copy_list *list, struct view descriptor);
struct view list_bytes(const struct copy_list *list);

/* E6h descriptors. @block_len is 0 to leave it open, or for a tape in variable mode. */
struct view cscd_disk(uint64_t alias, unsigned lun, uint32_t block_len);
struct view cscd_tape(uint64_t alias, unsigned lun, uint32_t block_len);
/* A copy of @bytes in which one byte is different. */
struct view with_byte(struct view bytes, size_t at, uint8_t value);
struct view joined(struct view first, struct view second);

/* Types 02h, 00h, 01h and 10h. */
struct view segment_blocks(unsigned from, unsigned to, unsigned blocks, uint64_t from_lba,
                           uint64_t to_lba);
struct view segment_to_tape(unsigned from, unsigned to, unsigned transfer_len, unsigned blocks,
                            uint64_t lba);
struct view segment_from_tape(unsigned from, unsigned to, unsigned transfer_len, unsigned blocks,
                              uint64_t lba);
struct view segment_filemarks(unsigned to, unsigned count);

/* A list of one segment, from the first descriptor to the second. */
struct copy_list one_segment(struct view source, struct view destination, unsigned blocks,
                             uint64_t from_lba, uint64_t to_lba);

/* An entry of CHANGE ALIASES: an iSCSI name with 127.0.0.1 and @port as its hint. */
struct view alias_entry(uint64_t alias, const char *name, uint16_t port);
