/* A record lives in memory while its copy runs. Changes are gathered as snapshots, and written in
 * one transaction with no fsync: at once after a quiet time, and otherwise once in each BATCH_MS.
 * If the database cannot keep up, snapshots are dropped and counted; no copy ever waits. */
#include "daemon/state/history.h"

#include "daemon/state/copies/copies.h"
#include "daemon/state/database.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define BATCH_MS 50
#define PROGRESS_MS 1000
#define BATCH_MAX_ROWS 8192
#define TEXT_MAX 1023

struct history_batch {
    struct state_task task;
    struct history *history;
    size_t count;
    struct copy_row *rows[BATCH_MAX_ROWS];
};

struct record {
    TAILQ_ENTRY(record) link;
    struct history *history;
    struct copy_row *row;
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

/* A copy of @row and its text in one allocation. @row->state is a constant. */
static struct copy_row *row_clone(const struct copy_row *row)
{
    struct copy_row clone = *row;
    const char **texts[] = { &clone.kind,        &clone.requester, &clone.source,
                             &clone.destination, &clone.method,    &clone.error };
    size_t lens[COUNT_OF(texts)];
    size_t size = sizeof(clone);
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        lens[i] = *texts[i] ? strnlen(*texts[i], TEXT_MAX) : 0;
        size += lens[i] + 1;
    }
    struct copy_row *out = malloc(size);
    if (!out)
        return NULL;
    char *next = (char *)(out + 1);
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        if (!*texts[i])
            continue;
        *texts[i] = memcpy(next, *texts[i], lens[i]);
        next[lens[i]] = '\0';
        next += lens[i] + 1;
    }
    *out = clone;
    return out;
}

static bool gather(struct record *record, const char *state, const struct copy_progress *progress,
                   const char *reason)
{
    struct history *history = record->history;
    if (!history->gathering) {
        history->gathering = malloc(sizeof(*history->gathering));
        if (!history->gathering)
            return false;
        history->gathering->count = 0;
    }
    struct history_batch *batch = history->gathering;
    if (batch->count == BATCH_MAX_ROWS)
        return false;

    char method[64];
    copy_describe_methods(progress, method, sizeof(method));
    struct copy_row row = *record->row;
    row.state = state;
    row.bytes_done = progress->bytes_done;
    row.elapsed_us = (loop_now_ns(history->loop) - record->started_ns) / 1000;
    row.method = method;
    row.error = reason;
    batch->rows[batch->count] = row_clone(&row);
    if (!batch->rows[batch->count])
        return false;
    batch->count++;
    return true;
}

static struct copy_progress live_progress(const struct record *record)
{
    return record->copy ? copy_progress(record->copy) : (struct copy_progress){ 0 };
}

static void gather_running(struct history *history, bool only_new)
{
    struct record *record;
    TAILQ_FOREACH (record, &history->running, link) {
        if (only_new && record->written)
            continue;
        struct copy_progress progress = live_progress(record);
        record->written = gather(record, "running", &progress, NULL);
    }
}

static int batch_run(struct state_task *task, struct sqlite3 *db)
{
    struct history_batch *batch = CONTAINER_OF(task, struct history_batch, task);
    return copies_put(db, (const struct copy_row *const *)batch->rows, batch->count);
}

static void batch_done(struct state_task *task, const struct errmsg *errmsg)
{
    struct history_batch *batch = CONTAINER_OF(task, struct history_batch, task);
    struct history *history = batch->history;
    if (errmsg) {
        history->totals.records_lost += batch->count;
        log_error("cannot record copies in the history: %s", errmsg->text);
    }
    for (size_t i = 0; i < batch->count; i++)
        free(batch->rows[i]);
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
    batch->task = (struct state_task){ .run = batch_run, .done = batch_done };
    state_submit(history->state, &batch->task);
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

struct record *history_begin(struct history *history, const struct record_start *start)
{
    struct record *record = calloc(1, sizeof(*record));
    struct copy_row *row = row_clone(&(struct copy_row){
        .id = history_take_id(history),
        .kind = start->kind,
        .requester = start->requester ? start->requester : "",
        .source = start->source ? start->source : "",
        .destination = start->destination ? start->destination : "",
        .bytes_total = start->bytes_total,
        .started_unix_ms = history_now_unix_ms(),
    });
    if (!record || !row) {
        free(record);
        free(row);
        history->totals.records_lost++;
        return NULL;
    }
    record->history = history;
    record->row = row;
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
    static const char *const states[] = {
        [RECORD_DONE] = "done", [RECORD_FAILED] = "failed", [RECORD_CANCELLED] = "cancelled"
    };
    static const struct copy_progress nothing;
    if (!record)
        return;
    if (!progress)
        progress = &nothing;
    struct history *history = record->history;
    history->totals.ended[ending]++;
    history_count_work(history, progress);
    if (!gather(record, states[ending], progress, reason))
        history->totals.records_lost++;
    schedule_write(history);
    TAILQ_REMOVE(&history->running, record, link);
    free(record->row);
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

struct recovery {
    struct state_task task;
    int64_t last_id;
};

static int recovery_run(struct state_task *task, struct sqlite3 *db)
{
    return copies_recover(db, &CONTAINER_OF(task, struct recovery, task)->last_id);
}

int history_open(struct loop *loop, struct state *state, struct history **out,
                 struct errmsg *errmsg)
{
    struct recovery recovery = { .task.run = recovery_run };
    if (state_run(state, &recovery.task, errmsg) < 0)
        return errmsg_set(errmsg, -EIO, "cannot read the history: %s", recovery.task.errmsg.text);

    struct history *history = calloc(1, sizeof(*history));
    if (!history)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    history->loop = loop;
    history->state = state;
    history->last_id = recovery.last_id;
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
