/* Private to this folder: a job in the daemon, and the daemon as the site where it runs. */
#pragma once

#include "daemon/jobs/history_row.h"
#include "daemon/jobs/jobs.h"
#include "daemon/state/state.h"

enum job_state {
    JOB_RUNNING,
    JOB_PAUSED,
    JOB_DONE,
    JOB_FAILED,
    JOB_CANCELLED
};

struct job {
    TAILQ_ENTRY(job) link;
    struct jobs *jobs;
    int64_t id;
    struct job_spec *spec;
    struct job_env env;
    struct run *run;
    enum job_state state; /* as shown; it becomes @goal once that is saved */
    enum job_state goal;
    bool holds_disks;    /* it was admitted, so later jobs must keep off them */
    struct errmsg error; /* why it failed, or while it runs, the outage last logged */
    TAILQ_HEAD(, job_waiter) waiters;

    bool saving;
    struct state_task task;
    struct entry saved;
    char *saved_spec;
    struct timer retry;
};

struct jobs {
    struct services *services;
    TAILQ_HEAD(, job) all;
    size_t count;
    struct identity state_files[3]; /* the database's, which no job may touch */

    void (*closed)(void *context);
    void *closed_context;
    struct deferred closing;
};

/* Blocks briefly, so it is for start-up. */
void env_learn_state_files(struct jobs *jobs);
struct job_env env_for_job(struct job *job);
