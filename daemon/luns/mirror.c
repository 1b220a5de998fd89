/* Either disk may lose its cache. So what has been written stays in @unflushed until both have been
 * flushed with no interruption, and becomes pending otherwise. Only then may the log forget it. */
#include "daemon/luns/mirror.h"

#include <assert.h>
#include <stdlib.h>

/* Time is counted in ticks, so that a daemon which was itself held up blames no disk. */
#define TICK_MS 100
#define PATIENCE_TICKS (MIRROR_PATIENCE_MS / TICK_MS)
#define HEARTBEAT_TICKS 3
#define FLUSH_TICKS 50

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

void mirror_deselect(struct mirror *mirror, struct extent range)
{
    if (extent_set_remove(mirror->selected, range.at_bytes, range.len_bytes) < 0)
        extent_set_clear(mirror->selected);
}

static void fall_behind(struct mirror *mirror)
{
    mirror->behind = true;
    mirror->flush_ends_lag = false;
    mirror->passes_all = mirror->needs_both;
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
    if (missed)
        fall_behind(mirror);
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
    mirror_deselect(mirror, range);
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
    struct mirror *mirror = CONTAINER_OF(watch, struct mirror, lun_watch);

    if (mirror->needs_both && write->device != mirror->lasting && !write->ended)
        return false;
    mark_foreign_write(mirror, write);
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
    if (turn->spoiled && !turn->primary_only) {
        mark(mirror, range, turn->missed);
    } else if (!turn->primary_only && extent_set_count(mirror->pending) > 0) {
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
    distrust_caches(mirror, true);
    if (why && mirror->needs_both)
        return;
    mirror->drops++;
    abandon_secondary(mirror);
}

void mirror_need_both(struct mirror *mirror, bool needs_both)
{
    assert(!needs_both || (mirror->secondary && !mirror->behind));
    mirror->needs_both = needs_both;
    if (mirror->behind)
        fall_behind(mirror);
    write_watch_retry();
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
        uint64_t block_len = mirror->geometry.block_len;

        /* Only a write mends a bad block. */
        if (io->op == IO_READ && io->fault == FAULT_STATUS &&
            reply_decode(&io->reply).key == KEY_MEDIUM_ERROR)
            mark(mirror, (struct extent){ io->lba * block_len, io->blocks * block_len }, true);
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
    if (mirror->flush_ends_lag && mirror->passes_all) {
        mirror->behind = mirror->on_probation = false;
        mirror->cause.text[0] = '\0';
    }
    mirror->passes_all |= mirror->flush_ends_lag;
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

static bool is_flush_withheld(const struct mirror *mirror)
{
    const struct mirror_turn *turn = TAILQ_FIRST(&mirror->turns);

    while (turn && !turn->withholds_flush)
        turn = TAILQ_NEXT(turn, link);
    return turn != NULL;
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
    mirror->flush_ends_lag = mirror->secondary && extent_set_count(mirror->pending) == 0 &&
                             !(mirror->passes_all && is_flush_withheld(mirror));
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

/* Watching the secondary. */

static bool waits_for_secondary(const struct mirror *mirror, const struct mirror_turn *turn)
{
    while (turn && !turn->started)
        turn = awaited_turn(mirror, turn);
    return !turn || turn->kind == TURN_COPY_WRITE || turn->awaits_secondary;
}

static bool is_too_slow(struct mirror *mirror)
{
    bool too_slow = false;
    struct mirror_turn *turn;

    TAILQ_FOREACH (turn, &mirror->turns, link) {
        if (turn->kind == TURN_HOST_WRITE && waits_for_secondary(mirror, turn))
            too_slow |= ++turn->ticks_delayed >= PATIENCE_TICKS;
    }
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
    if (!mirror->needs_both && is_too_slow(mirror)) {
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

void mirror_swap(struct mirror *mirror)
{
    struct device *old = mirror->primary;

    assert(TAILQ_EMPTY(&mirror->turns) && mirror_is_quiet(mirror, true));
    notice_interruptions(mirror);
    mirror->primary = device_ref(mirror->secondary);
    mirror->interruptions[0] = mirror->interruptions[1];
    abandon_secondary(mirror);
    mirror->epoch++;
    mirror->flush_ends_lag = mirror->on_probation = false;
    /* A flush that is in flight would be put down to the wrong disk. */
    if (!old || extent_set_count(mirror->pending) > 0 || extent_set_count(mirror->flushing) > 0)
        distrust_caches(mirror, true);
    if (old)
        take_secondary(mirror, old);
    device_unref(old);
    review_soon(mirror);
}

void mirror_set_primary(struct mirror *mirror, struct device *primary)
{
    notice_interruptions(mirror);
    if (!mirror->primary || !primary || geometry_disk(primary) != geometry_disk(mirror->primary))
        distrust_caches(mirror, false);
    device_unref(mirror->primary);
    mirror->primary = primary ? device_ref(primary) : NULL;
    if (primary)
        mirror->interruptions[0] = geometry_disk(primary)->interruptions;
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
