#include "daemon/commands/block/unmap_list.h"

#define HEADER_LEN 8
#define RANGE_LEN 16

bool unmap_range_take(struct view *ranges, struct unmap_range *out)
{
    struct view descriptor;

    if (!view_take(ranges, RANGE_LEN, &descriptor))
        return false;
    *out = (struct unmap_range){ get_be64(descriptor.data), get_be32(descriptor.data + 8) };
    return true;
}

static struct scsi_result check_ranges(struct view ranges, const struct unmap_limits *limits)
{
    struct unmap_range range;
    uint64_t total = 0;

    if (ranges.len / RANGE_LEN > limits->max_ranges)
        return scsi_bad_parameter(2, NO_BIT);
    for (size_t at = HEADER_LEN; unmap_range_take(&ranges, &range); at += RANGE_LEN) {
        if (!range_fits(range.lba, range.blocks, limits->capacity_blocks))
            return scsi_illegal_field(ASC_LBA_OUT_OF_RANGE, FIELD_IN_LIST, at);
        total += range.blocks;
        if (total > limits->max_blocks)
            return scsi_bad_parameter(at + 8, NO_BIT);
    }
    return scsi_good();
}

struct scsi_result unmap_list_parse(struct view list, const struct unmap_limits *limits,
                                    struct view *ranges)
{
    struct view header;

    *ranges = (struct view){ 0 };
    if (list.len == 0)
        return scsi_good();
    if (!view_slice(list, 0, HEADER_LEN, &header))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);

    size_t data_len = get_be16(header.data) + 2U;
    /* An incomplete last descriptor is ignored. */
    size_t ranges_len = round_down(get_be16(header.data + 2), RANGE_LEN);

    if (!view_slice(list, HEADER_LEN, ranges_len, ranges))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    if (ranges_len > 0 && data_len < HEADER_LEN + ranges_len)
        return scsi_bad_parameter(0, NO_BIT);
    return check_ranges(*ranges, limits);
}
