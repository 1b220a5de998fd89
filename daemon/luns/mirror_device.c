/* A host's write waits for earlier ones to its range, so that both disks see one order, and ends
 * when both have answered or the secondary is dropped. The secondary gets a copy of the data, as it
 * may hold on to it for longer than the host can wait. */
#include "daemon/luns/mirror_device.h"

#include "daemon/config/config.h"
#include "transports/device/device_ops.h"

#include <stdlib.h>
#include <string.h>

struct mirror_device {
    struct device device;
    struct mirror *mirror;
    struct device *primary;
    const struct services *services;
};

struct host_request {
    struct mirror *mirror;
    struct io *original, io;
    struct mirror_turn turn;
    struct mirrored_io *mirrored; /* until the secondary has answered, or is dropped */
    bool overtook_copy, primary_answered;
    struct deferred conclusion;
};

struct mirrored_io {
    struct secondary_io request;
    struct host_request *host; /* NULL once abandoned */
    size_t data_bytes;
};

/* The copies that all mirrors have made. Hosts' own buffers pace them, except for those that
 * dropped disks still hold, so the limit is a second memory budget. */
static size_t copied_bytes;

static struct mirror_device *layer_of(const struct device *device)
{
    return CONTAINER_OF(device, struct mirror_device, device);
}

static void conclude(struct deferred *call)
{
    struct host_request *host = CONTAINER_OF(call, struct host_request, conclusion);
    struct mirror *mirror = host->mirror;
    struct mirror_turn *turn = &host->turn;

    turn->spoiled |= host->io.fault != FAULT_NONE;
    if (turn->queued && turn->range.len_bytes > 0)
        mirror_end_write(mirror, turn);
    mirror_dequeue(mirror, turn);
    mirror->host_requests--;
    if (mirror->needs_both && (turn->missed || turn->primary_only) &&
        host->io.fault == FAULT_NONE) {
        host->io.fault = FAULT_UNANSWERED;
        host->io.done_bytes = 0;
    }
    if (host->io.op == IO_UNMAP && host->io.fault == FAULT_NONE)
        host->io.done_bytes = host->original->blocks * mirror->geometry.block_len;
    layer_done(host->original, &host->io);
    free(host);
}

static void on_primary_answered(struct io *io)
{
    struct host_request *host = CONTAINER_OF(io, struct host_request, io);

    host->primary_answered = true;
    host->turn.awaits_secondary = host->mirrored != NULL;
    if (!host->mirrored)
        conclude(&host->conclusion);
}

static void release_host(struct secondary_io *request)
{
    struct mirrored_io *mirrored = CONTAINER_OF(request, struct mirrored_io, request);
    struct host_request *host = mirrored->host;

    if (!host)
        return;
    host->turn.missed |= request->abandoned || request->io.fault != FAULT_NONE;
    host->turn.spoiled |= host->turn.missed;
    host->turn.awaits_secondary = false;
    host->mirrored = NULL;
    mirrored->host = NULL;
    if (host->primary_answered)
        loop_defer(host->mirror->loop, &host->conclusion, conclude);
}

static void on_mirrored(struct secondary_io *request)
{
    struct mirrored_io *mirrored = CONTAINER_OF(request, struct mirrored_io, request);

    release_host(request);
    copied_bytes -= mirrored->data_bytes;
    free(request->io.data);
    free(mirrored);
}

/* Drops the secondary instead if memory is short. */
static void send_to_secondary(struct host_request *host)
{
    struct mirror *mirror = host->mirror;
    size_t len = host->io.op == IO_WRITE ? host->turn.range.len_bytes : 0;
    size_t limit = layer_of(host->original->device)->services->config->memory_bytes;
    struct mirrored_io *mirrored = malloc(sizeof(*mirrored));
    uint8_t *data =
        len && copied_bytes + len <= limit ? aligned_alloc(4 * KIB, round_up(len, 4 * KIB)) : NULL;

    if (!mirrored || (len && !data)) {
        free(mirrored);
        free(data);
        mirror_drop(mirror, &(struct errmsg){ "no memory is left for writes to second disks" });
        return;
    }
    *mirrored = (struct mirrored_io){ .request = { .io = layer_forward(&host->io, NULL),
                                                   .done = on_mirrored,
                                                   .abandon = release_host },
                                      .host = host,
                                      .data_bytes = len };
    copied_bytes += len;
    mirrored->request.io.data = len ? memcpy(data, host->io.data, len) : NULL;
    /* What its cache lost just before it became the truth would go unnoticed. */
    mirrored->request.io.fua = mirror->needs_both || (host->io.fua && mirror->passes_all);
    host->mirrored = mirrored;
    mirror_submit(mirror, &mirrored->request);
}

static struct device *primary_of(const struct device *device)
{
    return layer_of(device)->primary;
}

static void start_flush(struct mirror_turn *turn)
{
    struct host_request *host = CONTAINER_OF(turn, struct host_request, turn);
    const struct mirror *mirror = host->mirror;

    if (mirror->secondary && mirror->passes_all)
        send_to_secondary(host);
    turn->primary_only = turn->withholds_flush = !host->mirrored;
    device_submit(primary_of(host->original->device), &host->io);
}

static void start_write(struct mirror_turn *turn)
{
    struct host_request *host = CONTAINER_OF(turn, struct host_request, turn);
    struct mirror *mirror = host->mirror;
    struct extent range = turn->range;
    bool is_ahead_of_copy = !mirror->passes_all && !host->overtook_copy &&
                            extent_set_covers(mirror->pending, range.at_bytes, range.len_bytes) &&
                            !extent_set_overlaps(mirror->selected, range.at_bytes, range.len_bytes);

    if (mirror->secondary && !mirror->on_probation && !is_ahead_of_copy)
        send_to_secondary(host);
    turn->primary_only = !host->mirrored;
    turn->withholds_flush = host->io.fua && !mirror->passes_all;
    if (turn->primary_only && (mirror->on_probation || !is_ahead_of_copy))
        mirror_mark(mirror, range, NULL);
    device_submit(primary_of(host->original->device), &host->io);
}

/* An unmap that need not leave zeros would leave the disks different, and may be ignored. */
static void translate_unmap(const struct mirror *mirror, struct io *io)
{
    if (mirror->geometry.holes_read_zero)
        io->op = IO_ZERO;
    else
        io->blocks = 0;
}

static void start(struct device *device, struct io *io)
{
    struct mirror *mirror = layer_of(device)->mirror;
    /* What these write depends on what a disk holds, so they come back as reads and writes. */
    bool declines = io->op == IO_XOR_WRITE || io->op == IO_COPY;
    struct host_request *host = declines ? NULL : malloc(sizeof(*host));
    struct extent range = { io->lba * device->info.block_len, io->blocks * device->info.block_len };

    if (!host) {
        device_part_done(io, declines ? FAULT_UNSUPPORTED : FAULT_NO_MEMORY, 0);
        return;
    }
    *host = (struct host_request){ .mirror = mirror,
                                   .original = io,
                                   .io = layer_forward(io, on_primary_answered) };
    io->driver_data = host;
    mirror->host_requests++;
    mirror->last_host_ns = loop_now_ns(mirror->loop);
    if (io->op == IO_UNMAP)
        translate_unmap(mirror, &host->io);
    if (io_writes(io) && host->io.blocks > 0) {
        host->turn = (struct mirror_turn){ TURN_HOST_WRITE, range, .start = start_write };
        host->overtook_copy =
            extent_set_overlaps(mirror->selected, range.at_bytes, range.len_bytes);
        if (host->overtook_copy)
            mirror_deselect(mirror, range);
        mirror_enqueue(mirror, &host->turn);
    } else if (io->op == IO_FLUSH) {
        host->turn = (struct mirror_turn){ TURN_HOST_WRITE, .start = start_flush };
        mirror_enqueue(mirror, &host->turn);
    } else {
        device_submit(primary_of(device), &host->io);
    }
}

static void cancel(struct device *device, struct io *io)
{
    struct host_request *host = io->driver_data;

    if (host->turn.queued && !host->turn.started) {
        mirror_dequeue(host->mirror, &host->turn);
        host->io.fault = FAULT_CANCELLED;
        loop_defer(device->loop, &host->conclusion, conclude);
    } else {
        device_cancel(&host->io);
    }
}

static void destroy(struct device *device)
{
    struct mirror_device *layer = layer_of(device);

    device_unref(layer->primary);
    mirror_unref(layer->mirror);
    free(layer);
}

struct device *mirror_device_new(struct mirror *mirror, const struct services *services)
{
    static const struct device_ops ops = {
        .start = start, .cancel = cancel, .destroy = destroy, .beneath = primary_of
    };
    struct mirror_device *layer = calloc(1, sizeof(*layer));

    if (!layer)
        return NULL;
    layer->device.info = geometry_disk(mirror->primary)->info;
    if (device_init(&layer->device, mirror->loop, &ops) < 0) {
        free(layer);
        return NULL;
    }
    layer->device.info = mirror->primary->info;
    layer->device.info.can_xor_write = false;
    layer->mirror = mirror_ref(mirror);
    layer->primary = device_ref(mirror->primary);
    layer->services = services;
    return &layer->device;
}
