/* What a kind of job gives to the life cycle that all kinds share. job_json.c has the table.
 *
 * A kind is a chain of steps. The run calls a step when nothing is in flight and all progress is
 * saved. A step names the next one with run_pass() or run_await(), or it calls run_finish() or
 * run_fail(). If it does none of these the job stands by, still running, until the kind does.
 *
 * A pause, an outage or a failure ends the attempt between two steps. The next attempt begins again
 * at @prepare with a zeroed state, so whatever must last is in the spec. */
#pragma once

#include "daemon/jobs/job_spec.h"

struct job;
struct run;

struct job_kind {
    const char *name;
    size_t max_sources;
    bool only_reads;     /* the destination is a second source, and no disk is locked */
    bool watches_writes; /* the daemon notes in the spec's sets what others write */
    bool can_salvage;
    size_t state_bytes; /* of run->state */

    /* Optional. A step before the disks are opened; opening them is the next one. */
    void (*prepare)(struct run *run);
    /* Optional. More reasons to refuse, once the sources are open and before a file is created. It
     * may be asked several times, and also in a dry run. Returns 0 or a negative errno. */
    int (*check)(struct run *run, struct errmsg *errmsg);
    /* Optional. A dry run has this instead of @start, and its destination may have no device. */
    void (*foresee)(struct run *run);
    /* The first step with the disks open and the job saved. */
    void (*start)(struct run *run);
    /* Optional. Called at a checkpoint, after the flush and before the spec is saved. Returns true
     * if it has begun to save something of its own, and will call run_kind_saved(). */
    bool (*save)(struct run *run);
    /* Optional. The attempt is over, and its disks, if it had any, are about to be closed. */
    void (*close)(struct run *run);

    /* Optional, for a job in the daemon whose work goes on without a run. The first is asked before
     * the job is cancelled, and may refuse. The second gives members that override its entry's. */
    int (*cancel)(struct job *job, struct errmsg *errmsg);
    json_t *(*describe)(const struct job *job);
    /* Optional. A job in the daemon is shown to be done, failed or cancelled. */
    void (*ended)(struct job *job);
};

extern const struct job_kind copy_kind, rebuild_kind, compare_kind, move_kind, backup_kind;
