/* The operators' jobs: they are kept in the database, and outlive the daemon. job.c has their life
 * cycle, and job_kind.h says how a kind of job plugs into it. */
#pragma once

#include "daemon/jobs/job_spec.h"
#include "daemon/services.h"

struct jobs;

/* Loads the unfinished jobs, and starts none. For start-up only: it blocks. Returns 0 or a negative
 * errno. */
int jobs_open(struct services *services, struct jobs **out, struct errmsg *errmsg);
/* Goes on with the jobs that were running. Call it once the server is configured. */
void jobs_resume_saved(struct jobs *jobs);
/* Call it after each reload: stops the jobs whose LUNs are gone or have become read-only. */
void jobs_reconfigure(struct jobs *jobs);
/* Begins to stop every job at a checkpoint. Close the control socket before this. */
void jobs_stop(struct jobs *jobs);
/* Follows jobs_stop(), once the server is closed and no host can write. Saves the jobs, frees
 * @jobs, and calls @closed, later. Close the history and the state after it. */
void jobs_close(struct jobs *jobs, void (*closed)(void *context), void *context);

#define JOBS_MAX_UNFINISHED 256 /* not counting those of batches */
#define JOBS_MAX_IN_BATCH 1000
#define JOBS_MAX_IN_ALL_BATCHES 2000
#define JOBS_MAX_PARALLEL 64

struct job;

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

/* These three take over the specs. A dry run gets no ID, and is answered when it has ended. */
int jobs_start(struct jobs *jobs, struct job_spec *spec, struct job_waiter *waiter,
               struct errmsg *errmsg);
/* Resumes a failed job, as job_store_load() has read it. */
int jobs_revive(struct jobs *jobs, int64_t id, struct job_spec *spec, struct job_waiter *waiter,
                struct errmsg *errmsg);
/* Adds at least one job to @batch, or with 0 to a new one. They get consecutive IDs, and @waiter is
 * answered with the last, once they are saved. */
int jobs_start_batch(struct jobs *jobs, int64_t batch, struct job_spec **specs, size_t count,
                     struct job_waiter *waiter, struct errmsg *errmsg);
/* Resumes, pauses or cancels it, by its @goal. */
int job_steer(struct job *job, enum job_state goal, struct job_waiter *waiter,
              struct errmsg *errmsg);
/* Asks for nothing, and is answered when the job next gets under way or stops. */
int job_watch(struct job *job, struct job_waiter *waiter);

/* Takes effect at once, and is saved in the background. A batch has one rate. */
void job_set_rate(struct job *job, uint64_t rate_bytes);

/* Only jobs that are unfinished, or whose end is not saved yet, are in memory. */
struct job *jobs_find(struct jobs *jobs, int64_t id);
/* Pass NULL for the first; NULL comes back after the last. */
struct job *jobs_next(struct jobs *jobs, const struct job *job);
int64_t job_id(const struct job *job);
const struct job_spec *job_spec_of(const struct job *job);
json_t *job_describe(const struct job *job);

/* The find_lun() of a lookup_request that an operator makes. */
int jobs_find_lun(const struct services *services, const struct locator *locator,
                  const struct device *found, struct device **out, struct errmsg *errmsg);
