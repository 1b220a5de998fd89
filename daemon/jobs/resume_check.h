/* Before a copy goes on: whether the destination still holds what was copied. Designators do not
 * tell every two disks apart, and any program may have written either disk meanwhile.
 *
 * A small finished part is compared whole, and a large one by samples from all over it. Zeros match
 * on any blank disk, so the samples get denser until some of them hold data. */
#pragma once

#include "daemon/jobs/run.h"

/* Zero it, then fill in the request. */
struct resume_check {
    bool spares_source; /* it is failing: read few samples, and pass over those that fail */
    const struct extent_set *left_out; /* optional: what the job is not to copy */
    job_step_fn *next;

    /* For @next. What others are known to have written does not count as different. */
    uint64_t bytes_different, first_different; /* from the start of the job's range */
    uint64_t bytes_equal_data;                 /* equal, and not zeros */

    unsigned round;
    bool is_sampled;
};

void resume_check_start(struct run *run, struct resume_check *check);
