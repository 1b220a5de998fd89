#include "daemon/commands/tokens/lists.h"

#include <string.h>

#define RANGE_LEN 16
#define POPULATE_HEADER_LEN 16
#define WRITE_HEADER_LEN 536

#define FLAG_IMMED 0x01
#define FLAG_RTV 0x02
#define FLAG_DEL_TKN 0x02

bool range_list_overlaps(const struct range_list *list, uint64_t at, uint64_t len)
{
    if (!ranges_overlap(list->span_at, list->span_len, at, len))
        return false;
    for (size_t i = 0; i < list->count; i++) {
        if (ranges_overlap(list->ranges[i].at, list->ranges[i].len, at, len))
            return true;
    }
    return false;
}

static void append_range(struct range_list *list, struct byte_range range)
{
    uint64_t end = max_u64(list->span_at + list->span_len, range.at + range.len);

    list->span_at = list->count > 0 ? min_u64(list->span_at, range.at) : range.at;
    list->span_len = end - list->span_at;
    list->total_bytes += range.len;
    list->ranges[list->count++] = range;
}

static struct scsi_result parse_range(struct view list, size_t field, struct disk_shape disk,
                                      struct range_list *out)
{
    uint64_t lba = get_be64(list.data + field);
    uint64_t blocks = get_be32(list.data + field + 8);

    if (!range_fits(lba, blocks, disk.blocks))
        return scsi_illegal_field(ASC_LBA_OUT_OF_RANGE, FIELD_IN_LIST, field);
    struct byte_range range = {
        .at = lba * disk.block_len,
        .len = blocks * disk.block_len,
        .field = (uint16_t)field,
    };
    if (range.len > TOKEN_MAX_BYTES - out->total_bytes)
        return scsi_bad_parameter(field + 8, NO_BIT);
    if (range_list_overlaps(out, range.at, range.len))
        return scsi_bad_parameter(field, NO_BIT);
    if (range.len > 0)
        append_range(out, range);
    return scsi_good();
}

/* Both lists start with their own length, and their headers end with that of the ranges. */
static struct scsi_result check_lengths(struct view list, size_t header_len)
{
    if (list.len < header_len)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);

    size_t stated_len = 2 + (size_t)get_be16(list.data);
    size_t range_bytes = get_be16(list.data + header_len - 2);
    if (stated_len < header_len + RANGE_LEN)
        return scsi_bad_parameter(0, NO_BIT);
    if (stated_len > list.len)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    if (range_bytes < RANGE_LEN || range_bytes > stated_len - header_len)
        return scsi_bad_parameter(header_len - 2, NO_BIT);
    if (range_bytes / RANGE_LEN > TOKEN_MAX_RANGES)
        return scsi_illegal_field(ASC_TOO_MANY_SEGMENTS, FIELD_IN_LIST, header_len - 2);
    return scsi_good();
}

static struct scsi_result parse_ranges(struct view list, size_t header_len, struct disk_shape disk,
                                       struct range_list *out)
{
    struct scsi_result result = check_lengths(list, header_len);
    if (!scsi_is_good(&result))
        return result;

    size_t count = get_be16(list.data + header_len - 2) / RANGE_LEN;
    memset(out, 0, sizeof(*out));
    for (size_t i = 0; i < count && scsi_is_good(&result); i++)
        result = parse_range(list, header_len + i * RANGE_LEN, disk, out);
    return result;
}

struct scsi_result populate_list_parse(struct view list, struct disk_shape disk,
                                       struct populate_list *out)
{
    struct scsi_result result = parse_ranges(list, POPULATE_HEADER_LEN, disk, &out->source);
    if (!scsi_is_good(&result))
        return result;

    uint32_t timeout_s = get_be32(list.data + 4);
    if (timeout_s > TOKEN_MAX_TIMEOUT_S)
        return scsi_bad_parameter(4, NO_BIT);

    uint32_t type = list.data[2] & FLAG_RTV ? get_be32(list.data + 8) : ROD_ANY_POINT_IN_TIME;
    if (type == ROD_ANY_POINT_IN_TIME)
        type = ROD_CHANGE_VULNERABLE;
    if (type != ROD_POINT_IN_TIME && type != ROD_CHANGE_VULNERABLE)
        return scsi_bad_parameter(8, NO_BIT);

    out->immediate = list.data[2] & FLAG_IMMED;
    out->rod_type = type;
    out->timeout_s = timeout_s > 0 ? timeout_s : TOKEN_DEFAULT_TIMEOUT_S;
    return result;
}

struct scsi_result write_list_parse(struct view list, struct disk_shape disk,
                                    struct write_list *out)
{
    struct scsi_result result = parse_ranges(list, WRITE_HEADER_LEN, disk, &out->destination);
    if (!scsi_is_good(&result))
        return result;

    out->immediate = list.data[2] & FLAG_IMMED;
    out->delete_token = list.data[2] & FLAG_DEL_TKN;
    out->offset_blocks = get_be64(list.data + WRITE_LIST_AT_OFFSET);
    memcpy(out->token, list.data + WRITE_LIST_AT_TOKEN, TOKEN_LEN);
    return result;
}
