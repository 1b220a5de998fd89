/* From the command line of copy, rebuild or compare to a job's spec. */
#pragma once

#include "daemon/cli/options.h"
#include "daemon/jobs/job_spec.h"

/* The names are as they were typed. The caller frees *@out, also after an error. Returns 0,
 * -ENOMEM, or as name_job_disk(). */
int spec_from_options(const struct options *options, const char *source, const char *destination,
                      struct job_spec **out, struct errmsg *errmsg);
