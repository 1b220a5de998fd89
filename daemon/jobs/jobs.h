/* The operators' jobs: copies and rebuilds that are kept in the database and outlive the daemon. */
#pragma once

#include "daemon/services.h"
#include "transports/support/text.h"

struct jobs;

/* Loads the unfinished jobs, and starts none. For start-up only: it runs the loop until the
 * database has answered. Returns 0 or a negative errno. */
int jobs_open(struct services *services, struct jobs **out, struct errmsg *errmsg);
/* Goes on with the jobs that were running. Call it once the server is configured. */
void jobs_resume_saved(struct jobs *jobs);
/* Call it after each reload: stops the jobs whose LUNs are gone or have become read-only. */
void jobs_reconfigure(struct jobs *jobs);
/* Stops and checkpoints every job, frees @jobs, and calls @closed, later. Close the control socket
 * before this, and the server, the history and the state after it. */
void jobs_close(struct jobs *jobs, void (*closed)(void *context), void *context);

#define JOBS_MAX_UNFINISHED 256

struct job;
struct json_t;
struct job_spec;

/* Waits for the answer to one of the requests below. Zero it, then set @answered. */
struct job_waiter {
    /* Runs at most once, later. @job is valid during the call. */
    void (*answered)(struct job_waiter *waiter, const struct job *job, const struct errmsg *errmsg);
    TAILQ_ENTRY(job_waiter) link;
    struct job *job;
};

/* Harmless on a waiter that is not waiting. The request goes on. */
void job_waiter_cancel(struct job_waiter *waiter);

/* After a return of 0 from these, @waiter is answered: when the job has passed its checks and is
 * saved, or for a pause or a cancel, when it has stopped and that is saved. They return -EALREADY
 * if there is nothing to do, and otherwise a negative errno with a @errmsg. */

/* Takes over @spec. */
int jobs_start(struct jobs *jobs, struct job_spec *spec, struct job_waiter *waiter,
               struct errmsg *errmsg);
/* Resumes a failed job, from its row in the history. */
int jobs_revive(struct jobs *jobs, int64_t id, const char *saved, struct job_waiter *waiter,
                struct errmsg *errmsg);
int job_resume(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg);
int job_pause(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg);
int job_cancel(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg);
/* Asks for nothing, and is answered when the job next gets under way or stops. */
int job_watch(struct job *job, struct job_waiter *waiter);

/* Takes effect at once, and is saved with the next checkpoint. */
void job_set_rate(struct job *job, uint64_t rate_bytes);

/* Only jobs that are unfinished, or whose end is not saved yet, are in memory. */
struct job *jobs_find(struct jobs *jobs, int64_t id);
/* Pass NULL for the first; NULL comes back after the last. */
struct job *jobs_next(struct jobs *jobs, const struct job *job);
struct json_t *job_describe(const struct job *job);
