#include "transports/scsi/extended_copy.h"

#define USAGE_DISCARD_RESULTS 0x10
#define USAGE_NO_LIST_ID 0x18

void extended_copy_begin(struct builder *list, bool without_list_id, uint8_t list_id,
                         uint8_t priority, const struct encoded_cscd cscds[2])
{
    builder_be(list, 1, without_list_id ? 0 : list_id);
    builder_be(list, 1, (without_list_id ? USAGE_NO_LIST_ID : USAGE_DISCARD_RESULTS) | priority);
    builder_be(list, 2, 2 * sizeof(*cscds));
    builder_zeros(list, 12);
    builder_bytes(list, cscds, 2 * sizeof(*cscds));
}

/* Both kinds have their count in bytes 8 to 11, and the addresses after it. */
void extended_copy_add(struct builder *list, uint8_t type, uint64_t source_lba,
                       uint64_t destination_lba, uint32_t count)
{
    size_t start = builder_be(list, 1, type);
    builder_zeros(list, 5);
    builder_be(list, 2, 1);
    builder_be(list, 4, count);
    builder_be(list, 8, source_lba);
    builder_be(list, 8, destination_lba);
    if (type == SEGMENT_BYTES)
        builder_zeros(list, 4);
    builder_set_length(list, start + 2, 2);
    builder_set(list, 8, 4, list->len - LIST_SEGMENTS_AT);
}
