/* Waiting for jobs in the daemon. A restart of the daemon is sat out, as the jobs sit it out, and
 * SIGINT leaves them running. */
#pragma once

#include "daemon/cli/control_socket.h"

/* The operands, as an array of job IDs. Reports one that is none, and sets *@status. */
json_t *read_job_ids(const struct options *options, int *status);

/* @jobs is an array of objects with an "id", each of which is kept up to date until all have ended.
 * Returns EXIT_DONE then, however they ended; otherwise it reports why it has given up. */
int follow_jobs(const struct options *options, json_t *jobs);

/* Shows the progress of all of @jobs together. */
void progress_show_jobs(const struct options *options, const json_t *jobs);
/* Prints the table of how they ended, and returns the exit status. */
int report_endings(const struct options *options, const json_t *jobs);
