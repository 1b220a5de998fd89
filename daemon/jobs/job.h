/* Private to this folder: a job in the daemon, and the daemon as its job_env. */
#pragma once

#include "daemon/jobs/job_store.h"
#include "daemon/jobs/jobs.h"
#include "daemon/jobs/other_writes.h"

struct job {
    TAILQ_ENTRY(job) link;
    struct jobs *jobs;
    int64_t id; /* 0 for a dry run */
    struct job_spec *spec;
    struct job_env env;
    struct run *run;
    struct other_writes *other_writes;
    enum job_state state; /* as shown; it becomes @goal once a restart would keep that */
    enum job_state goal;
    struct errmsg error; /* why it failed, or while it runs, the outage last logged */
    TAILQ_HEAD(, job_waiter) waiters;

    bool has_row;
    bool saving, save_again, run_awaits_save;
    struct errmsg unsaved;  /* why the last save failed; empty if it did not */
    enum job_state stopped; /* what the stop file says of it; JOB_RUNNING for nothing */
    struct timer retry;
};

struct jobs {
    struct services *services;
    TAILQ_HEAD(, job) all;
    struct stop_file *stop_file;
    struct identity state_files[4]; /* the database's, which no job may touch */
    struct deferred scheduling, rechecking;
    bool may_start; /* from jobs_resume_saved() to jobs_stop() */

    void (*closed)(void *context);
    void *closed_context;
};

/* Whether other jobs must keep off its disks. */
static inline bool job_locks_disks(const struct job *job)
{
    const struct job_spec *spec = job->spec;
    return spec->identified && !spec->released && !spec->dry_run && !spec->kind->only_reads &&
           !job_state_is_end(job->state);
}

/* daemon_env.c */

/* Blocks briefly, so it is for start-up. */
void env_learn_state_files(struct jobs *jobs);
/* All but @accepted. */
struct job_env env_for_job(struct job *job);

/* job.c */

/* Takes over @spec, even if it returns NULL. The job is running, but has no run yet. */
struct job *job_new(struct jobs *jobs, int64_t id, struct job_spec *spec);
void job_free(struct job *job);
/* These two return 0 or -ENOMEM. */
int job_start_run(struct job *job);
int job_watch_writes(struct job *job);
/* Saves it, then shows its goal, answers its waiters, and frees it if it has ended. */
void job_save(struct job *job);
/* Makes it done, whether it is running or paused. */
void job_finish(struct job *job);
int job_add_waiter(struct job *job, struct job_waiter *waiter);
/* Soon starts the jobs that may start, shares out the batches' rates, or finishes closing. */
void jobs_schedule(struct jobs *jobs);
