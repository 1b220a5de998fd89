#include "copyengine/list/list.h"

#include "aliases/locator.h"
#include "copyengine/list/segments.h"

#include <stdlib.h>
#include <string.h>

#define SPECIAL_CSCDS 3
#define SECOND_HALF 0xff
#define SHORTEST_SEGMENT 12
#define NULL_BLOCK_LEN 512

struct header_layout {
    size_t len;
    struct wire_field list_id, cscd_bytes, segment_bytes, inline_bytes;
};

static const struct header_layout lid1_header = { 16, { 0, 1 }, { 2, 2 }, { 8, 4 }, { 12, 4 } };
static const struct header_layout lid4_header = { 48, { 20, 4 }, { 42, 2 }, { 44, 2 }, { 46, 2 } };

struct list_parser {
    struct xcopy_list *list;
    const struct header_layout *header;
    bool with_fibre_channel;
    struct view cscds, segments;
    size_t slots; /* of 32 bytes */
};

static size_t offset_of(const struct list_parser *parser, struct view part)
{
    return (size_t)(part.data - parser->list->bytes);
}

static struct scsi_result parse_lid4_flags(struct xcopy_list *list)
{
    const uint8_t *bytes = list->bytes;
    if (bytes[0] != 0x01)
        return scsi_bad_parameter(0, NO_BIT);
    if (get_be16(bytes + 2) != 0x20)
        return scsi_bad_parameter(2, NO_BIT);
    if (bytes[16] != SECOND_HALF)
        return scsi_bad_parameter(16, NO_BIT);
    list->good_sense = bytes[15] & 0x02;
    list->immediate = bytes[15] & 0x01;
    if (list->immediate && (list->good_sense || list->usage == LIST_ID_NONE))
        return scsi_with_field_pointer(scsi_illegal_request(ASC_INVALID_FIELD_IN_CDB),
                                       FIELD_IN_LIST, 15, 0);
    return scsi_good();
}

static struct scsi_result parse_flags(struct list_parser *parser)
{
    struct xcopy_list *list = parser->list;
    list->list_id = (uint32_t)get_field(list->bytes, parser->header->list_id);
    list->usage = list->bytes[1] >> 3 & 3;
    list->priority = list->bytes[1] & 7;
    if (list->usage == 1)
        return scsi_bad_parameter(1, 4);
    if (list->usage == LIST_ID_NONE && list->list_id != 0)
        return scsi_bad_parameter(parser->header->list_id.at, NO_BIT);
    return list->lid4 ? parse_lid4_flags(list) : scsi_good();
}

static struct scsi_result split_parts(struct list_parser *parser, struct view rest)
{
    const struct header_layout *layout = parser->header;
    const uint8_t *header = parser->list->bytes;
    uint64_t cscd_bytes = get_field(header, layout->cscd_bytes);
    uint64_t segment_bytes = get_field(header, layout->segment_bytes);
    if (cscd_bytes + segment_bytes > XCOPY_MAX_DESCRIPTOR_BYTES || cscd_bytes % CSCD_LEN != 0 ||
        !view_take(&rest, cscd_bytes, &parser->cscds) ||
        !view_take(&rest, segment_bytes, &parser->segments))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    uint64_t inline_bytes = get_field(header, layout->inline_bytes);
    if (inline_bytes > XCOPY_MAX_INLINE_BYTES)
        return scsi_illegal_field(ASC_INLINE_DATA_EXCEEDED, FIELD_IN_LIST, layout->inline_bytes.at);
    if (!view_take(&rest, inline_bytes, &parser->list->inline_data))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    parser->slots = cscd_bytes / CSCD_LEN;
    if (parser->slots > XCOPY_MAX_CSCDS)
        return scsi_illegal_field(ASC_TOO_MANY_CSCDS, FIELD_IN_LIST, layout->cscd_bytes.at);
    return scsi_good();
}

static struct scsi_result parse_cscd(struct list_parser *parser, struct view *rest,
                                     struct cscd *cscd)
{
    const uint8_t *bytes = rest->data;
    cscd->offset = offset_of(parser, *rest);
    size_t len = cscd_len(bytes[0], parser->with_fibre_channel);
    if (len == 0)
        return scsi_illegal_field(ASC_UNSUPPORTED_CSCD, FIELD_IN_LIST, cscd->offset);
    if (!view_take(rest, len, &cscd->descriptor))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    if (len > CSCD_LEN)
        cscd[1].second_half = true;
    cscd->type = bytes[1] & 0x1f;
    cscd->null = bytes[1] & 0x20;
    cscd->pad = bytes[28] & 0x04;
    cscd->fixed = cscd->type == TYPE_STREAM && (bytes[28] & 0x01);
    cscd->block_len = cscd->type == TYPE_COPY_MANAGER ? 0 : get_be24(bytes + 29);
    if (cscd->type == TYPE_STREAM && cscd->fixed != (cscd->block_len > 0))
        return scsi_bad_parameter(cscd->offset + 28, 0);
    return cscd->null ? scsi_good() : cscd_check(cscd->descriptor, cscd->offset);
}

static struct scsi_result parse_cscds(struct list_parser *parser)
{
    struct xcopy_list *list = parser->list;
    list->cscds = calloc(parser->slots + SPECIAL_CSCDS, sizeof(*list->cscds));
    if (!list->cscds)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    list->cscd_count = parser->slots + SPECIAL_CSCDS;
    struct cscd *special = list->cscds + parser->slots;
    special[0] = (struct cscd){ .type = TYPE_BLOCK, .null = true, .pad = true };
    special[1] = (struct cscd){ .type = TYPE_STREAM, .null = true, .pad = true };
    special[2] = (struct cscd){ .type = TYPE_BLOCK, .receiver = true };
    for (struct view rest = parser->cscds; rest.len > 0;) {
        struct scsi_result result = parse_cscd(parser, &rest, special - rest.len / CSCD_LEN);
        if (!scsi_is_good(&result))
            return result;
    }
    return scsi_good();
}

static struct scsi_result frame_segment(struct list_parser *parser, struct view *rest,
                                        struct segment *out)
{
    const uint8_t *bytes = rest->data;
    out->offset = offset_of(parser, *rest);
    out->type = segment_type_find(bytes[0]);
    if (!out->type)
        return scsi_illegal_field(ASC_UNSUPPORTED_SEGMENT, FIELD_IN_LIST, out->offset);
    if (rest->len < 4 || !view_take(rest, 4 + (size_t)get_be16(bytes + 2), &out->descriptor))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    size_t len = out->descriptor.len;
    if (out->type->open_ended ? len < out->type->len || len % 4 != 0 : len != out->type->len)
        return scsi_bad_parameter(out->offset + 2, NO_BIT);
    out->source.id = get_be16(bytes + SEGMENT_SOURCE_AT);
    out->destination.id = get_be16(bytes + SEGMENT_DESTINATION_AT);
    return scsi_good();
}

static struct scsi_result frame_segments(struct list_parser *parser)
{
    struct xcopy_list *list = parser->list;
    size_t most = min_u64(parser->segments.len / SHORTEST_SEGMENT + 1, XCOPY_MAX_SEGMENTS);
    list->segments = calloc(most, sizeof(*list->segments));
    if (!list->segments)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    for (struct view rest = parser->segments; rest.len > 0; list->segment_count++) {
        if (list->segment_count == most)
            return scsi_illegal_field(ASC_TOO_MANY_SEGMENTS, FIELD_IN_LIST,
                                      offset_of(parser, rest));
        struct scsi_result result =
            frame_segment(parser, &rest, &list->segments[list->segment_count]);
        if (!scsi_is_good(&result))
            return result;
    }
    return scsi_good();
}

static bool uses_id_between(const struct xcopy_list *list, size_t lowest, size_t highest)
{
    for (size_t i = 0; i < list->segment_count; i++) {
        const struct segment *segment = &list->segments[i];
        uint16_t from = segment->source.id, to = segment->destination.id;
        if ((end_is_device(&segment->type->source) && from >= lowest && from <= highest) ||
            (end_is_device(&segment->type->destination) && to >= lowest && to <= highest))
            return true;
    }
    return false;
}

/* The standard numbers the first LID4 descriptor 1, and FreeBSD numbers it 0. A wrong guess would
 * write to the wrong disk, so the list has to fit exactly one of the two. Returns -1 if not. */
static int first_id(const struct list_parser *parser)
{
    const struct xcopy_list *list = parser->list;
    if (!list->lid4 || parser->slots == 0 || !uses_id_between(list, 0, parser->slots))
        return 0;
    size_t last = parser->slots - list->cscds[parser->slots - 1].second_half;
    bool from_zero = uses_id_between(list, 0, 0), from_one = uses_id_between(list, last, last);
    return from_zero == from_one ? -1 : from_one;
}

static struct cscd *find_cscd(const struct list_parser *parser, uint16_t id, size_t first)
{
    struct cscd *cscds = parser->list->cscds;
    if (id == CSCD_ID_NULL_BLOCK || id == CSCD_ID_NULL_STREAM)
        return &cscds[parser->slots + id - CSCD_ID_NULL_BLOCK];
    if (id == CSCD_ID_RECEIVER)
        return &cscds[parser->slots + 2];
    return id >= first && id - first < parser->slots ? &cscds[id - first] : NULL;
}

static struct scsi_result parse_end(const struct list_parser *parser, struct segment *segment,
                                    struct segment_end *end, size_t first)
{
    bool is_source = end == &segment->source;
    const struct end_layout *layout =
        is_source ? &segment->type->source : &segment->type->destination;
    const uint8_t *bytes = segment->descriptor.data;
    end->lba = layout->lba_at ? get_be64(bytes + layout->lba_at) : 0;
    end->byte_offset = layout->byte_offset_at ? get_be16(bytes + layout->byte_offset_at) : 0;
    end->transfer_len = layout->transfer_len_at ? get_be24(bytes + layout->transfer_len_at) : 0;
    struct cscd *cscd = end_is_device(layout) ? find_cscd(parser, end->id, first) : NULL;
    end->cscd = cscd;
    if (!cscd || cscd->second_half)
        return scsi_good();
    cscd->used = true;
    cscd->read |= is_source;
    cscd->written |= !is_source && !segment->type->only_looks;
    if (cscd->null && cscd->type == TYPE_BLOCK && cscd->block_len == 0)
        cscd->block_len = NULL_BLOCK_LEN;
    if (cscd->type != TYPE_BLOCK && !cscd_is_stream(cscd))
        return scsi_bad_parameter(cscd->offset + 1, 4);
    if (cscd->null && cscd->block_len > TAPE_MAX_RECORD_BYTES)
        return scsi_bad_parameter(cscd->offset + 29, NO_BIT);
    if (cscd_is_stream(cscd) &&
        end->transfer_len * max_u64(cscd->block_len, 1) > TAPE_MAX_RECORD_BYTES)
        return scsi_bad_parameter(segment->offset + layout->transfer_len_at, NO_BIT);
    return scsi_good();
}

static bool is_disk(const struct cscd *cscd)
{
    return cscd && cscd->used && cscd->type == TYPE_BLOCK;
}

static struct scsi_result check_fields(struct xcopy_list *list, const struct segment *segment)
{
    const struct segment_type *type = segment->type;
    bool streams = type->source.kind == END_STREAM || type->destination.kind == END_STREAM;
    if (streams && is_disk(segment->source.cscd) && is_disk(segment->destination.cscd))
        return scsi_illegal_field(ASC_UNSUPPORTED_SEGMENT, FIELD_IN_LIST, segment->offset);
    if (type->source.kind == END_INLINE &&
        get_be32(segment->descriptor.data + INLINE_OFFSET_AT) % 4)
        return scsi_bad_parameter(segment->offset + INLINE_OFFSET_AT, NO_BIT);
    if (type->source.kind == END_EMBEDDED &&
        segment->count > segment->descriptor.len - EMBEDDED_DATA_AT)
        return scsi_bad_parameter(segment->offset + type->count.at, NO_BIT);
    if (segment_holds_data(segment) && list->usage == LIST_ID_NONE)
        return scsi_bad_parameter(segment->offset, NO_BIT);
    list->holds_data |= segment_holds_data(segment);
    return scsi_good();
}

static struct scsi_result parse_segment(const struct list_parser *parser, struct segment *segment,
                                        size_t first)
{
    const uint8_t *bytes = segment->descriptor.data;
    segment->count = (uint32_t)get_field(bytes, segment->type->count);
    segment->cat = bytes[1] & 0x01;
    segment->counts_destination = segment->type->has_dc && (bytes[1] & 0x02);
    segment->fast_only = segment->type->rule != COUNT_NO_DATA && (bytes[1] & 0x04);
    struct scsi_result result = parse_end(parser, segment, &segment->source, first);
    if (scsi_is_good(&result))
        result = parse_end(parser, segment, &segment->destination, first);
    return scsi_is_good(&result) ? check_fields(parser->list, segment) : result;
}

static struct scsi_result parse_segments(struct list_parser *parser)
{
    struct xcopy_list *list = parser->list;
    int first = first_id(parser);
    if (first < 0)
        return scsi_bad_parameter(list->segments[0].offset + SEGMENT_SOURCE_AT, NO_BIT);
    struct scsi_result result = scsi_good();
    for (size_t i = 0; i < list->segment_count && scsi_is_good(&result); i++)
        result = parse_segment(parser, &list->segments[i], (size_t)first);
    return result;
}

struct scsi_result xcopy_list_parse(struct view parameters, bool lid4, bool with_fibre_channel,
                                    struct xcopy_list *out)
{
    static struct scsi_result (*const stages[])(
        struct list_parser *) = { parse_flags, parse_cscds, frame_segments, parse_segments };
    struct list_parser parser = {
        .list = out,
        .header = lid4 ? &lid4_header : &lid1_header,
        .with_fibre_channel = with_fibre_channel,
    };
    *out = (struct xcopy_list){ .lid4 = lid4 };
    size_t len = min_u64(parameters.len, XCOPY_MAX_LIST_BYTES);
    if (len < parser.header->len)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    out->bytes = malloc(len);
    if (!out->bytes)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    memcpy(out->bytes, parameters.data, len);
    struct view rest = { out->bytes + parser.header->len, len - parser.header->len };
    struct scsi_result result = split_parts(&parser, rest);
    for (size_t i = 0; i < COUNT_OF(stages) && scsi_is_good(&result); i++)
        result = stages[i](&parser);
    return result;
}

void xcopy_list_done(struct xcopy_list *list)
{
    free(list->cscds);
    free(list->segments);
    free(list->bytes);
    *list = (struct xcopy_list){ 0 };
}

struct scsi_result result_at_cscd(struct scsi_result result, const struct cscd *cscd)
{
    if (!cscd || cscd->descriptor.len == 0)
        return result;
    return scsi_with_field_pointer(result, FIELD_IN_LIST, cscd->offset, NO_BIT);
}
