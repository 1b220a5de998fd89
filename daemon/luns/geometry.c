#include "daemon/luns/geometry.h"

#include "daemon/state/json.h"
#include "transports/device/device_ops.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

struct geometry_layer {
    struct device device;
    struct device *disk;
    uint32_t ratio; /* the disk's blocks in one of ours */
};

struct converted_io {
    struct io io, *original;
};

struct geometry geometry_of(const struct device_info *info)
{
    return (struct geometry){ .block_len = info->block_len,
                              .unmap_granularity_blocks = info->unmap_granularity_blocks,
                              .blocks = info->blocks,
                              .physical_exponent = info->physical_exponent,
                              .thin = info->thin,
                              .holes_read_zero = info->holes_read_zero,
                              .disk_bytes = info->identity.size_bytes };
}

char *geometry_text(const struct geometry *geometry)
{
    /* clang-format off */
    json_t *json = json_pack("{so so so so sb sb so}",
                             "block_size", json_count(geometry->block_len),
                             "granularity", json_count(geometry->unmap_granularity_blocks),
                             "blocks", json_count(geometry->blocks),
                             "exponent", json_count(geometry->physical_exponent),
                             "thin", geometry->thin,
                             "zeros", geometry->holes_read_zero,
                             "disk_bytes", json_count(geometry->disk_bytes));
    /* clang-format on */
    char *text = json_dumps(json, JSON_COMPACT);

    json_decref(json);
    return text;
}

bool geometry_parse(const char *text, struct geometry *out)
{
    json_t *json = text ? json_loads(text, 0, NULL) : NULL;

    *out = (struct geometry){
        .block_len = (uint32_t)json_count_at(json, "block_size"),
        .unmap_granularity_blocks = (uint32_t)json_count_at(json, "granularity"),
        .blocks = json_count_at(json, "blocks"),
        .physical_exponent = (uint8_t)json_count_at(json, "exponent"),
        .thin = json_flag_at(json, "thin"),
        .holes_read_zero = json_flag_at(json, "zeros"),
        .disk_bytes = json_count_at(json, "disk_bytes"),
    };
    json_decref(json);
    return out->block_len > 0 && out->blocks > 0 &&
           out->blocks <= DEVICE_MAX_BYTES / out->block_len;
}

int geometry_check(const struct geometry *geometry, const struct device_info *disk,
                   struct errmsg *errmsg)
{
    if (disk->type != TYPE_BLOCK || disk->block_len == 0)
        return errmsg_set(errmsg, -EINVAL, "%s is not a disk", disk->name);
    if (geometry->block_len % disk->block_len != 0)
        return errmsg_set(errmsg, -EINVAL,
                          "%s has blocks of %" PRIu32
                          " bytes, on which the LUN's blocks of %" PRIu32
                          " cannot stand; give it the LUN's block size",
                          disk->name, disk->block_len, geometry->block_len);
    if (disk->blocks * disk->block_len < geometry_bytes(geometry))
        return errmsg_set(errmsg, -EINVAL,
                          "%s is too small: it holds %" PRIu64 " bytes, and the LUN has %" PRIu64,
                          disk->name, disk->blocks * disk->block_len, geometry_bytes(geometry));
    return 0;
}

static struct geometry_layer *layer_of(const struct device *device)
{
    return CONTAINER_OF(device, struct geometry_layer, device);
}

static bool holes_are_as_promised(const struct geometry_layer *layer)
{
    const struct device_info *disk = &layer->disk->info;

    return disk->thin && (disk->holes_read_zero || !layer->device.info.holes_read_zero);
}

/* A block that is mapped in part is mapped. */
static void scale_map(struct io *io, uint64_t ratio)
{
    uint64_t end = 0, scaled_end = 0;
    size_t count = 0;

    for (size_t i = 0; i < io->map.count; i++) {
        struct block_run run = io->map.runs[i];

        end += run.blocks;

        uint64_t next = (run.mapped ? round_up(end, ratio) : end) / ratio;

        if (next > scaled_end)
            io->map.runs[count++] = (struct block_run){ next - scaled_end, run.mapped };
        scaled_end = max_u64(scaled_end, next);
    }
    if (count == 0)
        io->map.runs[count++] = (struct block_run){ 1, true };
    io->map.count = count;
}

static void scale_reply(struct io *io, uint64_t ratio)
{
    struct scsi_result result = reply_decode(&io->reply);

    result.information /= ratio;
    if (result.has_information)
        io->reply = reply_from_result(result);
}

static void on_forwarded(struct io *io)
{
    struct converted_io *forwarding = CONTAINER_OF(io, struct converted_io, io);
    struct io *original = forwarding->original;
    const struct geometry_layer *layer = layer_of(original->device);

    if (original->op == IO_MAP && io->op != IO_MAP) {
        io->map.runs[0] = (struct block_run){ original->blocks, true };
        io->map.count = 1;
    } else if (io->op == IO_MAP && io->fault == FAULT_NONE) {
        scale_map(io, layer->ratio);
    }
    if (io->op != IO_COMMAND && layer->ratio > 1) {
        io->done_bytes = round_down(io->done_bytes, layer->device.info.block_len);
        if (io->fault == FAULT_STATUS)
            scale_reply(io, layer->ratio);
    }
    layer_done(original, io);
    free(forwarding);
}

static void start(struct device *device, struct io *io)
{
    const struct geometry_layer *layer = layer_of(device);
    bool declines = io->op == IO_COPY && layer->ratio > 1;
    struct converted_io *forwarding = declines ? NULL : malloc(sizeof(*forwarding));

    if (!forwarding) {
        device_part_done(io, declines ? FAULT_UNSUPPORTED : FAULT_NO_MEMORY, 0);
        return;
    }
    *forwarding = (struct converted_io){ layer_forward(io, on_forwarded), io };
    forwarding->io.lba *= layer->ratio;
    forwarding->io.blocks *= layer->ratio;
    if (io->op == IO_UNMAP && device->info.holes_read_zero && !holes_are_as_promised(layer))
        forwarding->io.op = IO_ZERO;
    /* A read of nothing ends by itself, later. */
    if (io->op == IO_MAP && !holes_are_as_promised(layer)) {
        forwarding->io.op = IO_READ;
        forwarding->io.blocks = 0;
    }
    io->driver_data = &forwarding->io;
    device_submit(layer->disk, &forwarding->io);
}

static void cancel(struct device *device, struct io *io)
{
    (void)device;
    device_cancel(io->driver_data);
}

static uint64_t copy_limit(const struct device *destination, const struct device *source)
{
    return device_copy_limit(layer_of(destination)->disk, source);
}

static struct device *beneath(const struct device *device)
{
    return layer_of(device)->ratio == 1 ? layer_of(device)->disk : NULL;
}

static void destroy(struct device *device)
{
    device_unref(layer_of(device)->disk);
    free(layer_of(device));
}

static const struct device_ops ops = { .start = start,
                                       .cancel = cancel,
                                       .copy_limit = copy_limit,
                                       .destroy = destroy,
                                       .beneath = beneath };

static bool has_geometry(const struct device_info *info, const struct geometry *geometry)
{
    return info->block_len == geometry->block_len && info->blocks == geometry->blocks &&
           info->unmap_granularity_blocks == geometry->unmap_granularity_blocks &&
           info->physical_exponent == geometry->physical_exponent && info->thin == geometry->thin &&
           info->holes_read_zero == geometry->holes_read_zero;
}

struct device *geometry_apply(const struct geometry *geometry, struct device *disk)
{
    if (has_geometry(&disk->info, geometry))
        return device_ref(disk);

    struct geometry_layer *layer = calloc(1, sizeof(*layer));

    if (!layer)
        return NULL;

    struct device_info *info = &layer->device.info;

    layer->ratio = geometry->block_len / disk->info.block_len;
    *info = disk->info;
    if (device_init(&layer->device, disk->loop, &ops) < 0) {
        free(layer);
        return NULL;
    }
    layer->disk = device_ref(disk);
    info->block_len = geometry->block_len;
    info->blocks = geometry->blocks;
    info->unmap_granularity_blocks = geometry->unmap_granularity_blocks;
    info->physical_exponent = geometry->physical_exponent;
    info->thin = geometry->thin;
    info->holes_read_zero = geometry->holes_read_zero;
    info->max_transfer_blocks = (uint32_t)max_u64(info->max_transfer_blocks / layer->ratio, 1);
    info->max_zero_blocks /= layer->ratio;
    info->max_unmap_blocks /= layer->ratio;
    return &layer->device;
}

struct device *geometry_disk(struct device *applied)
{
    return applied->ops == &ops ? layer_of(applied)->disk : applied;
}
