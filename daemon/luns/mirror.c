/* A host's write waits for earlier ones to its range, so that both disks see one order, and ends
 * when both have answered or the secondary is dropped. The secondary gets a copy of the data, as it
 * may hold on to it for longer than the host can wait.
 *
 * Either disk may lose its cache. So what has been written stays in @unflushed until both have been
 * flushed with no interruption, and becomes pending otherwise. Only then may the log forget it. */
#include "daemon/luns/mirror.h"

#include "transports/device/device_ops.h"
#include "transports/support/log.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* Time is counted in ticks, so that a daemon which was itself held up blames no disk. */
#define TICK_MS 100
#define PATIENCE_TICKS (MIRROR_PATIENCE_MS / TICK_MS)
#define HEARTBEAT_TICKS 3
#define FLUSH_TICKS 50

struct mirror_device {
    struct device device;
    struct mirror *mirror;
    struct device *primary;
};

struct host_request {
    TAILQ_ENTRY(host_request) link;
    struct mirror *mirror;
    struct io *original, io;
    struct mirror_turn turn;
    struct mirrored_io *mirrored; /* until the secondary has answered, or is dropped */
    bool overtook_copy, primary_only, primary_answered;
    unsigned ticks_delayed;
    struct deferred conclusion;
};

struct mirrored_io {
    struct secondary_io request;
    struct host_request *host; /* NULL once abandoned */
};

static void review(struct deferred *call);

static void review_soon(struct mirror *mirror)
{
    if (mirror->changed)
        loop_defer(mirror->loop, &mirror->review, review);
}

struct mirror *mirror_ref(struct mirror *mirror)
{
    mirror->references++;
    return mirror;
}

void mirror_unref(struct mirror *mirror)
{
    if (--mirror->references > 0)
        return;
    extent_set_free(mirror->pending);
    extent_set_free(mirror->selected);
    extent_set_free(mirror->unflushed);
    extent_set_free(mirror->flushing);
    extent_set_free(mirror->scratch);
    free(mirror->heartbeat.io.data);
    free(mirror);
}

/* What is pending. */

static bool overlap(struct extent a, struct extent b)
{
    return ranges_overlap(a.at_bytes, a.len_bytes, b.at_bytes, b.len_bytes);
}

static void deselect(struct mirror *mirror, struct extent range)
{
    if (extent_set_remove(mirror->selected, range.at_bytes, range.len_bytes) < 0)
        extent_set_clear(mirror->selected);
}

static void spoil_turns(struct mirror *mirror, struct extent range, bool missed)
{
    struct mirror_turn *turn;

    TAILQ_FOREACH (turn, &mirror->turns, link) {
        if (turn->started && overlap(turn->range, range)) {
            turn->spoiled = true;
            turn->missed |= missed;
        }
    }
    mirror->behind |= missed;
    mirror->flush_ends_lag &= !missed;
}

static void mark(struct mirror *mirror, struct extent range, bool missed)
{
    uint64_t block_len = mirror->geometry.block_len, at = round_down(range.at_bytes, block_len);
    uint64_t end =
        min_u64(round_up(extent_end(range), block_len), geometry_bytes(&mirror->geometry));

    if (at >= end || !mirror->log)
        return;
    range = (struct extent){ at, end - at };
    if (extent_set_count(mirror->pending) == 0 || (missed && !mirror->behind))
        review_soon(mirror);
    extent_set_add(mirror->pending, range.at_bytes, range.len_bytes);
    intent_log_add(mirror->log, range.at_bytes, range.len_bytes);
    deselect(mirror, range);
    spoil_turns(mirror, range, missed);
}

void mirror_mark(struct mirror *mirror, struct extent range, const struct errmsg *why)
{
    if (why)
        mirror->cause = *why;
    mark(mirror, range, true);
}

/* One of the disks may have lost all that was not flushed. */
static void distrust_caches(struct mirror *mirror, bool of_secondary)
{
    extent_set_add_all(mirror->unflushed, mirror->flushing);
    EXTENT_SET_FOREACH (range, mirror->unflushed)
        mark(mirror, range, of_secondary);
    spoil_turns(mirror, (struct extent){ 0, DEVICE_MAX_BYTES }, of_secondary);
    extent_set_clear(mirror->unflushed);
    extent_set_clear(mirror->flushing);
    extent_set_clear(mirror->selected);
    mirror->epoch++;
    review_soon(mirror);
}

static void notice_interruptions(struct mirror *mirror)
{
    struct device *disks[] = { mirror->primary, mirror->secondary };

    for (size_t i = 0; i < COUNT_OF(disks); i++) {
        if (!disks[i] || geometry_disk(disks[i])->interruptions == mirror->interruptions[i])
            continue;
        mirror->interruptions[i] = geometry_disk(disks[i])->interruptions;
        if (disks[i] == mirror->secondary)
            errmsg_set(&mirror->cause, 0, "the connection to %s was lost", disks[i]->info.name);
        distrust_caches(mirror, disks[i] == mirror->secondary);
    }
}

static void mark_foreign_write(struct mirror *mirror, const struct write_notice *write)
{
    struct errmsg why;

    if (write->device == mirror->lasting || write->at_bytes >= geometry_bytes(&mirror->geometry))
        return;
    errmsg_set(&why, 0, "a write to %s could not be mirrored", write->device->info.name);
    mirror_mark(mirror, (struct extent){ write->at_bytes, write->len_bytes }, &why);
}

static bool on_lun_written(struct write_watch *watch, const struct write_notice *write)
{
    mark_foreign_write(CONTAINER_OF(watch, struct mirror, lun_watch), write);
    return true;
}

static bool on_secondary_written(struct write_watch *watch, const struct write_notice *write)
{
    if (write->evidence == EVIDENCE_NAME)
        mark_foreign_write(CONTAINER_OF(watch, struct mirror, secondary_watch), write);
    return true;
}

/* The order of requests. */

static bool holds_up(const struct mirror *mirror, const struct mirror_turn *earlier,
                     const struct mirror_turn *turn)
{
    if (earlier->kind == TURN_COPY_WRITE && (turn->kind != TURN_HOST_WRITE || mirror->on_probation))
        return false;
    return earlier->kind != TURN_COPY_READ && overlap(earlier->range, turn->range);
}

static const struct mirror_turn *awaited_turn(const struct mirror *mirror,
                                              const struct mirror_turn *turn)
{
    const struct mirror_turn *earlier = TAILQ_FIRST(&mirror->turns);

    while (earlier != turn && !holds_up(mirror, earlier, turn))
        earlier = TAILQ_NEXT(earlier, link);
    return earlier == turn ? NULL : earlier;
}

static void start_if_free(struct mirror *mirror, struct mirror_turn *turn)
{
    if (turn->started || awaited_turn(mirror, turn))
        return;
    turn->started = true;
    mirror->turns_waiting--;
    turn->start(turn);
}

void mirror_enqueue(struct mirror *mirror, struct mirror_turn *turn)
{
    TAILQ_INSERT_TAIL(&mirror->turns, turn, link);
    turn->queued = true;
    mirror->turns_waiting++;
    start_if_free(mirror, turn);
}

void mirror_dequeue(struct mirror *mirror, struct mirror_turn *turn)
{
    if (!turn->queued)
        return;

    struct mirror_turn *later = TAILQ_NEXT(turn, link);

    TAILQ_REMOVE(&mirror->turns, turn, link);
    turn->queued = false;
    mirror->turns_waiting -= !turn->started;
    for (; later && mirror->turns_waiting > 0; later = TAILQ_NEXT(later, link)) {
        if (overlap(turn->range, later->range))
            start_if_free(mirror, later);
    }
}

void mirror_end_write(struct mirror *mirror, struct mirror_turn *turn)
{
    struct extent range = turn->range;

    notice_interruptions(mirror);
    if (turn->spoiled) {
        mark(mirror, range, turn->missed);
    } else if (extent_set_count(mirror->pending) > 0) {
        extent_set_remove(mirror->pending, range.at_bytes, range.len_bytes);
        if (extent_set_count(mirror->pending) == 0)
            review_soon(mirror);
    }
    extent_set_add(mirror->unflushed, range.at_bytes, range.len_bytes);
    mirror_dequeue(mirror, turn);
}

/* The secondary. */

static void abandon_secondary(struct mirror *mirror)
{
    struct secondary_io *request;

    write_watch_stop(&mirror->secondary_watch);
    device_unref(mirror->secondary);
    mirror->secondary = NULL;
    TAILQ_FOREACH (request, &mirror->secondary_ios, link) {
        if (request->abandoned)
            continue;
        request->abandoned = true;
        device_cancel(&request->io);
        if (request->abandon)
            request->abandon(request);
    }
}

void mirror_drop(struct mirror *mirror, const struct errmsg *why)
{
    if (!mirror->secondary)
        return;
    if (why)
        mirror->cause = *why;
    mirror->drops++;
    distrust_caches(mirror, true);
    abandon_secondary(mirror);
}

static void on_secondary_answered(struct io *io)
{
    struct secondary_io *request = CONTAINER_OF(io, struct secondary_io, io);
    struct mirror *mirror = request->mirror;
    bool declined =
        io->op == IO_COPY && (io->fault == FAULT_UNSUPPORTED || io->fault == FAULT_STATUS);
    bool is_excused = declined || io->fault == FAULT_CANCELLED || io->op == IO_MAP;

    if (!request->abandoned) {
        mirror->silent_ticks = 0;
        notice_interruptions(mirror);
    }
    if (!request->abandoned && io->fault != FAULT_NONE && !is_excused) {
        struct errmsg why = io_describe(mirror->secondary, io);

        mirror_drop(mirror, &why);
    }
    TAILQ_REMOVE(&mirror->secondary_ios, request, link);
    request->mirror = NULL;
    if (request->abandoned)
        review_soon(mirror);
    if (request->done)
        request->done(request);
    mirror_unref(mirror);
}

void mirror_submit(struct mirror *mirror, struct secondary_io *request)
{
    request->mirror = mirror_ref(mirror);
    request->abandoned = false;
    request->io.done = on_secondary_answered;
    request->io.forwarded = true;
    TAILQ_INSERT_TAIL(&mirror->secondary_ios, request, link);
    device_submit(mirror->secondary, &request->io);
}

bool mirror_is_quiet(const struct mirror *mirror, bool only_of_writes)
{
    const struct secondary_io *request;

    TAILQ_FOREACH (request, &mirror->secondary_ios, link) {
        if (!only_of_writes || io_writes(&request->io))
            return false;
    }
    return true;
}

/* Flushes. */

uint64_t mirror_flush(struct mirror *mirror)
{
    review_soon(mirror);
    return mirror->flushes_wanted = mirror->flushes_begun + 1;
}

static void settle_log(void *context)
{
    struct mirror *mirror = context;

    mirror->log_awaits = mirror_flush(mirror);
}

static void end_flush(struct mirror *mirror)
{
    if (--mirror->flushes_in_flight > 0)
        return;
    notice_interruptions(mirror);
    extent_set_clear(mirror->flushing);
    mirror->flushes_ended = mirror->flushes_begun;
    if (mirror->flush_ends_lag) {
        mirror->behind = mirror->on_probation = false;
        mirror->cause.text[0] = '\0';
    }
    if (mirror->log && mirror->log_awaits && mirror->log_awaits <= mirror->flushes_ended) {
        mirror->log_awaits = 0;
        extent_set_add_all(mirror->scratch, mirror->pending);
        extent_set_add_all(mirror->scratch, mirror->unflushed);
        intent_log_settled(mirror->log, mirror->scratch);
        extent_set_clear(mirror->scratch);
    }
    review_soon(mirror);
}

static void on_primary_flushed(struct io *io)
{
    struct mirror *mirror = CONTAINER_OF(io, struct mirror, primary_flush);

    if (io->fault != FAULT_NONE)
        distrust_caches(mirror, false);
    end_flush(mirror);
    mirror_unref(mirror);
}

static void on_secondary_flushed(struct secondary_io *request)
{
    end_flush(CONTAINER_OF(request, struct mirror, secondary_flush));
}

/* With no secondary, all that is written is pending, and there is nothing to vouch for. */
static void begin_flush(struct mirror *mirror)
{
    struct extent_set *empty = mirror->flushing;

    mirror->flushing = mirror->unflushed;
    mirror->unflushed = empty;
    mirror->unflushed_ticks = 0;
    mirror->flushes_begun++;
    mirror->flushes_in_flight = 1;
    mirror->flush_ends_lag = mirror->secondary && extent_set_count(mirror->pending) == 0;
    if (mirror->secondary) {
        mirror->flushes_in_flight++;
        mirror->secondary_flush =
            (struct secondary_io){ .io.op = IO_FLUSH, .done = on_secondary_flushed };
        mirror_submit(mirror, &mirror->secondary_flush);
    }
    if (mirror->secondary && mirror->primary) {
        mirror->flushes_in_flight++;
        mirror->primary_flush =
            (struct io){ .op = IO_FLUSH, .done = on_primary_flushed, .forwarded = true };
        device_submit(mirror->primary, &mirror_ref(mirror)->primary_flush);
    } else if (mirror->secondary && extent_set_count(mirror->flushing) > 0) {
        distrust_caches(mirror, false);
    }
    end_flush(mirror);
}

static void review(struct deferred *call)
{
    struct mirror *mirror = CONTAINER_OF(call, struct mirror, review);
    bool has_caught_up =
        mirror->behind && mirror->secondary && extent_set_count(mirror->pending) == 0;

    if (mirror->flushes_in_flight == 0 && has_caught_up)
        intent_log_clear(mirror->log);
    if (mirror->flushes_in_flight == 0 &&
        (has_caught_up || mirror->flushes_wanted > mirror->flushes_begun))
        begin_flush(mirror);
    mirror->changed(mirror->context);
}

/* Hosts' requests. */

static void conclude(struct deferred *call)
{
    struct host_request *host = CONTAINER_OF(call, struct host_request, conclusion);
    struct mirror *mirror = host->mirror;
    struct extent range = host->turn.range;

    host->turn.spoiled |= host->io.fault != FAULT_NONE;
    if (host->turn.queued && !host->primary_only) {
        mirror_end_write(mirror, &host->turn);
    } else if (host->turn.queued) {
        extent_set_add(mirror->unflushed, range.at_bytes, range.len_bytes);
        mirror_dequeue(mirror, &host->turn);
    }
    TAILQ_REMOVE(&mirror->hosts, host, link);
    mirror->host_requests--;
    if (host->io.op == IO_UNMAP)
        host->io.done_bytes = host->io.fault == FAULT_NONE ? range.len_bytes : 0;
    layer_done(host->original, &host->io);
    free(host);
}

static void on_primary_answered(struct io *io)
{
    struct host_request *host = CONTAINER_OF(io, struct host_request, io);

    host->primary_answered = true;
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
    host->mirrored = NULL;
    mirrored->host = NULL;
    if (host->primary_answered)
        loop_defer(host->mirror->loop, &host->conclusion, conclude);
}

static void on_mirrored(struct secondary_io *request)
{
    release_host(request);
    free(request->io.data);
    free(CONTAINER_OF(request, struct mirrored_io, request));
}

/* Returns false when out of memory. */
static bool send_to_secondary(struct host_request *host)
{
    size_t len = host->io.op == IO_WRITE ? host->turn.range.len_bytes : 0;
    struct mirrored_io *mirrored = malloc(sizeof(*mirrored));
    uint8_t *data = len ? aligned_alloc(4 * KIB, round_up(len, 4 * KIB)) : NULL;

    if (!mirrored || (len && !data)) {
        free(mirrored);
        free(data);
        return false;
    }
    *mirrored = (struct mirrored_io){ .request = { .io = layer_forward(&host->io, NULL),
                                                   .done = on_mirrored,
                                                   .abandon = release_host },
                                      .host = host };
    mirrored->request.io.data = len ? memcpy(data, host->io.data, len) : NULL;
    /* Behind a bulk copy a flush takes long, and nothing rests on it until the copy's own. */
    mirrored->request.io.fua &= !host->mirror->behind;
    host->mirrored = mirrored;
    mirror_submit(host->mirror, &mirrored->request);
    return true;
}

static struct device *primary_of(const struct device *device)
{
    return CONTAINER_OF(device, struct mirror_device, device)->primary;
}

static void start_write(struct mirror_turn *turn)
{
    struct host_request *host = CONTAINER_OF(turn, struct host_request, turn);
    struct mirror *mirror = host->mirror;
    struct extent range = turn->range;
    bool is_ahead_of_copy = mirror->behind && !host->overtook_copy &&
                            extent_set_covers(mirror->pending, range.at_bytes, range.len_bytes) &&
                            !extent_set_overlaps(mirror->selected, range.at_bytes, range.len_bytes);

    host->primary_only =
        !mirror->secondary || mirror->on_probation || is_ahead_of_copy || !send_to_secondary(host);
    mirror->flush_ends_lag &= !host->primary_only;
    if (host->primary_only && (mirror->on_probation || !is_ahead_of_copy))
        mark(mirror, range, true);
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
    struct mirror *mirror = CONTAINER_OF(device, struct mirror_device, device)->mirror;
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
                                   .io = layer_forward(io, on_primary_answered),
                                   .turn = { TURN_HOST_WRITE, range, .start = start_write } };
    io->driver_data = host;
    TAILQ_INSERT_TAIL(&mirror->hosts, host, link);
    mirror->host_requests++;
    mirror->last_host_ns = loop_now_ns(mirror->loop);
    if (io->op == IO_UNMAP)
        translate_unmap(mirror, &host->io);
    if (io_writes(io) && host->io.blocks > 0) {
        host->overtook_copy =
            extent_set_overlaps(mirror->selected, range.at_bytes, range.len_bytes);
        if (host->overtook_copy)
            deselect(mirror, range);
        mirror_enqueue(mirror, &host->turn);
        return;
    }
    if (io->op == IO_FLUSH && mirror->secondary && !mirror->behind)
        send_to_secondary(host);
    device_submit(primary_of(device), &host->io);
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
    struct mirror_device *own = CONTAINER_OF(device, struct mirror_device, device);

    device_unref(own->primary);
    mirror_unref(own->mirror);
    free(own);
}

/* Watching the secondary. */

static bool waits_for_secondary(const struct host_request *host)
{
    const struct mirror_turn *turn = &host->turn;

    while (turn && turn->queued && !turn->started)
        turn = awaited_turn(host->mirror, turn);
    if (!turn || turn->kind == TURN_COPY_WRITE)
        return true;
    host = CONTAINER_OF(turn, struct host_request, turn);
    return host->mirrored && host->primary_answered;
}

static bool is_too_slow(struct mirror *mirror)
{
    bool too_slow = false;
    struct host_request *host;

    TAILQ_FOREACH (host, &mirror->hosts, link)
        too_slow |= waits_for_secondary(host) && ++host->ticks_delayed >= PATIENCE_TICKS;
    /* Some disks answer nothing while they flush a bulk copy. */
    if (mirror->behind && mirror->secondary_flush.mirror)
        mirror->silent_ticks = 0;
    return too_slow || ++mirror->silent_ticks >= HEARTBEAT_TICKS + PATIENCE_TICKS;
}

static void on_tick(struct timer *timer)
{
    struct mirror *mirror = CONTAINER_OF(timer, struct mirror, tick);
    struct errmsg why;

    notice_interruptions(mirror);
    if (!mirror->secondary)
        return;
    if (is_too_slow(mirror)) {
        errmsg_set(&why, 0, "%s is too slow: it has not answered within %d ms",
                   mirror->secondary->info.name, MIRROR_PATIENCE_MS);
        mirror_drop(mirror, &why);
        return;
    }
    if (mirror->silent_ticks >= HEARTBEAT_TICKS && !mirror->heartbeat.mirror)
        mirror_submit(mirror, &mirror->heartbeat);
    if (extent_set_count(mirror->unflushed) > 0 && ++mirror->unflushed_ticks == FLUSH_TICKS)
        mirror_flush(mirror);
    timer_start(mirror->loop, timer, TICK_MS, on_tick);
}

/* The disks. */

static void take_secondary(struct mirror *mirror, struct device *secondary)
{
    mirror->secondary = device_ref(secondary);
    mirror->interruptions[1] = geometry_disk(secondary)->interruptions;
    mirror->silent_ticks = 0;
    device_watch(geometry_disk(secondary), &mirror->secondary_watch, on_secondary_written);
    timer_start(mirror->loop, &mirror->tick, TICK_MS, on_tick);
    review_soon(mirror);
}

void mirror_attach(struct mirror *mirror, struct device *secondary)
{
    assert(!mirror->secondary && mirror->behind && mirror_is_quiet(mirror, false));
    mirror->on_probation = extent_set_count(mirror->pending) > 0;
    take_secondary(mirror, secondary);
}

void mirror_swap(struct mirror *mirror, struct device *secondary)
{
    struct device *old = mirror->primary;

    assert(TAILQ_EMPTY(&mirror->turns) && mirror_is_quiet(mirror, true));
    notice_interruptions(mirror);
    abandon_secondary(mirror);
    mirror->primary = device_ref(secondary);
    mirror->interruptions[0] = geometry_disk(secondary)->interruptions;
    mirror->epoch++;
    mirror->flush_ends_lag = mirror->on_probation = false;
    mirror->behind |= !old || extent_set_count(mirror->pending) > 0;
    if (old)
        take_secondary(mirror, old);
    device_unref(old);
    review_soon(mirror);
}

struct device *mirror_set_primary(struct mirror *mirror, struct device *primary)
{
    static const struct device_ops ops = {
        .start = start, .cancel = cancel, .destroy = destroy, .beneath = primary_of
    };
    struct mirror_device *own = primary ? calloc(1, sizeof(*own)) : NULL;

    notice_interruptions(mirror);
    if (!mirror->primary || !primary || geometry_disk(primary) != geometry_disk(mirror->primary))
        distrust_caches(mirror, false);
    device_unref(mirror->primary);
    mirror->primary = primary ? device_ref(primary) : NULL;
    if (!own)
        return NULL;
    mirror->interruptions[0] = geometry_disk(primary)->interruptions;
    own->device.info = geometry_disk(primary)->info;
    if (device_init(&own->device, mirror->loop, &ops) < 0) {
        free(own);
        return NULL;
    }
    own->device.info = primary->info;
    own->device.info.can_xor_write = false;
    own->mirror = mirror_ref(mirror);
    own->primary = device_ref(primary);
    return &own->device;
}

struct mirror *mirror_new(struct state *state, const char *name, struct device *lasting,
                          const struct geometry *geometry, void (*changed)(void *context),
                          void *context)
{
    struct mirror *mirror = malloc(sizeof(*mirror));

    if (!mirror)
        return NULL;
    *mirror = (struct mirror){
        .loop = lasting->loop,
        .geometry = *geometry,
        .pending = extent_set_new(MIRROR_MAX_EXTENTS),
        .selected = extent_set_new(EXTENT_SET_EXACT),
        .behind = true,
        .changed = changed,
        .context = context,
        .references = 1,
        .lasting = lasting,
        .heartbeat.io = { .op = IO_READ,
                          .blocks = 1,
                          .data = aligned_alloc(4 * KIB, DEVICE_MAX_BLOCK_LEN) },
        .unflushed = extent_set_new(MIRROR_MAX_EXTENTS),
        .flushing = extent_set_new(MIRROR_MAX_EXTENTS),
        .scratch = extent_set_new(2 * MIRROR_MAX_EXTENTS),
    };
    TAILQ_INIT(&mirror->turns);
    TAILQ_INIT(&mirror->secondary_ios);
    TAILQ_INIT(&mirror->hosts);
    if (mirror->pending && mirror->selected && mirror->heartbeat.io.data && mirror->unflushed &&
        mirror->flushing && mirror->scratch)
        mirror->log = intent_log_new(state, name, lasting, settle_log, mirror);
    if (!mirror->log) {
        mirror_unref(mirror);
        return NULL;
    }
    extent_set_add(mirror->pending, 0, geometry_bytes(geometry));
    device_watch(lasting, &mirror->lun_watch, on_lun_written);
    return mirror;
}

void mirror_load(struct mirror *mirror)
{
    uint64_t end = geometry_bytes(&mirror->geometry);

    if (!intent_log_load(mirror->log))
        errmsg_set(&mirror->cause, 0, "the write-intent log is lost, so all is copied again");
    extent_set_clear(mirror->pending);
    EXTENT_SET_FOREACH (range, intent_log_extents(mirror->log)) {
        uint64_t at = round_down(range.at_bytes, mirror->geometry.block_len);

        if (at < end)
            extent_set_add(mirror->pending, at,
                           min_u64(round_up(extent_end(range), mirror->geometry.block_len), end) -
                               at);
    }
}

void mirror_close(struct mirror *mirror, bool drops_log)
{
    assert(!mirror->secondary);
    write_watch_stop(&mirror->lun_watch);
    intent_log_free(mirror->log, drops_log);
    timer_stop(&mirror->tick);
    deferred_cancel(&mirror->review);
    device_cancel(&mirror->primary_flush);
    device_unref(mirror->primary);
    mirror->primary = NULL;
    mirror->log = NULL;
    mirror->changed = NULL;
    mirror_unref(mirror);
}
