/* The steps of a copy with --salvage. It copies all that is pending and passes over what fails.
 * Then it reads the failed areas in smaller pieces, then block by block, and last retries the bad
 * blocks.
 *
 * The map file says what is left to do. Each attempt reads it anew, since ddrescue may have gone on
 * with it, and each checkpoint replaces it after the flush. Its addresses are those of the (first)
 * source, and what it says outside the job's range is kept. */
#pragma once

#include "daemon/jobs/run.h"

struct salvage;

/* For a kind's @prepare: begins to read the map. If it returns NULL, the run has been failed. */
struct salvage *salvage_prepare(struct run *run);
/* For its @check. */
int salvage_check(struct salvage *salvage, struct errmsg *errmsg);
/* Makes the job's pending set what the map says. */
void salvage_apply_map(struct salvage *salvage);
/* Afterwards, what is still pending cannot be read. @pass is the one that a plain copy would run.
 */
void salvage_copy(struct salvage *salvage, const struct pass *pass);
/* Puts the bad blocks in the job's result and warnings. */
void salvage_report(const struct salvage *salvage);
/* For its @save; run_kind_saved() follows. */
void salvage_save(struct salvage *salvage);
/* Accepts NULL. */
void salvage_free(struct salvage *salvage);
