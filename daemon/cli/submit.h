/* Hands a job to whoever the command line says: the daemon, this process, or the managers of --via.
 * A function here that returns an exit status has reported any failure. */
#pragma once

#include "daemon/cli/control_socket.h"
#include "daemon/jobs/job_spec.h"

/* Starts the job and, without --detach, follows it to its end. */
int submit_job(const struct options *options, struct job_spec *spec);
/* Makes a dry run of it. With EXIT_DONE, *@out is the ended job, whose state has the answer. */
int check_job(const struct options *options, const struct job_spec *spec, json_t **out);
/* Notes what this process sees at each path, for the daemon to hold against what it sees. */
void describe_paths(struct job_spec *spec);
/* Adds to @request who is asking. Takes it over. */
json_t *request_with_user(json_t *request);
