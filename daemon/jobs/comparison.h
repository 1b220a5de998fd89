/* Reads both sides of what is in one of a job's sets, and takes it off that set: for `compare`, and
 * for verifying a copy. What somebody writes meanwhile is read again, a few times at most. */
#pragma once

#include "daemon/jobs/run.h"

/* Zero it, then fill in the request. */
struct comparison {
    /* Hears of each difference, in rising order, as its range leaves the set. */
    void (*differs)(struct run *run, struct extent range);
    job_step_fn *next;

    bool found;                  /* there is a difference; set it if an earlier attempt found one */
    struct extent_set *reported; /* by the engine, ahead of the ranges that it has finished */
    unsigned rounds;
};

/* The set: JOB_SET_PENDING for a kind that only reads, and otherwise JOB_SET_UNVERIFIED. */
struct extent_set *comparison_set(const struct job_spec *spec);
void comparison_start(struct run *run, struct comparison *comparison);
void comparison_done(struct comparison *comparison);
/* Names in the job's warnings what others have written to its disks. */
void warn_of_other_writes(struct job_spec *spec);
