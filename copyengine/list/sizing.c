#include "copyengine/list/sizing.h"

#include <inttypes.h>

bool segment_refuse(struct copy_result *refusal, uint16_t code, size_t byte, const char *reason)
{
    refusal->scsi_result = scsi_aborted_field(code, FIELD_IN_SEGMENT, byte);
    errmsg_set(&refusal->errmsg, 0, "%s", reason);
    return false;
}

bool segment_needs_device(const struct cscd *cscd, struct copy_result *refusal)
{
    if (cscd->device)
        return true;
    refusal->scsi_result =
        result_at_cscd(scsi_check_condition(KEY_COPY_ABORTED, ASC_COPY_TARGET_NOT_REACHABLE), cscd);
    errmsg_set(&refusal->errmsg, 0, "a segment needs to send a command to a null device");
    return false;
}

static bool kind_suits(enum end_kind kind, const struct cscd *cscd)
{
    if (kind == END_STREAM)
        return cscd_is_stream(cscd);
    return kind == END_ANY || cscd->type == (kind == END_TAPE ? TYPE_STREAM : TYPE_BLOCK);
}

static bool check_end(const struct end_layout *layout, const struct cscd *cscd, size_t id_at,
                      struct copy_result *refusal)
{
    if (!end_is_device(layout))
        return true;
    if (!cscd)
        return segment_refuse(refusal, ASC_UNREACHABLE_COPY_TARGET, id_at,
                              "a segment names a descriptor that is not in the list");
    if (cscd->second_half)
        return segment_refuse(refusal, ASC_INVALID_FIELD_IN_LIST, id_at,
                              "a segment names the second half of a descriptor");
    if (!kind_suits(layout->kind, cscd))
        return segment_refuse(refusal, ASC_INVALID_COPY_OPERATION, id_at,
                              "a segment names a device of the wrong kind");
    return true;
}

bool segment_check_ends(const struct segment *segment, struct copy_result *refusal)
{
    const struct cscd *from = segment->source.cscd, *to = segment->destination.cscd;
    if (!check_end(&segment->type->source, from, SEGMENT_SOURCE_AT, refusal) ||
        !check_end(&segment->type->destination, to, SEGMENT_DESTINATION_AT, refusal))
        return false;
    if (from && to && from->device && to->device && cscd_is_stream(from) &&
        device_same_medium(from->device, to->device))
        return segment_refuse(refusal, ASC_INVALID_COPY_OPERATION, SEGMENT_DESTINATION_AT,
                              "a segment copies a tape onto itself");
    return true;
}

uint64_t segment_end_unit(const struct segment_end *end)
{
    if (!end->cscd)
        return 1;
    uint64_t block_len = max_u64(end->cscd->block_len, 1);
    return cscd_is_stream(end->cscd) ? end->transfer_len * block_len : block_len;
}

/* An end with a byte offset moves exactly the bytes that are asked for. */
static uint64_t whole_unit(const struct end_layout *layout, const struct segment_end *end)
{
    return layout->byte_offset_at ? 1 : segment_end_unit(end);
}

static bool locate_end(const struct end_layout *layout, const struct segment_end *end,
                       uint64_t len_bytes, struct location *out, struct copy_result *refusal)
{
    const struct cscd *cscd = end->cscd;
    if (!cscd || (len_bytes == 0 && !cscd->device))
        return true;
    if (!segment_needs_device(cscd, refusal))
        return false;
    out->device = cscd->device;
    if (cscd_is_stream(cscd)) {
        out->record_bytes = (uint32_t)max_u64(segment_end_unit(end), 1);
        out->fixed_block_len = cscd->block_len;
        return true;
    }
    if (end->byte_offset >= cscd->block_len)
        return segment_refuse(refusal, ASC_INVALID_FIELD_IN_LIST, layout->byte_offset_at,
                              "a byte offset lies beyond its block");
    const struct device_info *info = &cscd->device->info;
    out->at_bytes = end->lba * cscd->block_len + end->byte_offset;
    if (end->lba <= info->blocks && location_fits(out, len_bytes))
        return true;
    segment_refuse(refusal, ASC_NONE, layout->lba_at, "");
    errmsg_set(&refusal->errmsg, 0,
               "%s: the range from block %" PRIu64
               " runs past the end of the disk, at block %" PRIu64,
               info->name, end->lba, info->blocks);
    return false;
}

static bool locate_ends(const struct segment *segment, struct flow_sizes *sizes,
                        struct copy_result *refusal)
{
    return locate_end(&segment->type->source, &segment->source, sizes->read_bytes, &sizes->source,
                      refusal) &&
           locate_end(&segment->type->destination, &segment->destination, sizes->write_bytes,
                      &sizes->destination, refusal);
}

static bool locate_list_data(const struct xcopy_list *list, const struct segment *segment,
                             struct location *out, struct copy_result *refusal)
{
    size_t at = segment->offset + EMBEDDED_DATA_AT;
    if (segment->type->source.kind == END_INLINE) {
        uint32_t offset = get_be32(segment->descriptor.data + INLINE_OFFSET_AT);
        if (!range_fits(offset, segment->count, list->inline_data.len))
            return segment_refuse(refusal, ASC_INLINE_DATA_EXCEEDED, INLINE_OFFSET_AT,
                                  "a segment runs past the inline data");
        at = (size_t)(list->inline_data.data - list->bytes) + offset;
    }
    *out = (struct location){ .memory = list->bytes, .at_bytes = at };
    return true;
}

static enum count_rule rule_of(const struct segment *segment)
{
    return segment->counts_destination ? COUNT_DESTINATION_BLOCKS : segment->type->rule;
}

static bool count_fixes_written(const struct segment *segment)
{
    enum count_rule rule = rule_of(segment);
    return rule != COUNT_SOURCE_BLOCKS && rule != COUNT_BYTES_PROCESSED;
}

static uint64_t counted_bytes(const struct segment *segment)
{
    enum count_rule rule = rule_of(segment);
    if (rule == COUNT_SOURCE_BLOCKS || rule == COUNT_DESTINATION_BLOCKS)
        return segment->count * segment_end_unit(rule == COUNT_SOURCE_BLOCKS
                                                     ? &segment->source
                                                     : &segment->destination);
    return rule == COUNT_NO_DATA || rule >= COUNT_IMAGE_BLOCKS ? 0 : segment->count;
}

static bool no_transfer_length(const struct end_layout *layout, struct copy_result *refusal)
{
    return segment_refuse(refusal, ASC_INVALID_FIELD_IN_LIST, layout->transfer_len_at,
                          "a segment has data for a stream but no transfer length");
}

static bool size_destination(const struct segment *segment, uint64_t queued,
                             struct flow_sizes *sizes, struct copy_result *refusal)
{
    uint64_t unit = whole_unit(&segment->type->destination, &segment->destination);
    sizes->process_bytes = sizes->write_bytes = counted_bytes(segment);
    if (!count_fixes_written(segment) && !sizes->skips_processed_queue) {
        if (unit == 0 && sizes->process_bytes > 0)
            return no_transfer_length(&segment->type->destination, refusal);
        sizes->write_bytes = unit ? round_down(queued + sizes->process_bytes, unit) : 0;
    } else if (count_fixes_written(segment) && rule_of(segment) != COUNT_BYTES_BOTH) {
        sizes->process_bytes -= min_u64(queued, sizes->write_bytes);
    }
    return true;
}

static bool size_source(const struct segment *segment, uint64_t queued, struct flow_sizes *sizes,
                        struct copy_result *refusal)
{
    uint64_t unit = whole_unit(&segment->type->source, &segment->source);
    uint64_t lacking = sizes->process_bytes;
    if (!sizes->skips_read_queue)
        lacking -= min_u64(queued, lacking);
    if (lacking > 0 && unit == 0)
        return no_transfer_length(&segment->type->source, refusal);
    sizes->read_bytes = lacking ? round_up(lacking, unit) : 0;
    return true;
}

static bool settle_leftovers(const struct segment *segment, const struct flow *flow,
                             struct flow_sizes *sizes, struct copy_result *refusal)
{
    uint64_t unprocessed = flow->read.len + sizes->read_bytes - sizes->process_bytes;
    uint64_t unwritten = flow->processed.len + sizes->process_bytes - sizes->write_bytes;
    bool source_pad = segment->source.cscd && segment->source.cscd->pad;
    bool destination_pad = segment->destination.cscd && segment->destination.cscd->pad;
    if (segment->cat)
        return true;
    bool must_pad = destination_pad && unwritten > 0;
    if ((!source_pad && !destination_pad && unprocessed + unwritten > 0) ||
        (must_pad && count_fixes_written(segment)))
        return segment_refuse(refusal, ASC_INEXACT_SEGMENT, segment->type->count.at,
                              "a segment leaves bytes over, and neither CAT nor PAD allows it");
    sizes->drops_read = source_pad;
    sizes->drops_processed = true;
    if (!must_pad)
        return true;
    uint64_t unit = segment_end_unit(&segment->destination);
    if (unit == 0)
        return no_transfer_length(&segment->type->destination, refusal);
    sizes->pad_bytes = unit - unwritten;
    sizes->write_bytes += unit;
    return true;
}

bool segment_size(const struct xcopy_list *list, const struct segment *segment,
                  const struct flow *flow, struct flow_sizes *out, struct copy_result *refusal)
{
    *out = (struct flow_sizes){
        .skips_read_queue = !end_is_device(&segment->type->source),
        .skips_processed_queue = !end_is_device(&segment->type->destination),
    };
    if (out->skips_read_queue && !locate_list_data(list, segment, &out->source, refusal))
        return false;
    return size_destination(segment, flow->processed.len, out, refusal) &&
           size_source(segment, flow->read.len, out, refusal) &&
           settle_leftovers(segment, flow, out, refusal) && locate_ends(segment, out, refusal);
}

bool segment_size_block_image(const struct segment *segment, struct flow_sizes *out,
                              struct copy_result *refusal)
{
    const struct cscd *from = segment->source.cscd, *to = segment->destination.cscd;
    *out = (struct flow_sizes){ .skips_read_queue = true, .skips_processed_queue = true };
    if (!segment_needs_device(from, refusal) || !segment_needs_device(to, refusal))
        return false;
    if (from->block_len != to->block_len)
        return segment_refuse(refusal, ASC_WRONG_COPY_TARGET_TYPE, SEGMENT_DESTINATION_AT,
                              "an image copy needs equal block lengths");
    if (!locate_ends(segment, out, refusal))
        return false;
    uint64_t blocks = min_u64(from->device->info.blocks - segment->source.lba,
                              to->device->info.blocks - segment->destination.lba);
    if (segment->count > 0)
        blocks = min_u64(blocks, segment->count);
    out->read_bytes = out->process_bytes = out->write_bytes = blocks * from->block_len;
    return true;
}

static struct scsi_result check_device(struct cscd *cscd, struct errmsg *errmsg)
{
    const struct device_info *info = &cscd->device->info;
    struct scsi_result wrong =
        result_at_cscd(scsi_check_condition(KEY_COPY_ABORTED, ASC_WRONG_COPY_TARGET_TYPE), cscd);
    if (info->type != cscd->type) {
        errmsg_set(errmsg, 0, "%s: the device is of type %02Xh, not %02Xh", info->name, info->type,
                   cscd->type);
        return wrong;
    }
    if (cscd->type != TYPE_BLOCK)
        return scsi_good();
    if (cscd->block_len != 0 && cscd->block_len != info->block_len) {
        errmsg_set(errmsg, 0, "%s: its blocks have %" PRIu32 " bytes, not %" PRIu32, info->name,
                   info->block_len, cscd->block_len);
        return wrong;
    }
    cscd->block_len = info->block_len;
    return scsi_good();
}

struct scsi_result xcopy_list_check_devices(struct xcopy_list *list, struct errmsg *errmsg)
{
    for (size_t i = 0; i < list->cscd_count; i++) {
        struct scsi_result result =
            list->cscds[i].device ? check_device(&list->cscds[i], errmsg) : scsi_good();
        if (!scsi_is_good(&result))
            return result;
    }
    for (size_t i = 0; i < list->segment_count; i++) {
        const struct segment *segment = &list->segments[i];
        list->counted_bytes += segment->type->rule == COUNT_IMAGE_BLOCKS
                                   ? segment->count * segment_end_unit(&segment->source)
                                   : counted_bytes(segment);
        if (counted_bytes(segment) > XCOPY_MAX_SEGMENT_BYTES) {
            errmsg_set(errmsg, 0, "segment %zu is longer than %s", i,
                       text_size(XCOPY_MAX_SEGMENT_BYTES).text);
            return scsi_bad_parameter(segment->offset + segment->type->count.at, NO_BIT);
        }
    }
    return scsi_good();
}
