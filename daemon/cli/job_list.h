/* Jobs as people read them: the `jobs` command, and the results of several jobs. */
#pragma once

#include "daemon/cli/control_socket.h"

/* Prints the unfinished jobs and the end of the history. Returns the exit status. */
int list_jobs(const struct options *options);
/* All that there is to say of one. */
void print_job(const json_t *job);
/* A line for each, with its "row" and "id" if the first has them. */
void print_results(const json_t *jobs);
/* For print_table(): its error and its warnings. */
void print_job_notes(const json_t *job);
