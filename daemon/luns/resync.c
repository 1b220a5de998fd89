/* The engine is given two layers, one over each disk. A request to either goes down in pieces, one
 * after another, and pump() alone starts them, the oldest request's first. */
#include "daemon/luns/resync.h"

#include "transports/device/device_ops.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define HOSTS_BUSY_NS (100 * NS_PER_MS)
/* While hosts are busy: what may be in flight to each disk, and how much more for each millisecond
 * of a round trip. A host with one request in flight waits for it, so the pieces are short. Each
 * further request doubles them, or hosts that keep the disk's queue full would starve the copy. */
#define BUSY_BYTES (32 * KIB)
#define MAX_DOUBLINGS 10
#define BUSY_BYTES_PER_MS (256 * KIB)
#define BUSY_UNMAP_BYTES (32 * MIB)
/* A host's write may have to wait for a whole piece. */
#define MAX_PIECE_BYTES (8 * MIB)
#define MAX_MAP_BYTES (16 * GIB)

enum {
    SOURCE,
    DESTINATION
};

struct resync_disk {
    struct device device;
    struct device *disk;
    struct resync *resync;
    uint64_t bytes_in_flight;
};

struct resync {
    struct mirror *mirror;
    unsigned epoch;
    struct copy_options options; /* the caller's */
    struct resync_disk *sides[2];
    struct location source;
    struct transfer transfer;
    struct copy *copy;
    TAILQ_HEAD(, copy_request) requests;
    struct deferred pump;
    bool has_written;
};

struct copy_request {
    TAILQ_ENTRY(copy_request) link;
    struct resync_disk *side;
    struct io *original;
    struct extent left;
    struct mirror_turn turn;
    struct secondary_io piece; /* for the primary, only its io is used */
    uint64_t piece_bytes, piece_began_ns;
    bool in_flight;
};

static void pump(struct deferred *call);

static struct resync_disk *side_of(const struct device *device)
{
    return CONTAINER_OF(device, struct resync_disk, device);
}

static void pump_soon(struct resync *resync)
{
    loop_defer(resync->mirror->loop, &resync->pump, pump);
}

bool resync_is_outdated(const struct resync *resync)
{
    return resync->epoch != resync->mirror->epoch;
}

/* The first part of @range that is selected. If there is none, it is empty and at the end. */
static struct extent first_selected(const struct mirror *mirror, struct extent range)
{
    struct extent next = extent_set_next(mirror->selected, range.at_bytes);

    if (next.len_bytes == 0 || next.at_bytes >= extent_end(range))
        return (struct extent){ extent_end(range), 0 };
    return (struct extent){ next.at_bytes,
                            min_u64(extent_end(next), extent_end(range)) - next.at_bytes };
}

/* What is mapped will be selected when it is read. */
static void select_only_holes(struct mirror *mirror, const struct io *io)
{
    uint64_t block_len = mirror->geometry.block_len, lba = io->lba, end = io->lba + io->blocks;

    for (size_t i = 0; io->fault == FAULT_NONE && i < io->map.count && lba < end; i++) {
        struct block_run *run = &io->map.runs[i];

        run->blocks = min_u64(run->blocks, end - lba);
        if (run->mapped)
            mirror_deselect(mirror, (struct extent){ lba * block_len, run->blocks * block_len });
        lba += run->blocks;
    }
    mirror_deselect(mirror, (struct extent){ lba * block_len, (end - lba) * block_len });
}

static void end_piece(struct copy_request *request)
{
    struct resync *resync = request->side->resync;
    struct mirror *mirror = resync->mirror;
    const struct io *io = &request->piece.io;
    uint64_t len =
        io->fault == FAULT_NONE ? io->blocks * mirror->geometry.block_len : io->done_bytes;

    if (io_writes(io) && request->turn.queued) {
        request->turn.spoiled |= io->fault != FAULT_NONE;
        if (io->fault == FAULT_NONE &&
            loop_now_ns(mirror->loop) - request->piece_began_ns < MIRROR_PATIENCE_MS * NS_PER_MS)
            mirror->on_probation = false;
        mirror_deselect(mirror, request->turn.range);
        mirror_end_write(mirror, &request->turn);
    } else if (io->op == IO_MAP && request->side == resync->sides[SOURCE]) {
        select_only_holes(mirror, io);
    }
    request->left = (struct extent){ request->left.at_bytes + len, request->left.len_bytes - len };
    request->side->bytes_in_flight -= request->piece_bytes;
    request->in_flight = false;
    pump_soon(resync);
}

static void on_primary_piece(struct io *io)
{
    end_piece(CONTAINER_OF(io, struct copy_request, piece.io));
}

static void on_secondary_piece(struct secondary_io *piece)
{
    end_piece(CONTAINER_OF(piece, struct copy_request, piece));
}

static void on_abandoned(struct secondary_io *piece)
{
    mirror_dequeue(piece->mirror, &CONTAINER_OF(piece, struct copy_request, piece)->turn);
}

static void on_turn(struct mirror_turn *turn)
{
    struct copy_request *request = CONTAINER_OF(turn, struct copy_request, turn);

    if (turn->kind == TURN_COPY_READ)
        pump_soon(request->side->resync);
}

static bool only_unmaps(const struct copy_request *request)
{
    const struct device_info *info = &request->side->device.info;

    return request->original->op == IO_ZERO && info->thin && info->holes_read_zero;
}

/* The size of the next piece; 0 if it has to wait. */
static uint64_t allowance(const struct copy_request *request)
{
    const struct resync_disk *side = request->side;
    const struct mirror *mirror = side->resync->mirror;
    bool is_busy = mirror->host_requests > 0 ||
                   loop_now_ns(mirror->loop) - mirror->last_host_ns < HOSTS_BUSY_NS;
    uint64_t least = max_u64(BUSY_BYTES, mirror->geometry.block_len);
    uint64_t bytes = (least << min_u64(max_u64(mirror->host_requests, 1) - 1, MAX_DOUBLINGS)) +
                     side->disk->info.round_trip_us / 1000 * BUSY_BYTES_PER_MS;

    if (request->original->op == IO_MAP || (!is_busy && only_unmaps(request)))
        return UINT64_MAX;
    if (!is_busy)
        return MAX_PIECE_BYTES;
    if (side->bytes_in_flight + least > bytes)
        return 0;
    if (only_unmaps(request))
        return BUSY_UNMAP_BYTES;
    return round_down(min_u64(bytes - side->bytes_in_flight, MAX_PIECE_BYTES), least);
}

static void start_piece(struct copy_request *request, struct extent range)
{
    struct resync_disk *side = request->side;
    struct mirror *mirror = side->resync->mirror;
    const struct io *original = request->original;
    uint64_t block_len = side->device.info.block_len;
    uint64_t skipped_blocks = range.at_bytes / block_len - original->lba;
    struct io *io = &request->piece.io;

    request->piece = (struct secondary_io){ .io = layer_forward(original, on_primary_piece),
                                            .done = on_secondary_piece,
                                            .abandon = on_abandoned };
    io->lba += skipped_blocks;
    io->source.lba += skipped_blocks;
    io->blocks = range.len_bytes / block_len;
    io->data = io->data ? io->data + skipped_blocks * block_len : NULL;
    request->in_flight = true;
    request->piece_began_ns = loop_now_ns(mirror->loop);
    request->piece_bytes = io->op == IO_MAP ? 0 : range.len_bytes;
    side->bytes_in_flight += request->piece_bytes;
    if (io_writes(io)) {
        side->resync->has_written = true;
        request->turn = (struct mirror_turn){ TURN_COPY_WRITE, range, .start = on_turn };
        mirror_enqueue(mirror, &request->turn);
        assert(request->turn.started);
    }
    if (side == side->resync->sides[SOURCE])
        device_submit(side->disk, io);
    else
        mirror_submit(mirror, &request->piece);
}

static void finish(struct copy_request *request)
{
    struct resync *resync = request->side->resync;
    struct io *io = &request->piece.io, *original = request->original;

    if (resync_is_outdated(resync) || original->cancelled)
        io->fault = FAULT_CANCELLED;
    if (original->op != IO_MAP)
        io->done_bytes = request->left.at_bytes - original->lba * original->device->info.block_len;
    mirror_dequeue(resync->mirror, &request->turn);
    TAILQ_REMOVE(&resync->requests, request, link);
    layer_done(original, io);
    free(request);
}

static void advance(struct copy_request *request)
{
    struct resync *resync = request->side->resync;
    struct extent next = request->left;

    if (request->piece.io.fault != FAULT_NONE || request->original->cancelled ||
        resync_is_outdated(resync)) {
        finish(request);
        return;
    }
    if (request->turn.queued && !request->turn.started)
        return;
    mirror_dequeue(resync->mirror, &request->turn);
    if (io_writes(request->original)) {
        next = first_selected(resync->mirror, next);
        request->left = (struct extent){ next.at_bytes, extent_end(request->left) - next.at_bytes };
    }
    next.len_bytes =
        min_u64(next.len_bytes, round_down(allowance(request), resync->mirror->geometry.block_len));
    if (request->left.len_bytes == 0)
        finish(request);
    else if (next.len_bytes > 0)
        start_piece(request, next);
}

/* The engine ends a copy only from a later call, so @resync outlasts this one. */
static void pump(struct deferred *call)
{
    struct resync *resync = CONTAINER_OF(call, struct resync, pump);
    struct copy_request *request, *next;

    if (resync_is_outdated(resync))
        copy_cancel(resync->copy);
    TAILQ_FOREACH_SAFE (request, &resync->requests, link, next) {
        if (!request->in_flight)
            advance(request);
    }
}

static void start(struct device *device, struct io *io)
{
    struct resync_disk *side = side_of(device);
    struct resync *resync = side->resync;
    struct copy_request *request = calloc(1, sizeof(*request));
    uint64_t block_len = device->info.block_len;
    struct extent range = { io->lba * block_len, io->blocks * block_len };
    bool reads_primary = side == resync->sides[SOURCE] || io->op == IO_COPY;

    if (io->op == IO_MAP)
        range.len_bytes = min_u64(range.len_bytes, round_down(MAX_MAP_BYTES, block_len));
    if (!request ||
        (reads_primary && !resync_is_outdated(resync) &&
         extent_set_add(resync->mirror->selected, range.at_bytes, range.len_bytes) < 0)) {
        free(request);
        device_part_done(io, FAULT_NO_MEMORY, 0);
        return;
    }
    request->side = side;
    request->original = io;
    request->left = range;
    request->turn = (struct mirror_turn){ TURN_COPY_READ, range, .start = on_turn };
    io->driver_data = request;
    TAILQ_INSERT_TAIL(&resync->requests, request, link);
    if (reads_primary)
        mirror_enqueue(resync->mirror, &request->turn);
    pump_soon(resync);
}

static void cancel(struct device *device, struct io *io)
{
    device_cancel(&((struct copy_request *)io->driver_data)->piece.io);
    pump_soon(side_of(device)->resync);
}

static uint64_t copy_limit(const struct device *destination, const struct device *source)
{
    return device_copy_limit(side_of(destination)->disk, source);
}

static struct device *beneath(const struct device *device)
{
    return side_of(device)->disk;
}

static void destroy(struct device *device)
{
    device_unref(side_of(device)->disk);
    free(side_of(device));
}

static struct resync_disk *side_new(struct resync *resync, struct device *disk, unsigned index)
{
    static const struct device_ops ops = { .start = start,
                                           .cancel = cancel,
                                           .copy_limit = copy_limit,
                                           .destroy = destroy,
                                           .beneath = beneath };
    const struct device_info *real = &geometry_disk(disk)->info;
    struct resync_disk *side = calloc(1, sizeof(*side));

    if (!side)
        return NULL;

    struct device_info *info = &side->device.info;

    *info = disk->info;
    info->thin = real->thin;
    info->holes_read_zero = real->holes_read_zero;
    /* It is like no other device, so that no lock holds it up and no watch hears of it. */
    info->identity = (struct identity){ 0 };
    if (device_init(&side->device, disk->loop, &ops) < 0) {
        free(side);
        return NULL;
    }
    memcpy(info->identity.subsystem, real->identity.subsystem, sizeof(info->identity.subsystem));
    info->identity.size_bytes = DEVICE_MAX_BYTES + 1 + index;
    side->disk = device_ref(disk);
    side->resync = resync;
    return side;
}

static void report_differences(const struct resync *resync, struct extent range)
{
    for (struct extent part; (part = first_selected(resync->mirror, range)).len_bytes > 0;) {
        if (!extent_set_covers(resync->mirror->pending, part.at_bytes, part.len_bytes))
            resync->options.report(resync->options.context, RANGE_DIFFERS, part);
        range = (struct extent){ extent_end(part), extent_end(range) - extent_end(part) };
    }
}

static void on_report(void *context, enum range_status status, struct extent range)
{
    struct resync *resync = context;

    if (resync_is_outdated(resync))
        return;
    if (status == RANGE_DIFFERS) {
        report_differences(resync, range);
        return;
    }
    if (status != RANGE_DONE || resync->transfer.mode != TRANSFER_WRITE)
        mirror_deselect(resync->mirror, range);
    resync->options.report(resync->options.context, status, range);
}

static void resync_free(struct resync *resync)
{
    for (size_t i = 0; i < COUNT_OF(resync->sides); i++)
        device_unref(resync->sides[i] ? &resync->sides[i]->device : NULL);
    deferred_cancel(&resync->pump);
    mirror_unref(resync->mirror);
    free(resync);
}

static void on_done(void *context, const struct copy_result *result)
{
    struct resync *resync = context;

    extent_set_clear(resync->mirror->selected);
    /* Hosts may have rewritten all that there was to copy, and then nothing has tested the disk. */
    if (result->ending == COPY_DONE && resync->transfer.mode == TRANSFER_WRITE &&
        !resync->has_written)
        resync->mirror->on_probation = false;
    resync->options.done(resync->options.context, result);
    resync_free(resync);
}

struct resync *resync_start(struct engine *engine, struct mirror *mirror,
                            const struct transfer *transfer, const struct copy_options *options)
{
    struct resync *resync = calloc(1, sizeof(*resync));

    if (!resync)
        return NULL;
    resync->mirror = mirror_ref(mirror);
    resync->epoch = mirror->epoch;
    resync->options = *options;
    resync->transfer = *transfer;
    TAILQ_INIT(&resync->requests);
    resync->sides[SOURCE] = side_new(resync, mirror->primary, SOURCE);
    resync->sides[DESTINATION] = side_new(resync, mirror->secondary, DESTINATION);
    if (resync->sides[SOURCE] && resync->sides[DESTINATION]) {
        struct copy_options own = *options;

        own.report = on_report;
        own.done = on_done;
        own.context = resync;
        resync->source.device = &resync->sides[SOURCE]->device;
        resync->transfer.sources = &resync->source;
        resync->transfer.source_count = 1;
        resync->transfer.destination.device = &resync->sides[DESTINATION]->device;
        resync->transfer.len_bytes = geometry_bytes(&mirror->geometry);
        resync->copy = copy_start(engine, &resync->transfer, 1, &own);
    }
    if (resync->copy)
        return resync;
    resync_free(resync);
    return NULL;
}

struct copy *resync_copy(const struct resync *resync)
{
    return resync->copy;
}
