/* The two ways in which xcopyctl runs a copy without the daemon's jobs. Each returns the exit
 * status, and has reported how it went. */
#pragma once

#include "daemon/cli/output.h"
#include "daemon/jobs/job_spec.h"

int run_standalone(const struct options *options, struct job_spec *spec);
int run_via(const struct options *options, struct job_spec *spec);
