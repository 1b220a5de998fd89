/* Carries out a plan from its checkpoint: open and check, copy with checkpoints, flush, verify. */
#pragma once

#include "daemon/jobs/disks.h"

struct run;

enum run_phase {
    PHASE_CHECKING,
    PHASE_COPYING,
    PHASE_VERIFYING,
    PHASE_WAITING /* for a disk that cannot be reached */
};

enum run_ending {
    RUN_DONE,
    RUN_STOPPED,
    RUN_FAILED
};

/* Each is called from the loop, with the site's context. All but @ended are optional. */
struct run_events {
    /* Store the plan durably, then call run_saved(), later. A run that is stored also waits out an
     * outage, for as long as it takes. */
    void (*save)(void *context);
    /* The checks are passed, or the run has begun to wait. */
    void (*under_way)(void *context);
    void (*worked)(void *context, const struct copy_progress *progress);
    /* No request is left, and the disks are closed. The run is freed already. */
    void (*ended)(void *context, enum run_ending ending, const struct errmsg *errmsg);
};

struct run_status {
    enum run_phase phase;
    uint64_t bytes_copied, bytes_verified;
    uint64_t copying_us;
    char method[64];
    const char *outage; /* why it waits; NULL if it does not */
};

/* All three are borrowed until @events->ended, which runs once, later. NULL when out of memory. */
struct run *run_start(const struct job_env *env, struct job_spec *spec,
                      const struct run_events *events);
void run_saved(struct run *run, const struct errmsg *errmsg);
/* Stops writing, takes a last checkpoint, and ends. */
void run_stop(struct run *run);
/* Puts a change of the plan's rate into effect. */
void run_apply_rate(struct run *run);
/* Asks the site's admit() now, and fails the run if it refuses. */
void run_recheck(struct run *run);

/* @run is NULL for a plan that is not running. */
struct run_status run_status(const struct job_spec *spec, const struct run *run);
