/* The operators' jobs: copies and rebuilds that are kept in the database and outlive the daemon. */
#pragma once

#include "daemon/services.h"
#include "transports/support/text.h"

struct jobs;

/* Loads the unfinished jobs, and starts none. For start-up only: it runs the loop until the
 * database has answered. Returns 0 or a negative errno. */
int jobs_open(struct services *services, struct jobs **out, struct problem *problem);
/* Goes on with the jobs that were running. Call it once the server is configured. */
void jobs_resume_saved(struct jobs *jobs);
/* Call it after each reload: stops the jobs whose LUNs are gone or have become read-only. */
void jobs_reconfigure(struct jobs *jobs);
/* Stops and checkpoints every job, frees @jobs, and calls @closed, later. Close the control socket
 * before this, and the server, the history and the state after it. */
void jobs_close(struct jobs *jobs, void (*closed)(void *context), void *context);
