/* Waiting for jobs in the daemon. A restart of the daemon is sat out, as the jobs sit it out, and
 * SIGINT leaves them running. */
#pragma once

#include "daemon/cli/control_socket.h"

/* @jobs is an array of objects with an "id", each of which is kept up to date until all have ended.
 * Returns EXIT_DONE then, however they ended; otherwise it reports why it has given up. */
int follow_jobs(const struct control_socket *control, json_t *jobs);
/* The same for one, and then report_ending(). */
int follow_job(const struct control_socket *control, json_t *job);

/* Shows the progress of all of @jobs together. */
void progress_show_jobs(const struct options *options, const json_t *jobs);
/* Prints the table of how they ended, and returns the exit status. */
int report_endings(const struct options *options, const json_t *jobs);
