/* A job is running or paused until its goal changes. Then its run is stopped, the goal is saved,
 * and only after that is it shown and the waiters answered. If the database fails they get an
 * error, and the job stays in memory and tries again. */
#include "daemon/jobs/job.h"
#include "daemon/state/history.h"
#include "transports/support/log.h"

#include <errno.h>
#include <inttypes.h>
#include <sqlite3.h>
#include <stdlib.h>
#include <string.h>

#define SAVE_RETRY_MS 2000

static const char *const state_names[] = { [JOB_RUNNING] = "running",
                                           [JOB_PAUSED] = "paused",
                                           [JOB_DONE] = "done",
                                           [JOB_FAILED] = "failed",
                                           [JOB_CANCELLED] = "cancelled" };

static void save(void *context);

static struct job *job_new(struct jobs *jobs, int64_t id, struct job_spec *spec)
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
    jobs->count++;
    return job;
}

static void finish_closing(struct deferred *closing)
{
    struct jobs *jobs = CONTAINER_OF(closing, struct jobs, closing);
    void (*closed)(void *context) = jobs->closed;
    void *context = jobs->closed_context;
    free(jobs);
    closed(context);
}

static void job_free(struct job *job)
{
    struct jobs *jobs = job->jobs;
    TAILQ_REMOVE(&jobs->all, job, link);
    timer_stop(&job->retry);
    job_spec_free(job->spec);
    free(job);
    if (--jobs->count == 0 && jobs->closed)
        loop_defer(jobs->services->loop, &jobs->closing, finish_closing);
}

void job_waiter_cancel(struct job_waiter *waiter)
{
    if (waiter->job)
        TAILQ_REMOVE(&waiter->job->waiters, waiter, link);
    waiter->job = NULL;
}

static int add_waiter(struct job *job, struct job_waiter *waiter)
{
    waiter->job = job;
    TAILQ_INSERT_TAIL(&job->waiters, waiter, link);
    return 0;
}

int job_watch(struct job *job, struct job_waiter *waiter)
{
    return job->state > JOB_PAUSED ? -EALREADY : add_waiter(job, waiter);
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
    if (job->state == job->goal)
        return;
    job->state = job->goal;
    if (job->state == JOB_FAILED)
        log_warning("job %" PRId64 " failed: %s", job->id, job->error.text);
    else
        log_info("job %" PRId64 " is %s", job->id, state_names[job->state]);
    if (job->state == JOB_PAUSED)
        return;
    job->holds_disks = false;
    enum record_ending ending = job->state == JOB_DONE ? RECORD_DONE : RECORD_FAILED;
    history_count_ending(job->jobs->services->history,
                         job->state == JOB_CANCELLED ? RECORD_CANCELLED : ending);
}

static void save_again(struct timer *timer)
{
    save(CONTAINER_OF(timer, struct job, retry));
}

static void goal_saved(struct job *job, const struct errmsg *errmsg)
{
    /* Were it shown as done, a restart would write to a disk that has been put to use. */
    if (errmsg && job->goal == JOB_DONE) {
        job->goal = JOB_FAILED;
        errmsg_set(&job->error, 0, "all was copied, but that cannot be saved: %s", errmsg->text);
    }
    show_goal(job);
    struct errmsg unsaved;
    if (errmsg) {
        errmsg_set(&unsaved, 0, "job %" PRId64 " has stopped, but that cannot be saved: %s",
                   job->id, errmsg->text);
        log_error("%s", unsaved.text);
    }
    answer(job, job->state == JOB_FAILED ? &job->error : errmsg ? &unsaved : NULL);
    if (job->jobs->closed || (!errmsg && job->state != JOB_PAUSED))
        job_free(job);
    else if (errmsg)
        timer_start(job->jobs->services->loop, &job->retry, SAVE_RETRY_MS, save_again);
}

static int write_row(struct state_task *task, sqlite3 *db)
{
    const struct copy_row *row = &CONTAINER_OF(task, struct job, task)->saved.row;
    return row->job ? copies_put(db, &row, 1) : SQLITE_NOMEM;
}

static void row_written(struct state_task *task, const struct errmsg *errmsg)
{
    struct job *job = CONTAINER_OF(task, struct job, task);
    job->saving = false;
    free(job->saved_spec);
    job->saved_spec = NULL;
    if (job->run)
        run_saved(job->run, errmsg);
    else
        goal_saved(job, errmsg);
}

static void save(void *context)
{
    struct job *job = context;
    entry_init(&job->saved, job->spec, job->run);
    json_t *spec = job_spec_to_json(job->spec);
    job->saved_spec = json_dumps(spec, JSON_COMPACT);
    json_decref(spec);

    struct copy_row *row = &job->saved.row;
    row->id = job->id;
    row->state = state_names[job->run ? JOB_RUNNING : job->goal];
    row->error = !job->run && job->goal == JOB_FAILED ? job->error.text : NULL;
    row->bytes_done = job->spec->bytes_flushed;
    row->job = job->saved_spec;
    job->saving = true;
    timer_stop(&job->retry);
    job->task = (struct state_task){ .durable = true, .run = write_row, .done = row_written };
    state_submit(job->jobs->services->state, &job->task);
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

static void run_ended(void *context, enum run_ending ending, const struct errmsg *errmsg)
{
    struct job *job = context;
    job->run = NULL;
    if (ending == RUN_DONE) {
        job->goal = JOB_DONE;
    } else if (ending == RUN_FAILED) {
        job->goal = JOB_FAILED;
        job->error = *errmsg;
    } else if (job->goal != JOB_CANCELLED && !job->holds_disks) {
        job->goal = JOB_FAILED;
        errmsg_set(&job->error, 0, "it was stopped before its disks had been checked");
    }
    save(job);
}

static int start_run(struct job *job, struct errmsg *errmsg)
{
    static const struct run_events events = {
        .save = save, .under_way = under_way, .worked = worked, .ended = run_ended
    };
    job->env = env_for_job(job);
    job->run = run_start(&job->env, job->spec, &events);
    if (!job->run)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    timer_stop(&job->retry);
    job->state = job->goal = JOB_RUNNING;
    return 0;
}

static int add_running(struct jobs *jobs, int64_t id, struct job_spec *spec,
                       struct job_waiter *waiter, struct errmsg *errmsg)
{
    if (jobs->count >= JOBS_MAX_UNFINISHED) {
        job_spec_free(spec);
        return errmsg_set(errmsg, -EBUSY, "there are %d unfinished jobs, which is the limit",
                          JOBS_MAX_UNFINISHED);
    }
    struct job *job = job_new(jobs, id, spec);
    if (!job)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    if (start_run(job, errmsg) < 0) {
        job_free(job);
        return -ENOMEM;
    }
    log_info("job %" PRId64 " of %s writes to %s", id, spec->requester,
             job_spec_destination(spec)->name);
    return add_waiter(job, waiter);
}

int jobs_start(struct jobs *jobs, struct job_spec *spec, struct job_waiter *waiter,
               struct errmsg *errmsg)
{
    spec->started_unix_ms = history_now_unix_ms();
    return add_running(jobs, history_take_id(jobs->services->history), spec, waiter, errmsg);
}

int jobs_revive(struct jobs *jobs, int64_t id, const char *saved, struct job_waiter *waiter,
                struct errmsg *errmsg)
{
    struct job_spec *spec;
    int error = job_spec_from_saved(saved, &spec, errmsg);
    return error < 0 ? error : add_running(jobs, id, spec, waiter, errmsg);
}

static int refuse(const struct job *job, struct errmsg *errmsg)
{
    if (job->state > JOB_PAUSED)
        return errmsg_set(errmsg, -EINVAL, "job %" PRId64 " has ended: its state is %s", job->id,
                          state_names[job->state]);
    return errmsg_set(errmsg, -EBUSY, "job %" PRId64 " is just stopping; try again", job->id);
}

static bool is_changing(const struct job *job)
{
    return job->goal != job->state || (job->saving && !job->run);
}

int job_resume(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg)
{
    if (is_changing(job) || job->state == JOB_DONE || job->state == JOB_CANCELLED)
        return refuse(job, errmsg);
    if (job->run)
        return -EALREADY;
    int error = start_run(job, errmsg);
    return error < 0 ? error : add_waiter(job, waiter);
}

static int stop(struct job *job, enum job_state goal, struct job_waiter *waiter,
                struct errmsg *errmsg)
{
    if (job->goal == goal && is_changing(job))
        return add_waiter(job, waiter);
    if (job->goal == goal && !timer_armed(&job->retry))
        return -EALREADY;
    if (job->goal != goal && (job->goal > JOB_PAUSED || (job->saving && !job->run)))
        return refuse(job, errmsg);
    job->goal = goal;
    if (job->run)
        run_stop(job->run);
    else
        save(job);
    return add_waiter(job, waiter);
}

int job_pause(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg)
{
    return stop(job, JOB_PAUSED, waiter, errmsg);
}

int job_cancel(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg)
{
    return stop(job, JOB_CANCELLED, waiter, errmsg);
}

void job_set_rate(struct job *job, uint64_t rate_bytes)
{
    job->spec->rate_bytes = rate_bytes;
    if (job->run)
        run_apply_rate(job->run);
}

struct job *jobs_next(struct jobs *jobs, const struct job *job)
{
    return job ? TAILQ_NEXT(job, link) : TAILQ_FIRST(&jobs->all);
}

struct job *jobs_find(struct jobs *jobs, int64_t id)
{
    struct job *job = TAILQ_FIRST(&jobs->all);
    while (job && job->id != id)
        job = TAILQ_NEXT(job, link);
    return job;
}

json_t *job_describe(const struct job *job)
{
    struct entry entry;
    entry_init(&entry, job->spec, job->run);
    entry.row.id = job->id;
    entry.row.state = state_names[job->state];
    entry.row.error = job->state == JOB_FAILED ? job->error.text : NULL;
    return entry_to_json(&entry, job->spec);
}

/* The loop does nothing but wait for this, so the database's thread may build the list. */
struct loading {
    struct state_task task;
    struct jobs *jobs;
    int64_t damaged[JOBS_MAX_UNFINISHED];
    size_t damaged_count;
    bool ended, failed;
    struct errmsg *errmsg;
};

static bool load_job(void *context, const struct copy_row *row)
{
    struct loading *loading = context;
    struct job_spec *spec;
    int error = job_spec_from_saved(row->job, &spec, NULL);
    if (error == -EINVAL && loading->damaged_count < COUNT_OF(loading->damaged))
        loading->damaged[loading->damaged_count++] = row->id;
    if (error < 0)
        return error == -EINVAL;
    struct job *job = job_new(loading->jobs, row->id, spec);
    if (!job)
        return false;
    job->state = job->goal = strcmp(row->state, "paused") == 0 ? JOB_PAUSED : JOB_RUNNING;
    job->holds_disks = spec->identified;
    return true;
}

static int load_jobs(struct state_task *task, sqlite3 *db)
{
    struct loading *loading = CONTAINER_OF(task, struct loading, task);
    int result = copies_list_unfinished(db, load_job, loading);
    for (size_t i = 0; result == SQLITE_OK && i < loading->damaged_count; i++)
        result = copies_fail_damaged(db, loading->damaged[i]);
    return result;
}

static void jobs_loaded(struct state_task *task, const struct errmsg *errmsg)
{
    struct loading *loading = CONTAINER_OF(task, struct loading, task);
    loading->ended = true;
    loading->failed = errmsg != NULL;
    if (errmsg)
        errmsg_set(loading->errmsg, 0, "cannot read the saved jobs: %s", errmsg->text);
    for (size_t i = 0; i < loading->damaged_count; i++)
        log_error("job %" PRId64 " has failed: the saved job is damaged", loading->damaged[i]);
}

/* Frees the jobs that have nothing in flight, and stops the others. */
static void stop_all(struct jobs *jobs)
{
    struct job *job;
    struct job *next;
    TAILQ_FOREACH_SAFE (job, &jobs->all, link, next) {
        if (job->run)
            run_stop(job->run);
        else if (timer_armed(&job->retry))
            save(job);
        else if (!job->saving)
            job_free(job);
    }
}

int jobs_open(struct services *services, struct jobs **out, struct errmsg *errmsg)
{
    struct jobs *jobs = calloc(1, sizeof(*jobs));
    if (!jobs)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    jobs->services = services;
    TAILQ_INIT(&jobs->all);

    struct loading loading = { .task = { .run = load_jobs, .done = jobs_loaded },
                               .jobs = jobs,
                               .errmsg = errmsg };
    state_submit(services->state, &loading.task);
    loop_run_until(services->loop, &loading.ended);
    if (loading.failed) {
        stop_all(jobs);
        free(jobs);
        return -EIO;
    }
    env_learn_state_files(jobs);
    *out = jobs;
    return 0;
}

void jobs_resume_saved(struct jobs *jobs)
{
    struct job *job;
    TAILQ_FOREACH (job, &jobs->all, link) {
        if (job->goal != JOB_RUNNING || job->run)
            continue;
        log_info("job %" PRId64 " goes on from byte %" PRIu64, job->id, job->spec->bytes_flushed);
        if (start_run(job, &job->error) < 0) {
            job->goal = JOB_FAILED;
            save(job);
        }
    }
}

void jobs_reconfigure(struct jobs *jobs)
{
    struct job *job;
    TAILQ_FOREACH (job, &jobs->all, link) {
        if (job->run)
            run_recheck(job->run);
    }
}

void jobs_close(struct jobs *jobs, void (*closed)(void *context), void *context)
{
    jobs->closed = closed;
    jobs->closed_context = context;
    stop_all(jobs);
    if (jobs->count == 0)
        loop_defer(jobs->services->loop, &jobs->closing, finish_closing);
}
