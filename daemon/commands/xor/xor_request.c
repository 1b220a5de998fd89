#include "daemon/commands/xor/xor_request.h"

#include "aliases/locator.h"

#define FLAG_FUA 0x08
#define FLAG_BIT_2 0x04
#define CSCD_NUL 0x20

#define LIST_HEADER_LEN 4
#define SHORT_SOURCE_LEN 16
#define LONG_SOURCE_LEN 40

struct cdb_layout {
    uint8_t flags;
    struct wire_field lba, blocks, list_len, secondary, secondary_lba;
};

static const struct cdb_layout plain_10 = { .flags = 1, .lba = { 2, 4 }, .blocks = { 7, 2 } };
static const struct cdb_layout plain_32 = { .flags = 10, .lba = { 12, 8 }, .blocks = { 28, 4 } };
static const struct cdb_layout rebuild_16 = {
    .flags = 1,
    .lba = { 2, 4 },
    .blocks = { 6, 4 },
    .list_len = { 10, 4 },
};
static const struct cdb_layout rebuild_32 = {
    .flags = 10,
    .lba = { 12, 8 },
    .blocks = { 24, 4 },
    .list_len = { 28, 4 },
};
static const struct cdb_layout extended_16 = {
    .flags = 1,
    .lba = { 2, 4 },
    .secondary_lba = { 6, 4 },
    .blocks = { 10, 4 },
    .secondary = { 14, 1 },
};
static const struct cdb_layout extended_32 = {
    .flags = 10,
    .secondary = { 11, 1 },
    .lba = { 12, 8 },
    .secondary_lba = { 20, 8 },
    .blocks = { 28, 4 },
};
static const struct cdb_layout extended_64 = {
    .flags = 10,
    .secondary = { 12, CSCD_LEN },
    .lba = { 44, 8 },
    .secondary_lba = { 52, 8 },
    .blocks = { 60, 4 },
};

static const struct cdb_layout *layout_of(const uint8_t *cdb)
{
    uint16_t action = get_be16(cdb + 8);

    if (cdb[0] == OP_REBUILD_16 || cdb[0] == OP_REGENERATE_16)
        return &rebuild_16;
    if (cdb[0] != OP_VARIABLE_LENGTH)
        return cdb[0] == OP_XDWRITE_EXTENDED_16 ? &extended_16 : &plain_10;
    if (8 + cdb[7] == 64)
        return &extended_64;
    if (action == SA_REBUILD_32 || action == SA_REGENERATE_32)
        return &rebuild_32;
    return action == SA_XDWRITE_EXTENDED_32 ? &extended_32 : &plain_32;
}

struct xor_request xor_request_decode(const uint8_t *cdb)
{
    const struct cdb_layout *layout = layout_of(cdb);
    struct xor_request request = {
        .lba = get_field(cdb, layout->lba),
        .blocks = get_field(cdb, layout->blocks),
        .lba_field = layout->lba.at,
        .blocks_field = layout->blocks.at,
        .fua = cdb[layout->flags] & FLAG_FUA,
        .disable_write = cdb[layout->flags] & FLAG_BIT_2,
        .has_intermediate = cdb[layout->flags] & FLAG_BIT_2,
        .secondary.lba = get_field(cdb, layout->secondary_lba),
        .secondary.name_field = layout->secondary.at,
        .secondary.lba_field = layout->secondary_lba.at,
        .list_len = (uint32_t)get_field(cdb, layout->list_len),
        .list_len_field = layout->list_len.at,
        .long_sources = layout == &rebuild_32,
    };

    if (layout->secondary.width == CSCD_LEN)
        request.secondary.descriptor = (struct view){ cdb + layout->secondary.at, CSCD_LEN };
    else
        request.secondary.alias = get_field(cdb, layout->secondary);
    return request;
}

struct scsi_result xor_check_descriptor(struct view descriptor, enum field_area area, size_t offset,
                                        bool with_fibre_channel)
{
    struct scsi_result result = cscd_len(descriptor.data[0], with_fibre_channel) == CSCD_LEN
                                    ? cscd_check(descriptor, offset)
                                    : scsi_illegal_field(ASC_UNSUPPORTED_CSCD, area, offset);

    if (area == FIELD_IN_CDB && !scsi_is_good(&result))
        return scsi_bad_cdb(result.field.byte, result.field.bit);
    if (scsi_is_good(&result) && descriptor.data[1] & CSCD_NUL)
        return scsi_aborted_field(ASC_COPY_TARGET_NOT_REACHABLE, area, offset);
    return result;
}

static struct scsi_result parse_source(struct view list, size_t at, struct source_list_form form,
                                       struct xor_address *out)
{
    *out = (struct xor_address){ .name_field = (uint16_t)at };
    if (!form.long_sources) {
        out->alias = get_be64(list.data + at);
        out->lba_field = (uint16_t)(at + 12);
        out->lba = get_be32(list.data + out->lba_field);
        return scsi_good();
    }
    out->descriptor = (struct view){ list.data + at, CSCD_LEN };
    out->lba_field = (uint16_t)(at + CSCD_LEN);
    out->lba = get_be64(list.data + out->lba_field);
    return xor_check_descriptor(out->descriptor, FIELD_IN_LIST, at, form.with_fibre_channel);
}

struct scsi_result source_list_parse(struct view list, struct source_list_form form,
                                     struct source_list *out)
{
    if (list.len < LIST_HEADER_LEN)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);

    size_t source_len = form.long_sources ? LONG_SOURCE_LEN : SHORT_SOURCE_LEN;
    out->count = list.data[0];
    out->intermediate_at = LIST_HEADER_LEN + (size_t)get_be16(list.data + 2);
    if (out->intermediate_at < LIST_HEADER_LEN + out->count * source_len)
        return scsi_bad_parameter(2, NO_BIT);
    /* A surplus is refused too: it may be intermediate data that would be left out of the sum. */
    if (list.len != out->intermediate_at + form.intermediate_len)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);

    struct scsi_result result = scsi_good();
    for (size_t i = 0; i < out->count && scsi_is_good(&result); i++)
        result = parse_source(list, LIST_HEADER_LEN + i * source_len, form, &out->sources[i]);
    return result;
}
