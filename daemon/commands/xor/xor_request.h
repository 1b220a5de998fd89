/* The CDBs of the XOR commands (SBC-2), and the parameter list of REBUILD and REGENERATE. */
#pragma once

#include "transports/scsi/result.h"

#define XOR_MAX_SOURCES 255

/* The service actions of opcode 7Fh. */
enum xor_action {
    SA_REBUILD_32 = 0x0001,
    SA_REGENERATE_32 = 0x0002,
    SA_XDREAD_32 = 0x0003,
    SA_XDWRITE_32 = 0x0004,
    SA_XDWRITE_EXTENDED_32 = 0x0005,
    SA_XPWRITE_32 = 0x0006,
    SA_XDWRITEREAD_32 = 0x0007, /* in a CDB of 64 bytes, the draft's XDWRITE EXTENDED */
    SA_XDWRITE_EXTENDED_64 = 0x0008,
};

/* Another disk, and a block of it. */
struct xor_address {
    struct view descriptor; /* a CSCD descriptor; if empty, @alias names the disk */
    uint64_t alias;
    uint64_t lba;
    uint16_t name_field, lba_field; /* where the two stand in the CDB or the list */
};

struct xor_request {
    uint64_t lba, blocks;
    uint16_t lba_field, blocks_field;
    bool fua;
    bool disable_write, has_intermediate; /* one bit, which each command reads its own way */

    struct xor_address secondary; /* XDWRITE EXTENDED */

    uint32_t list_len; /* REBUILD and REGENERATE */
    uint16_t list_len_field;
    bool long_sources;
};

/* @cdb has 64 bytes, is that of an XOR command, and is borrowed by the result. */
struct xor_request xor_request_decode(const uint8_t *cdb);
/* Checks a descriptor that names a disk, and stands at @offset in the CDB or the list. */
struct scsi_result xor_check_descriptor(struct view descriptor, enum field_area area, size_t offset,
                                        bool with_fibre_channel);

struct source_list_form {
    bool long_sources;
    size_t intermediate_len; /* 0 for none */
    bool with_fibre_channel;
};

struct source_list {
    struct xor_address sources[XOR_MAX_SOURCES];
    size_t count;
    size_t intermediate_at;
};

/* @out borrows from @list. */
struct scsi_result source_list_parse(struct view list, struct source_list_form form,
                                     struct source_list *out);
