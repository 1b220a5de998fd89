/* From the command line to a job's spec. */
#pragma once

#include "daemon/cli/options.h"
#include "daemon/jobs/job_spec.h"

/* The names are as they were typed. The caller frees *@out, also after an error. Returns 0,
 * -ENOMEM, -EINVAL, or -ENODEV for a slip that device_name_check_slip() has caught. */
int spec_from_options(const struct options *options, const struct job_kind *kind,
                      const char *source, const char *destination, struct job_spec **out,
                      struct errmsg *errmsg);
