/* Notes in a job's sets what hosts and other jobs write to its disks through the daemon. It goes by
 * the disks' identities and keeps none open, so it also serves a job that is paused or waiting.
 *
 * The sets are saved only with checkpoints. So the first write waits, for a second at most, until
 * spec->disturbed is saved, and a job that is loaded with that flag compares what it has copied. */
#pragma once

#include "daemon/jobs/job_spec.h"

struct other_writes;

/* @spec is identified. @save asks for it to be saved. NULL when out of memory. */
struct other_writes *other_writes_watch(struct loop *loop, struct job_spec *spec,
                                        void (*save)(void *context), void *context);
/* The latest save has ended, well or not. Both accept NULL. */
void other_writes_saved(struct other_writes *writes);
void other_writes_stop(struct other_writes *writes);

/* For a job whose disks may have been written unseen: it is to compare all that it has done. */
void other_writes_assume_any(struct job_spec *spec);
