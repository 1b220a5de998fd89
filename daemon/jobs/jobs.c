/* The list of the daemon's jobs: loading it, adding to it, and closing it. */
#include "daemon/jobs/backup_job.h"
#include "daemon/jobs/job.h"
#include "daemon/server/server.h"
#include "daemon/state/copies/stop_file.h"
#include "daemon/state/history.h"
#include "transports/support/log.h"

#include <errno.h>
#include <inttypes.h>
#include <sqlite3.h>
#include <stdlib.h>
#include <string.h>

static int check_room(const struct jobs *jobs, bool in_batch, size_t more, struct errmsg *errmsg)
{
    size_t count = 0;
    const struct job *job;
    TAILQ_FOREACH (job, &jobs->all, link)
        count += (job->spec->batch != 0) == in_batch;
    if (in_batch && count + more > JOBS_MAX_IN_ALL_BATCHES)
        return errmsg_set(errmsg, -EBUSY,
                          "batches have %zu unfinished jobs already, and the limit is %d", count,
                          JOBS_MAX_IN_ALL_BATCHES);
    if (!in_batch && count + more > JOBS_MAX_UNFINISHED)
        return errmsg_set(errmsg, -EBUSY, "there are %d unfinished jobs, which is the limit",
                          JOBS_MAX_UNFINISHED);
    return 0;
}

/* A job of a batch is saved first, and starts when its turn comes. */
static struct job *add_job(struct jobs *jobs, int64_t id, struct job_spec *spec)
{
    struct job *job = job_new(jobs, id, spec);
    if (job && spec->batch) {
        job_save(job);
    } else if (job && job_start_run(job) < 0) {
        job_free(job);
        return NULL;
    }
    if (job && !spec->dry_run)
        log_info("job %" PRId64 " of %s %s %s", id, spec->requester,
                 spec->kind->only_reads ? "reads" : "writes to", job_spec_destination(spec)->name);
    return job;
}

int jobs_start(struct jobs *jobs, struct job_spec *spec, struct job_waiter *waiter,
               struct errmsg *errmsg)
{
    int64_t id = spec->dry_run ? 0 : history_take_id(jobs->services->history);
    spec->started_unix_ms = history_now_unix_ms();
    return jobs_revive(jobs, id, spec, waiter, errmsg);
}

int jobs_revive(struct jobs *jobs, int64_t id, struct job_spec *spec, struct job_waiter *waiter,
                struct errmsg *errmsg)
{
    if (check_room(jobs, spec->batch != 0, 1, errmsg) < 0) {
        job_spec_free(spec);
        return -EBUSY;
    }
    spec->released = spec->identified;
    struct job *job = add_job(jobs, id, spec);
    return job ? job_add_waiter(job, waiter) : errmsg_set(errmsg, -ENOMEM, "out of memory");
}

int jobs_start_batch(struct jobs *jobs, int64_t batch, struct job_spec **specs, size_t count,
                     struct job_waiter *waiter, struct errmsg *errmsg)
{
    int error = check_room(jobs, true, count, errmsg);
    struct job *job = NULL;
    for (size_t i = 0; i < count; i++) {
        if (error < 0) {
            job_spec_free(specs[i]);
            continue;
        }
        int64_t id = history_take_id(jobs->services->history);
        batch = batch ? batch : id;
        specs[i]->batch = batch;
        specs[i]->started_unix_ms = history_now_unix_ms();
        job = add_job(jobs, id, specs[i]);
        if (!job)
            error = errmsg_set(errmsg, -ENOMEM, "out of memory after %zu of the jobs", i);
    }
    return job ? job_add_waiter(job, waiter) : error;
}

struct job *jobs_next(struct jobs *jobs, const struct job *job)
{
    struct job *next = job ? TAILQ_NEXT(job, link) : TAILQ_FIRST(&jobs->all);
    while (next && next->spec->dry_run)
        next = TAILQ_NEXT(next, link);
    return next;
}

struct job *jobs_find(struct jobs *jobs, int64_t id)
{
    struct job *job = jobs_next(jobs, NULL);
    while (job && job->id != id)
        job = jobs_next(jobs, job);
    return job;
}

/* The loop does nothing but wait for this, so the database's thread may build the list. */
struct loading {
    struct jobs *jobs;
    sqlite3 *db;
    int result; /* of marking a job as damaged */
};

static void apply_stop(struct job *job)
{
    const struct job_stop *stop = stop_file_find(job->jobs->stop_file, job->id);
    if (!stop || stop->started_unix_ms != job->spec->started_unix_ms ||
        stop->saves < job->spec->saves || stop->state == JOB_DONE || stop->state > JOB_CANCELLED)
        return;
    job->state = job->goal = job->stopped = (enum job_state)stop->state;
    job->spec->saves = stop->saves;
    job->spec->released |= job->state == JOB_FAILED;
    errmsg_set(&job->error, 0, "it stopped while the state database could not be written");
}

static bool load_job(void *context, const struct copy_row *row)
{
    struct loading *loading = context;
    struct job_spec *spec;
    int error = job_store_load(loading->db, row, &spec);
    if (error == -EINVAL) {
        log_error("job %" PRId64 " has failed: the saved job is damaged", row->id);
        loading->result = copies_fail_damaged(loading->db, row->id);
    }
    if (error < 0)
        return error == -EINVAL && loading->result == SQLITE_OK;
    struct job *job = job_new(loading->jobs, row->id, spec);
    if (!job)
        return false;
    job->has_row = true;
    job->state = job->goal = strcmp(row->state, "paused") == 0 ? JOB_PAUSED : JOB_RUNNING;
    apply_stop(job);
    /* A write that it could not save may have been its first. */
    if (spec->disturbed || (job->stopped == JOB_PAUSED && spec->kind->watches_writes))
        other_writes_assume_any(spec);
    return !spec->identified || spec->released || job_watch_writes(job) == 0;
}

static int load(struct jobs *jobs, struct errmsg *errmsg)
{
    struct loading loading = { jobs, state_borrow(jobs->services->state), SQLITE_OK };
    int result = copies_list_unfinished(loading.db, load_job, &loading);
    if (state_check(jobs->services->state, loading.result ? loading.result : result, errmsg) < 0)
        return errmsg_set(errmsg, -EIO, "cannot read the saved jobs: %s", errmsg->text);
    return 0;
}

static void recheck(struct deferred *rechecking)
{
    struct job *job;
    TAILQ_FOREACH (job, &CONTAINER_OF(rechecking, struct jobs, rechecking)->all, link) {
        if (job->run)
            run_recheck(job->run);
    }
}

static void unit_changed(void *context)
{
    struct jobs *jobs = context;
    loop_defer(jobs->services->loop, &jobs->rechecking, recheck);
}

void jobs_reconfigure(struct jobs *jobs)
{
    recheck(&jobs->rechecking);
}

int jobs_open(struct services *services, struct jobs **out, struct errmsg *errmsg)
{
    struct jobs *jobs = calloc(1, sizeof(*jobs));
    if (!jobs)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    jobs->services = services;
    jobs->stop_file = stop_file_open(services->loop, services->config->state_path);
    TAILQ_INIT(&jobs->all);
    int error = load(jobs, errmsg);
    if (error < 0) {
        struct job *job, *next;
        TAILQ_FOREACH_SAFE (job, &jobs->all, link, next)
            job_free(job);
        stop_file_close(jobs->stop_file);
        free(jobs);
        return error;
    }
    env_learn_state_files(jobs);
    server_listen(services->server, unit_changed, jobs);
    *out = jobs;
    return 0;
}

void jobs_resume_saved(struct jobs *jobs)
{
    struct job *job;
    TAILQ_FOREACH (job, &jobs->all, link) {
        if (job->stopped != JOB_RUNNING)
            job_save(job);
        else if (job->goal == JOB_RUNNING && !job->run && job->spec->identified)
            log_info("job %" PRId64 " goes on, with %s done", job->id,
                     text_size(job_spec_bytes_flushed(job->spec)).text);
    }
    backups_tidy(jobs->services);
    jobs->may_start = true;
    jobs_schedule(jobs);
}

void jobs_stop(struct jobs *jobs)
{
    struct job *job;
    jobs->may_start = false;
    server_listen(jobs->services->server, NULL, NULL);
    deferred_cancel(&jobs->rechecking);
    TAILQ_FOREACH (job, &jobs->all, link) {
        if (job->run)
            run_stop(job->run);
    }
}

void jobs_close(struct jobs *jobs, void (*closed)(void *context), void *context)
{
    struct job *job, *next;
    jobs->closed = closed;
    jobs->closed_context = context;
    TAILQ_FOREACH_SAFE (job, &jobs->all, link, next) {
        bool is_behind = job->spec->disturbed || job->unsaved.text[0];
        other_writes_stop(job->other_writes);
        job->other_writes = NULL;
        job->spec->disturbed = false;
        if (is_behind)
            job_save(job);
        else if (!job->run && !job->saving)
            job_free(job);
    }
    jobs_schedule(jobs);
}
