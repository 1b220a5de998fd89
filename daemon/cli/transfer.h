/* The ways in which xcopyctl runs a copy without the daemon's jobs. Each returns the exit status,
 * and has reported how it went. Given @out, it reports only what keeps the job from starting, and
 * otherwise returns EXIT_DONE with the ended job there. */
#pragma once

#include "daemon/cli/output.h"
#include "daemon/jobs/job_spec.h"

int run_standalone(const struct options *options, struct job_spec *spec, json_t **out);
int run_via(const struct options *options, struct job_spec *spec, json_t **out);
/* Runs @parallel of @specs at a time, under the one --rate. @jobs has an object for each, which is
 * kept up to date. Returns EXIT_DONE when all have ended, however they did. */
int run_standalone_queue(const struct options *options, struct job_spec *const *specs,
                         size_t parallel, json_t *jobs);
