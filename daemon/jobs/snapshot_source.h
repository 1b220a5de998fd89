/* What the jobs that read a snapshot share. */
#pragma once

#include "daemon/jobs/run.h"
#include "daemon/luns/snapshot.h"
#include "transports/device/tell_apart.h"

/* The frozen snapshot that is the job's first source, or NULL. */
struct snapshot *source_snapshot(const struct run *run);

/* For --since: checks the request and, unless @out is NULL, adds to it what has changed. Returns 0
 * or -EINVAL. */
int changes_since(struct run *run, struct extent_set *out, struct errmsg *errmsg);

/* Reads the destination and the snapshot's LUN until they differ, if it is unknown whether they are
 * one disk. Until then, what is written to the one counts as a change to the other. Zero it, then
 * fill in the request. */
struct destination_check {
    struct run *run;
    job_step_fn *next;

    struct tell_apart search;
};

void destination_check_start(struct destination_check *check);
/* Whether they are one, or that is still unknown. Then write only what differs: any other write
 * would fill the snapshot's store, and a restore could lose its own source half-way. */
bool destination_may_be_lun(const struct run *run);
