/* Carries out a job from where its spec says that it is, in the daemon or in --standalone. It opens
 * the disks, calls the steps of the job's kind, takes checkpoints and waits out outages. */
#pragma once

#include "daemon/jobs/disks.h"
#include "daemon/jobs/job_kind.h"

/* The part that a kind may use. */
struct run {
    const struct job_env *env;
    struct job_spec *spec;
    struct disks *disks;         /* of this attempt */
    void *state;                 /* the kind's own, for this attempt */
    struct extent_set *scratch;  /* for a step to work out the extents of its pass in */
    void *step_state;            /* the state of the steps in hand, such as a struct comparison */
    unsigned fruitless_attempts; /* how many in a row were cut short before a checkpoint */
};

/* For the owner of a run. */

/* Each is called from the loop, with the context of the job_env. All but @ended are optional. */
struct run_events {
    /* Store the spec durably, then call run_saved(), later. A run that is stored also waits out an
     * outage, for as long as it takes. */
    void (*save)(void *context);
    /* The checks are passed, or the run has begun to wait. */
    void (*under_way)(void *context);
    void (*worked)(void *context, const struct copy_progress *progress);
    /* No request is left, and the disks are closed. The run is freed already. @state is JOB_DONE,
     * JOB_FAILED, or after run_stop(), JOB_PAUSED. */
    void (*ended)(void *context, enum job_state state, const struct errmsg *errmsg);
};

struct run_status {
    const char *phase;   /* "checking", "waiting", or the kind's word */
    uint64_t bytes_done; /* flushed or not */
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
/* It begins with the rate of the spec. */
void run_set_rate(struct run *run, uint64_t rate_bytes);
/* Asks the job_env's admit() again, and fails the run if it refuses. */
void run_recheck(struct run *run);
/* @run is NULL for a job that is not running. */
struct run_status run_status(const struct job_spec *spec, const struct run *run);

/* For its kind. Each of these is safe from any callback. */

typedef void job_step_fn(struct run *run);

/* One transfer of the engine over the job's range. What a pass that writes has done is taken off
 * JOB_SET_PENDING at each checkpoint, once it is flushed. */
struct pass {
    /* As shown. NULL for a check before the job is under way, which the rate does not limit. */
    const char *phase;
    enum transfer_mode mode;
    /* These are as in struct transfer and struct copy_options. */
    const struct extent_set *extents;
    bool skips_holes, skips_unreadable;
    uint32_t max_chunk_bytes;
    unsigned max_chunks;
    void (*report)(struct run *run, enum range_status status, struct extent range);

    job_step_fn *next;
};

void run_pass(struct run *run, const struct pass *pass);
/* Of the last pass. One in the mode TRANSFER_COMPARE has done the bytes before the difference. */
const struct copy_progress *run_pass_progress(const struct run *run);
/* The kind has work of its own in flight. The attempt does not end until run_proceed(), after
 * which @next follows. From @prepare, give NULL. */
void run_await(struct run *run);
void run_proceed(struct run *run, job_step_fn *next);
/* Shows @phase, a literal, and answers whoever waits for the job to get under way. */
void run_set_phase(struct run *run, const char *phase);
/* Has the spec saved before the next step, or soon if a pass is running. */
void run_note_change(struct run *run);
/* @errmsg is NULL on success. */
void run_kind_saved(struct run *run, const struct errmsg *errmsg);
/* Ends the attempt as an outage does. */
void run_wait_out(struct run *run, const struct errmsg *errmsg);
void run_finish(struct run *run);
PRINTF_LIKE(2) void run_fail(struct run *run, const char *format, ...);
