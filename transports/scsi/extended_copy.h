/* Writes the parameter list of an EXTENDED COPY (LID1) from one disk to another (SPC-4 6.4). */
#pragma once

#include "transports/scsi/designator.h"

#define LIST_HEADER_LEN 16
#define LIST_SEGMENTS_AT (LIST_HEADER_LEN + 2 * sizeof(struct encoded_cscd))
#define SEGMENT_MAX_LEN 32

/* The count of the first is in blocks of the source, and has 16 bits. */
#define SEGMENT_BLOCKS 0x02
#define SEGMENT_BYTES 0x0a

struct encoded_cscd {
    uint8_t bytes[32];
};

/* Starts a list that copies from the first of @cscds to the second. The copy manager is told that
 * nobody will ask for the results. */
void extended_copy_begin(struct builder *list, bool without_list_id, uint8_t list_id,
                         uint8_t priority, const struct encoded_cscd cscds[2]);
void extended_copy_add(struct builder *list, uint8_t type, uint64_t source_lba,
                       uint64_t destination_lba, uint32_t count);
