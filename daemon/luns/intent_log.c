/* A range goes from @fresh through @committing to @committed, and @logged is all three: what is
 * saved. Each period begins with all that is committed as @idle, from which writes take their
 * regions away. What is left at its end, and still when the owner has settled, is cleared.
 *
 *   sound      A write that is not committed waits.
 *   doubting   A commit has failed or is overdue. Writes wait until that is noted on disk.
 *   bypassed   Writes go ahead, and commits are tried until one succeeds in time. The doubt ends
 *              with the commit after that one, which has all the writes that went ahead. */
#include "daemon/luns/intent_log.h"

#include "transports/device/tell_apart.h"
#include "transports/support/log.h"

#include <stdlib.h>

#define PERIOD_MS 4000
#define COMMIT_LIMIT_MS 1000
#define DOUBT_LIMIT_MS 500
#define DOUBT_POLL_MS 5
#define RETRY_MS 1000
#define MIN_REGION_BYTES (4 * MIB)
#define MAX_REGIONS 16384
#define MAX_AHEAD_BYTES (64 * MIB)

enum log_mode {
    LOG_SOUND,
    LOG_DOUBTING,
    LOG_BYPASSED
};

struct intent_log {
    struct state *state;
    char name[STORED_SET_NAME_SIZE];
    struct device *device;
    struct write_watch watch;
    intent_settle_fn *settle;
    void *context;

    struct extent_set *logged, *fresh, *committing, *committed, *idle;
    struct timer period;
    bool settling;

    enum log_mode mode;
    bool changed, saving, overdue, in_doubt, closed, dropped;
    struct timer next_save, deadline, doubt_poll;
    unsigned doubt_polls;

    struct tell_apart search; /* it has a reference to devices[1] */
    struct timer search_pause;
};

static void save(struct intent_log *log);

static void free_if_idle(struct intent_log *log)
{
    if (log->saving || log->search.devices[1])
        return;
    /* Otherwise the doubt outlasts the daemon, as the saved log does. */
    if (log->in_doubt && log->dropped)
        state_end_log_doubt(log->state);
    extent_set_free(log->logged);
    extent_set_free(log->fresh);
    extent_set_free(log->committing);
    extent_set_free(log->committed);
    extent_set_free(log->idle);
    device_unref(log->device);
    free(log);
}

/* For the exact sets, which are safe when they hold too little. */
static void take_away(struct extent_set *set, struct extent range)
{
    if (extent_set_remove(set, range.at_bytes, range.len_bytes) < 0)
        extent_set_clear(set);
}

static void take_away_all(struct extent_set *set, const struct extent_set *other)
{
    if (other && extent_set_remove_all(set, other) < 0)
        extent_set_clear(set);
}

/* Commits. */

static void poll_doubt(struct timer *timer)
{
    struct intent_log *log = CONTAINER_OF(timer, struct intent_log, doubt_poll);

    if (!state_log_doubt_is_noted(log->state) &&
        log->doubt_polls++ < DOUBT_LIMIT_MS / DOUBT_POLL_MS) {
        timer_start(log->device->loop, timer, DOUBT_POLL_MS, poll_doubt);
        return;
    }
    log->mode = LOG_BYPASSED;
    write_watch_retry();
}

static void doubt(struct intent_log *log, const char *why)
{
    if (log->mode != LOG_SOUND)
        return;
    log_warning("writes to %s go on without their write-intent log, so after a crash everything "
                "counts as changed: %s",
                log->device->info.name, why);
    if (!log->in_doubt)
        state_begin_log_doubt(log->state);
    log->in_doubt = true;
    log->mode = LOG_DOUBTING;
    log->doubt_polls = 0;
    poll_doubt(&log->doubt_poll);
}

static void save_is_overdue(struct timer *timer)
{
    struct intent_log *log = CONTAINER_OF(timer, struct intent_log, deadline);

    log->overdue = true;
    doubt(log, "the state database is too slow");
}

static void save_is_due(struct timer *timer)
{
    save(CONTAINER_OF(timer, struct intent_log, next_save));
}

static void recover(struct intent_log *log)
{
    if (log->mode != LOG_SOUND) {
        timer_stop(&log->doubt_poll);
        log->mode = LOG_SOUND;
        log->changed = true;
    } else if (log->in_doubt) {
        log_info("the write-intent log of %s is whole again", log->device->info.name);
        log->in_doubt = false;
        state_end_log_doubt(log->state);
    }
}

static void saved(void *context, const struct errmsg *errmsg)
{
    struct intent_log *log = context;

    log->saving = false;
    if (log->closed) {
        free_if_idle(log);
        return;
    }
    timer_stop(&log->deadline);
    if (errmsg) {
        extent_set_mark_unsaved(log->logged);
        doubt(log, errmsg->text);
    } else if (!log->overdue) {
        recover(log);
    }
    if (errmsg || log->overdue) {
        log->changed = true;
        timer_start(log->device->loop, &log->next_save, RETRY_MS, save_is_due);
        return;
    }
    extent_set_add_all(log->committed, log->committing);
    extent_set_clear(log->committing);
    write_watch_retry();
    save(log);
}

static void save(struct intent_log *log)
{
    if (!log->changed || log->saving || timer_armed(&log->next_save))
        return;
    extent_set_add_all(log->committing, log->fresh);
    extent_set_clear(log->fresh);
    log->changed = log->overdue = false;
    log->saving = true;
    timer_start(log->device->loop, &log->deadline, COMMIT_LIMIT_MS, save_is_overdue);
    if (state_save_set(log->state, log->name, log->logged, saved, log) < 0)
        saved(log, &(struct errmsg){ "out of memory" });
}

/* Clearing. */

static struct extent regions_of(const struct intent_log *log, uint64_t at_bytes, uint64_t len_bytes)
{
    uint64_t region_bytes = MIN_REGION_BYTES;

    while (device_bytes(log->device) / region_bytes > MAX_REGIONS)
        region_bytes *= 2;

    uint64_t start = round_down(at_bytes, region_bytes);

    return (struct extent){ start, round_up(at_bytes + len_bytes, region_bytes) - start };
}

static void note_running(void *context, const struct write_notice *write)
{
    struct intent_log *log = context;

    take_away(log->idle, regions_of(log, write->at_bytes, write->len_bytes));
}

static void end_period(struct timer *timer)
{
    struct intent_log *log = CONTAINER_OF(timer, struct intent_log, period);

    log->settling = true;
    device_visit_running_writes(log->device, note_running, log);
    if (extent_set_count(log->idle) > 0)
        log->settle(log->context);
    else
        intent_log_settled(log, NULL);
}

static void begin_period(struct intent_log *log)
{
    extent_set_clear(log->idle);
    extent_set_add_all(log->idle, log->committed);
    timer_start(log->device->loop, &log->period, PERIOD_MS, end_period);
}

void intent_log_settled(struct intent_log *log, const struct extent_set *keep)
{
    log->settling = false;
    take_away_all(log->idle, keep);
    take_away_all(log->idle, log->fresh);
    take_away_all(log->idle, log->committing);
    take_away_all(log->committed, log->idle);
    extent_set_remove_all(log->logged, log->idle);
    log->changed |= extent_set_count(log->idle) > 0;
    save(log);
    begin_period(log);
}

void intent_log_clear(struct intent_log *log)
{
    if (log->settling)
        return;
    begin_period(log);
    timer_stop(&log->period);
    end_period(&log->period);
}

/* Writes. */

/* Returns whether the range is committed. */
static bool log_range(struct intent_log *log, uint64_t at_bytes, uint64_t len_bytes,
                      bool looks_ahead)
{
    struct extent range = regions_of(log, at_bytes, len_bytes);

    take_away(log->idle, range);
    if (extent_set_covers(log->committed, at_bytes, len_bytes))
        return true;
    if (extent_set_covers(log->committing, at_bytes, len_bytes))
        return false;

    /* A sequential writer would otherwise wait at each region. */
    struct extent before = extent_set_previous(log->committed, at_bytes + len_bytes);

    if (looks_ahead && before.len_bytes > 0 && extent_end(before) >= at_bytes)
        range = regions_of(log, range.at_bytes,
                           range.len_bytes + min_u64(before.len_bytes, MAX_AHEAD_BYTES));
    extent_set_add(log->logged, range.at_bytes, range.len_bytes);
    extent_set_add(log->fresh, range.at_bytes, range.len_bytes);
    log->changed = true;
    save(log);
    return false;
}

bool intent_log_add(struct intent_log *log, uint64_t at_bytes, uint64_t len_bytes)
{
    return log_range(log, at_bytes, len_bytes, false) || log->mode == LOG_BYPASSED;
}

/* A commit would have to wait for the one in flight, but a missing log holds everything too. */
void intent_log_add_everything(struct intent_log *log)
{
    state_drop_set(log->state, log->name);
    extent_set_mark_unsaved(log->logged);
    log->changed = true;
    intent_log_add(log, 0, DEVICE_MAX_BYTES);
    save(log);
}

static void searched(struct tell_apart *search)
{
    struct intent_log *log = CONTAINER_OF(search, struct intent_log, search);

    device_unref(search->devices[1]);
    search->devices[1] = NULL;
    if (log->closed)
        free_if_idle(log);
    else if (!search->differ)
        timer_start(log->device->loop, &log->search_pause, RETRY_MS, NULL);
}

/* Where one of two disks has just been written is the best place to find them different. */
static void search_look_alike(struct intent_log *log, const struct write_notice *write)
{
    if (log->search.devices[1] || timer_armed(&log->search_pause) ||
        device_compare(log->device, write->device).answer != DISKS_UNKNOWN)
        return;
    log->search = (struct tell_apart){
        .devices = { log->device, device_ref((struct device *)write->device) },
        .at_bytes = write->at_bytes,
        .len_bytes = write->len_bytes,
        .done = searched,
    };
    tell_apart_start(&log->search);
}

static bool on_writing(struct write_watch *watch, const struct write_notice *write)
{
    struct intent_log *log = CONTAINER_OF(watch, struct intent_log, watch);

    if (write->ended && write->device != log->device)
        search_look_alike(log, write);
    return write->ended || log_range(log, write->at_bytes, write->len_bytes, true) ||
           log->mode == LOG_BYPASSED;
}

struct intent_log *intent_log_new(struct state *state, const char *name, struct device *lasting,
                                  intent_settle_fn *settle, void *context)
{
    struct intent_log *log = malloc(sizeof(*log));

    if (!log)
        return NULL;
    *log = (struct intent_log){ .state = state,
                                .device = device_ref(lasting),
                                .settle = settle,
                                .context = context,
                                .logged = extent_set_new(MAX_REGIONS),
                                .fresh = extent_set_new(EXTENT_SET_EXACT),
                                .committing = extent_set_new(EXTENT_SET_EXACT),
                                .committed = extent_set_new(EXTENT_SET_EXACT),
                                .idle = extent_set_new(EXTENT_SET_EXACT) };
    if (!log->logged || !log->fresh || !log->committing || !log->committed || !log->idle) {
        free_if_idle(log);
        return NULL;
    }
    text_format(log->name, sizeof(log->name), INTENT_LOG_PREFIX "%s", name);
    /* A log that is not in the database is taken for one that holds everything. */
    extent_set_add(log->logged, 0, DEVICE_MAX_BYTES);
    extent_set_add(log->committed, 0, DEVICE_MAX_BYTES);
    state_use_intent_logs(state);
    device_watch(lasting, &log->watch, on_writing);
    begin_period(log);
    return log;
}

bool intent_log_load(struct intent_log *log)
{
    extent_set_clear(log->logged);
    extent_set_clear(log->committed);
    timer_stop(&log->period);

    int error = state_load_set(log->state, log->name, log->logged);

    /* What cannot be read now may be readable after the next crash, so it has to be replaced. */
    if (error == 0)
        extent_set_add_all(log->committed, log->logged);
    else
        intent_log_add(log, 0, DEVICE_MAX_BYTES);
    begin_period(log);
    return error == 0;
}

void intent_log_free(struct intent_log *log, bool drop)
{
    if (!log)
        return;
    write_watch_stop(&log->watch);
    tell_apart_cancel(&log->search);
    timer_stop(&log->period);
    timer_stop(&log->next_save);
    timer_stop(&log->deadline);
    timer_stop(&log->doubt_poll);
    timer_stop(&log->search_pause);
    if (drop)
        state_drop_set(log->state, log->name);
    log->closed = true;
    log->dropped = drop;
    free_if_idle(log);
}

const struct extent_set *intent_log_extents(const struct intent_log *log)
{
    return log->logged;
}
