/* A record lives in memory while its copy runs. Changes are gathered as rows, and written in
 * one transaction with no fsync: at once after a quiet time, and otherwise once in each BATCH_MS.
 * If the database cannot keep up, rows are dropped and counted; no copy ever waits. */
#include "daemon/state/history.h"

#include "daemon/state/copies/copies.h"
#include "daemon/state/state.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <time.h>

#define BATCH_MS 50
#define PROGRESS_MS 1000
#define BATCH_MAX_ROWS 8192
#define NAME_SIZE 1024

const char *const record_ending_names[RECORD_ENDINGS] = {
    [RECORD_DONE] = "done", [RECORD_FAILED] = "failed", [RECORD_CANCELLED] = "cancelled"
};

struct history_batch {
    struct history *history;
    struct sql_script script;
    size_t count;
};

struct record {
    TAILQ_ENTRY(record) link;
    struct history *history;
    struct copy_row row;
    char kind[32], requester[NAME_SIZE], source[NAME_SIZE], destination[NAME_SIZE];
    const struct copy *copy;
    uint64_t started_ns;
    bool written;
};

struct history {
    struct loop *loop;
    struct state *state;
    int64_t last_id;
    struct history_totals totals;
    TAILQ_HEAD(, record) running;
    struct history_batch *gathering;
    unsigned batches_in_flight;
    struct timer write_timer, progress_timer;
    uint64_t last_write_ns;
    bool closed;
};

static bool gather(struct record *record, const char *state, const struct copy_progress *progress,
                   const char *reason)
{
    struct history *history = record->history;
    if (!history->gathering)
        history->gathering = calloc(1, sizeof(*history->gathering));
    struct history_batch *batch = history->gathering;
    if (!batch || batch->count == BATCH_MAX_ROWS)
        return false;

    char method[64];
    copy_describe_methods(progress, method, sizeof(method));
    struct copy_row row = record->row;
    row.state = state;
    row.bytes_done = progress->bytes_done;
    row.elapsed_us = (loop_now_ns(history->loop) - record->started_ns) / 1000;
    row.method = method;
    row.error = reason;
    copies_put(&batch->script, &row);
    batch->count++;
    return true;
}

static void gather_running(struct history *history, bool only_new)
{
    struct record *record;
    TAILQ_FOREACH (record, &history->running, link) {
        if (only_new && record->written)
            continue;
        struct copy_progress progress =
            record->copy ? copy_progress(record->copy) : (struct copy_progress){ 0 };
        record->written = gather(record, "running", &progress, NULL);
    }
}

static void batch_done(void *context, const struct errmsg *errmsg)
{
    struct history_batch *batch = context;
    struct history *history = batch->history;
    if (errmsg) {
        history->totals.records_lost += batch->count;
        log_error("cannot record copies in the history: %s", errmsg->text);
    }
    free(batch);
    if (--history->batches_in_flight == 0 && history->closed)
        free(history);
}

static void submit_gathered(struct history *history)
{
    struct history_batch *batch = history->gathering;
    if (!batch)
        return;
    history->gathering = NULL;
    history->batches_in_flight++;
    history->last_write_ns = loop_now_ns(history->loop);
    batch->history = history;
    batch->script.skips_fsync = true;
    copies_prune(&batch->script, false);
    if (state_write(history->state, &batch->script, batch_done, batch) < 0)
        batch_done(batch, &(struct errmsg){ "out of memory" });
}

static void write_due(struct timer *timer)
{
    struct history *history = CONTAINER_OF(timer, struct history, write_timer);
    if (history->batches_in_flight > 0) {
        timer_start(history->loop, timer, BATCH_MS, write_due);
        return;
    }
    gather_running(history, true);
    submit_gathered(history);
}

static void schedule_write(struct history *history)
{
    if (timer_armed(&history->write_timer))
        return;
    uint64_t quiet_ms = (loop_now_ns(history->loop) - history->last_write_ns) / NS_PER_MS;
    timer_start(history->loop, &history->write_timer, BATCH_MS - min_u64(quiet_ms, BATCH_MS),
                write_due);
}

static void progress_due(struct timer *timer)
{
    struct history *history = CONTAINER_OF(timer, struct history, progress_timer);
    if (TAILQ_EMPTY(&history->running))
        return;
    if (history->batches_in_flight == 0) {
        gather_running(history, false);
        schedule_write(history);
    }
    timer_start(history->loop, timer, PROGRESS_MS, progress_due);
}

void history_publish(struct history *history)
{
    gather_running(history, false);
    submit_gathered(history);
}

static const char *keep_text(char *room, size_t size, const char *text)
{
    text_copy(room, size, text ? text : "");
    return room;
}

struct record *history_begin(struct history *history, const struct record_start *start)
{
    struct record *record = calloc(1, sizeof(*record));
    if (!record) {
        history->totals.records_lost++;
        return NULL;
    }
    record->history = history;
    record->row = (struct copy_row){
        .id = history_take_id(history),
        .kind = keep_text(record->kind, sizeof(record->kind), start->kind),
        .requester = keep_text(record->requester, NAME_SIZE, start->requester),
        .source = keep_text(record->source, NAME_SIZE, start->source),
        .destination = keep_text(record->destination, NAME_SIZE, start->destination),
        .bytes_total = start->bytes_total,
        .started_unix_ms = history_now_unix_ms(),
    };
    record->started_ns = loop_now_ns(history->loop);
    TAILQ_INSERT_TAIL(&history->running, record, link);
    schedule_write(history);
    if (!timer_armed(&history->progress_timer))
        timer_start(history->loop, &history->progress_timer, PROGRESS_MS, progress_due);
    return record;
}

void record_follow(struct record *record, const struct copy *copy)
{
    if (record)
        record->copy = copy;
}

void record_end(struct record *record, enum record_ending ending,
                const struct copy_progress *progress, const char *reason)
{
    static const struct copy_progress nothing;
    if (!record)
        return;
    if (!progress)
        progress = &nothing;
    struct history *history = record->history;
    history->totals.ended[ending]++;
    history_count_work(history, progress);
    if (!gather(record, record_ending_names[ending], progress, reason))
        history->totals.records_lost++;
    schedule_write(history);
    TAILQ_REMOVE(&history->running, record, link);
    free(record);
}

struct history_totals history_totals(const struct history *history)
{
    struct history_totals totals = history->totals;
    const struct record *record;
    TAILQ_FOREACH (record, &history->running, link)
        totals.commands_running++;
    return totals;
}

int64_t history_take_id(struct history *history)
{
    return ++history->last_id;
}

void history_count_ending(struct history *history, enum record_ending ending)
{
    history->totals.ended[ending]++;
    if (ending == RECORD_FAILED)
        history->totals.job_failed_unix_s = (uint64_t)history_now_unix_ms() / 1000;
}

void history_count_work(struct history *history, const struct copy_progress *progress)
{
    for (size_t i = 0; i < METHOD_COUNT; i++)
        history->totals.bytes_by_method[i] += progress->bytes_by_method[i];
    history->totals.device_commands += progress->device_commands;
}

int64_t history_now_unix_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

int history_open(struct loop *loop, struct state *state, struct history **out,
                 struct errmsg *errmsg)
{
    int64_t last_id = 0;
    if (state_check(state, copies_recover(state_borrow(state), &last_id), errmsg) < 0)
        return errmsg_set(errmsg, -EIO, "cannot read the history: %s", errmsg->text);

    struct history *history = calloc(1, sizeof(*history));
    if (!history)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    history->loop = loop;
    history->state = state;
    history->last_id = last_id;
    TAILQ_INIT(&history->running);
    *out = history;
    return 0;
}

void history_close(struct history *history)
{
    if (!history)
        return;
    timer_stop(&history->write_timer);
    timer_stop(&history->progress_timer);
    submit_gathered(history);
    history->closed = true;
    if (history->batches_in_flight == 0)
        free(history);
}
