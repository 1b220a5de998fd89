/* The life cycle of a job in the daemon, whatever its kind.
 *
 * A job that is running has a run, or waits for its turn in a batch. When it gets another goal, the
 * run is stopped and the goal is saved. Only then is it shown and are the waiters answered, so what
 * the operator is told also holds after a restart. If the database fails, the stop file vouches for
 * the goal instead, and the job stays in memory and tries again. If that fails too, the job does
 * nothing, but still shows its old state and says why. */
#include "daemon/jobs/job.h"

#include "daemon/luns/backups.h"
#include "daemon/state/copies/stop_file.h"
#include "daemon/state/history.h"
#include "transports/support/log.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define SAVE_RETRY_MS 2000

struct job *job_new(struct jobs *jobs, int64_t id, struct job_spec *spec)
{
    struct job *job = calloc(1, sizeof(*job));
    if (!job) {
        job_spec_free(spec);
        return NULL;
    }
    job->jobs = jobs;
    job->id = id;
    job->spec = spec;
    TAILQ_INIT(&job->waiters);
    TAILQ_INSERT_TAIL(&jobs->all, job, link);
    return job;
}

static void stop_watching(struct job *job)
{
    other_writes_stop(job->other_writes);
    job->other_writes = NULL;
}

void job_free(struct job *job)
{
    assert(!job->run && !job->saving);
    while (!TAILQ_EMPTY(&job->waiters))
        job_waiter_cancel(TAILQ_FIRST(&job->waiters));
    TAILQ_REMOVE(&job->jobs->all, job, link);
    timer_stop(&job->retry);
    stop_watching(job);
    job_spec_free(job->spec);
    free(job);
}

void job_waiter_cancel(struct job_waiter *waiter)
{
    if (waiter->job)
        TAILQ_REMOVE(&waiter->job->waiters, waiter, link);
    waiter->job = NULL;
}

int job_add_waiter(struct job *job, struct job_waiter *waiter)
{
    assert(!waiter->job);
    waiter->job = job;
    TAILQ_INSERT_TAIL(&job->waiters, waiter, link);
    return 0;
}

static void answer(struct job *job, const struct errmsg *errmsg)
{
    struct job_waiter *waiter;
    while ((waiter = TAILQ_FIRST(&job->waiters))) {
        job_waiter_cancel(waiter);
        waiter->answered(waiter, job, errmsg);
    }
}

static void show_goal(struct job *job)
{
    bool had_ended = job_state_is_end(job->state);
    if (job->state == job->goal)
        return;
    job->state = job->goal;
    if (job->spec->dry_run)
        return;
    if (job->state == JOB_FAILED)
        log_warning("job %" PRId64 " failed: %s", job->id, job->error.text);
    else
        log_info("job %" PRId64 " is %s", job->id, job_state_name(job->state));
    enum record_ending ending = job->state == JOB_DONE ? RECORD_DONE : RECORD_FAILED;
    if (job_state_is_end(job->state) && !had_ended)
        history_count_ending(job->jobs->services->history,
                             job->state == JOB_CANCELLED ? RECORD_CANCELLED : ending);
    if (job_state_is_end(job->state) && job->spec->kind->ended)
        job->spec->kind->ended(job);
}

static struct errmsg describe_unsaved(const struct job *job)
{
    return errmsg_of(
        "job %" PRId64 " has stopped, but that cannot be saved: %s; %s", job->id, job->unsaved.text,
        job->state == job->goal ? "it stays stopped even so, also after a restart"
                                : "until that is mended, a restart would undo the stop");
}

static void retry_save(struct timer *timer)
{
    job_save(CONTAINER_OF(timer, struct job, retry));
}

/* A job with no run has been saved, or all has been tried. */
static void settle(struct job *job)
{
    struct jobs *jobs = job->jobs;
    bool is_saved = !job->unsaved.text[0];
    if (is_saved || !job->has_row || job->stopped == job->goal)
        show_goal(job);
    struct errmsg unsaved = describe_unsaved(job);
    if (job->state == JOB_FAILED)
        answer(job, &job->error);
    else
        answer(job, is_saved || job->state == JOB_CANCELLED ? NULL : &unsaved);
    if (jobs->closed || (is_saved && job_state_is_end(job->state)))
        job_free(job);
    else if (!is_saved)
        timer_start(jobs->services->loop, &job->retry, SAVE_RETRY_MS, retry_save);
    jobs_schedule(jobs);
}

/* Returns whether the job has moved on since the write began, and is being saved anew. */
static bool saves_again(struct job *job)
{
    job->saving = false;
    if (!job->save_again)
        return false;
    job_save(job);
    return true;
}

static void stop_written(void *context, const struct errmsg *errmsg)
{
    struct job *job = context;
    if (errmsg)
        job->stopped = JOB_RUNNING;
    if (!saves_again(job) && !job->run)
        settle(job);
}

/* Returns false if the stop cannot be written. */
static bool write_stop(struct job *job)
{
    struct job_stop stops[STOP_FILE_MAX_STOPS];
    size_t count = 0;
    const struct job *other;
    job->stopped = job->goal;
    TAILQ_FOREACH (other, &job->jobs->all, link) {
        if (other->stopped != JOB_RUNNING && count++ < COUNT_OF(stops))
            stops[count - 1] = (struct job_stop){ other->id, other->spec->started_unix_ms,
                                                  other->spec->saves, other->stopped };
    }
    job->saving = job->jobs->stop_file && count <= COUNT_OF(stops) &&
                  stop_file_write(job->jobs->stop_file, stops, count, stop_written, job) == 0;
    if (!job->saving)
        job->stopped = JOB_RUNNING;
    return job->saving;
}

/* Its disks are free for others from now on. */
static void fail(struct job *job, const char *what, const char *why)
{
    errmsg_set(&job->error, 0, "%s%s", what, why);
    job->goal = JOB_FAILED;
    job->spec->released = true;
    stop_watching(job);
}

static void saved(void *context, const struct errmsg *errmsg)
{
    struct job *job = context;
    if (errmsg && !job->unsaved.text[0])
        log_error("cannot save job %" PRId64 ": %s", job->id, errmsg->text);
    job->unsaved = errmsg ? *errmsg : (struct errmsg){ "" };
    job->has_row |= !errmsg;
    if (!errmsg)
        job->stopped = JOB_RUNNING;
    if (saves_again(job))
        return;
    other_writes_saved(job->other_writes);
    if (job->run) {
        if (job->run_awaits_save)
            run_saved(job->run, errmsg);
        job->run_awaits_save = false;
        return;
    }
    /* Its result would be lost. A resume finds nothing left to do, and saves it. */
    if (errmsg && job->goal == JOB_DONE)
        fail(job, "all was copied, but that cannot be saved: ", errmsg->text);
    else if (errmsg && job->goal == JOB_RUNNING && !job->has_row)
        fail(job, "cannot save the job: ", errmsg->text);
    if (!errmsg || !job->has_row || job->stopped == job->goal || !write_stop(job))
        settle(job);
}

static void save_had_no_memory(struct timer *timer)
{
    saved(CONTAINER_OF(timer, struct job, retry), &(struct errmsg){ "out of memory" });
}

void job_save(struct job *job)
{
    const struct services *services = job->jobs->services;
    enum job_state state = job->run ? JOB_RUNNING : job->goal;
    assert(!job->spec->dry_run);
    job->save_again = job->saving;
    if (job->saving)
        return;
    job->saving = true;
    timer_stop(&job->retry);
    if (job_store_save(services->state, job->id, job->spec, state,
                       state == JOB_FAILED ? job->error.text : NULL, saved, job) < 0)
        timer_start(services->loop, &job->retry, 0, save_had_no_memory);
}

static void save_for_watch(void *context)
{
    job_save(context);
}

int job_watch_writes(struct job *job)
{
    if (!job->spec->kind->watches_writes)
        return 0;
    struct other_writes *writes =
        other_writes_watch(job->jobs->services->loop, job->spec, save_for_watch, job);
    if (!writes)
        return -ENOMEM;
    stop_watching(job);
    job->other_writes = writes;
    return 0;
}

static int accepted(void *context, const struct disks *disks)
{
    struct job *job = context;
    struct job_spec *spec = job->spec;
    if (spec->released && spec->kind->watches_writes && (disks->exported || spec->verify))
        other_writes_assume_any(spec);
    spec->released = false;
    if (spec->kind != &backup_kind && !spec->kind->only_reads)
        backup_spoil(job->jobs->services->snapshots, disks_destination(disks)->device,
                     "another job has written to it");
    return job_watch_writes(job);
}

static void save_for_run(void *context)
{
    struct job *job = context;
    job->run_awaits_save = true;
    job_save(job);
}

static void under_way(void *context)
{
    struct job *job = context;
    const char *outage = run_status(job->spec, job->run).outage;
    if (outage && strcmp(outage, job->error.text) != 0)
        log_warning("job %" PRId64 " waits: %s", job->id, outage);
    errmsg_set(&job->error, 0, "%s", outage ? outage : "");
    if (job->goal == JOB_RUNNING)
        answer(job, NULL);
}

static void worked(void *context, const struct copy_progress *progress)
{
    history_count_work(((struct job *)context)->jobs->services->history, progress);
}

static void run_ended(void *context, enum job_state state, const struct errmsg *errmsg)
{
    struct job *job = context;
    const struct job_spec *spec = job->spec;
    job->run = NULL;
    if (state == JOB_DONE)
        job->goal = JOB_DONE;
    else if (state == JOB_FAILED && job->goal != JOB_CANCELLED)
        fail(job, "", errmsg->text);
    else if (job->goal != JOB_CANCELLED && !spec->batch && (!spec->identified || spec->released))
        fail(job, "it was stopped before its disks had been checked", "");
    if (job_state_is_end(job->goal))
        stop_watching(job);
    if (spec->dry_run)
        settle(job);
    else
        job_save(job);
}

int job_start_run(struct job *job)
{
    static const struct run_events dry_run_events = { .ended = run_ended };
    static const struct run_events events = {
        .save = save_for_run, .under_way = under_way, .worked = worked, .ended = run_ended
    };
    assert(!job->run);
    job->env = env_for_job(job);
    job->env.accepted = accepted;
    job->run = run_start(&job->env, job->spec, job->spec->dry_run ? &dry_run_events : &events);
    if (!job->run)
        return -ENOMEM;
    if (!job->saving)
        timer_stop(&job->retry);
    job->state = job->goal = job->stopped = JOB_RUNNING;
    return 0;
}

/* Batches. */

static uint64_t running_in_batch(const struct jobs *jobs, int64_t batch)
{
    uint64_t count = 0;
    const struct job *job;
    TAILQ_FOREACH (job, &jobs->all, link)
        count += job->run && job->spec->batch == batch;
    return count;
}

/* While the database fails, a batch waits rather than have all its jobs fail in turn. */
static void start_waiting_jobs(struct jobs *jobs)
{
    bool saves_fail = false;
    int64_t full_batch = 0;
    struct job *job;
    TAILQ_FOREACH (job, &jobs->all, link)
        saves_fail |= job->unsaved.text[0] != '\0';
    TAILQ_FOREACH (job, &jobs->all, link) {
        int64_t batch = job->spec->batch;
        if (job->goal != JOB_RUNNING || job->run || !job->has_row ||
            (batch && (saves_fail || batch == full_batch)))
            continue;
        if (batch && running_in_batch(jobs, batch) >= job->spec->parallel) {
            full_batch = batch;
        } else if (job_start_run(job) < 0) {
            fail(job, "out of memory", "");
            job_save(job);
        }
    }
}

static void schedule(struct deferred *scheduling)
{
    struct jobs *jobs = CONTAINER_OF(scheduling, struct jobs, scheduling);
    if (jobs->closed && TAILQ_EMPTY(&jobs->all)) {
        void (*closed)(void *context) = jobs->closed;
        void *context = jobs->closed_context;
        stop_file_close(jobs->stop_file);
        free(jobs);
        closed(context);
        return;
    }
    if (jobs->may_start)
        start_waiting_jobs(jobs);
    struct job *job;
    TAILQ_FOREACH (job, &jobs->all, link) {
        if (!job->run)
            continue;
        uint64_t shares = job->spec->batch ? running_in_batch(jobs, job->spec->batch) : 1;
        run_set_rate(job->run, (job->spec->rate_bytes + shares - 1) / max_u64(shares, 1));
    }
}

void jobs_schedule(struct jobs *jobs)
{
    loop_defer(jobs->services->loop, &jobs->scheduling, schedule);
}

/* What the operator asks. */

int job_watch(struct job *job, struct job_waiter *waiter)
{
    return job_state_is_end(job->state) ? -EALREADY : job_add_waiter(job, waiter);
}

static int refuse(const struct job *job, struct errmsg *errmsg)
{
    if (job_state_is_end(job->state))
        return errmsg_set(errmsg, -EINVAL, "job %" PRId64 " has ended: its state is %s", job->id,
                          job_state_name(job->state));
    if (job->unsaved.text[0] && !job->run)
        return errmsg_set(errmsg, -EIO, "%s", describe_unsaved(job).text);
    return errmsg_set(errmsg, -EBUSY, "job %" PRId64 " is just stopping; try again", job->id);
}

static int resume(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg)
{
    if (job->goal != job->state || job->state == JOB_CANCELLED)
        return refuse(job, errmsg);
    if (job->state == JOB_RUNNING)
        return -EALREADY;
    if (job->spec->batch) {
        job->state = job->goal = job->stopped = JOB_RUNNING;
        job_save(job);
    } else if (job_start_run(job) < 0) {
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    }
    return job_add_waiter(job, waiter);
}

int job_steer(struct job *job, enum job_state goal, struct job_waiter *waiter,
              struct errmsg *errmsg)
{
    if (goal == JOB_RUNNING)
        return resume(job, waiter, errmsg);
    if (job->goal == JOB_DONE || goal < job->goal)
        return refuse(job, errmsg);
    if (job->state == goal && !job->unsaved.text[0])
        return -EALREADY;
    if (goal == JOB_CANCELLED && job->spec->kind->cancel &&
        job->spec->kind->cancel(job, errmsg) < 0)
        return -EBUSY;
    job->goal = goal;
    if (job->run)
        run_stop(job->run);
    else
        job_save(job);
    return job_add_waiter(job, waiter);
}

void job_finish(struct job *job)
{
    if (job->run) {
        run_finish(job->run);
    } else {
        job->goal = JOB_DONE;
        job_save(job);
    }
}

void job_set_rate(struct job *job, uint64_t rate_bytes)
{
    struct job *other;
    TAILQ_FOREACH (other, &job->jobs->all, link) {
        if (other != job && (!job->spec->batch || other->spec->batch != job->spec->batch))
            continue;
        other->spec->rate_bytes = rate_bytes;
        /* A move that is ready has no next checkpoint. One that is being resumed saves itself. */
        if (other->has_row && (other != job || (job->run && !job->spec->released)))
            job_save(other);
    }
    jobs_schedule(job->jobs);
}

int64_t job_id(const struct job *job)
{
    return job->id;
}

const struct job_spec *job_spec_of(const struct job *job)
{
    return job->spec;
}

json_t *job_describe(const struct job *job)
{
    json_t *own = job->spec->kind->describe ? job->spec->kind->describe(job) : json_object();
    struct job_row row;
    struct errmsg unsaved = describe_unsaved(job);
    job_row_init(&row, job->spec, job->run, job->state,
                 job->state == JOB_FAILED ? job->error.text : NULL);
    row.row.id = job->id;
    if (job->state == JOB_RUNNING && !job->run && job->goal == JOB_RUNNING && job->spec->batch)
        row.status.phase = "queued";
    if (job->state != job->goal && !job->run && job->unsaved.text[0]) {
        row.status.phase = row.status.phase ? "waiting" : NULL;
        row.status.outage = unsaved.text;
    }
    return json_merged(job_row_to_json(&row, job->spec), own);
}
