/* The job of a move. It checks the new disk and begins the move, which the LUN then owns (see
 * daemon/luns/move.h). From there on the job stands by: it lets the move copy while it is running,
 * shows how far that is, and is done when the move is committed. */
#pragma once

#include "daemon/jobs/jobs.h"
#include "daemon/luns/switchover.h"

/* Takes up the moves of the unfinished jobs. For start-up only, before the server is configured: it
 * runs the loop. Returns 0 or -ENOMEM. */
int jobs_restore_moves(struct jobs *jobs);

/* switchover_start() for the jobs with @ids, with the same returns. The jobs of a commit end soon
 * after @done. */
int jobs_switch(struct jobs *jobs, enum switchover_action action, const int64_t *ids, size_t count,
                state_saved_fn *done, void *context, struct errmsg *errmsg);
