/* A copy between a disk and a pipe, made in this process.
 *
 * The data goes through a ring of four buffers. On the disk's side the engine works on several at
 * once; on the pipe's side one thread takes them in order. There is no checkpoint and no second
 * attempt, since a pipe cannot be rewound. */
#pragma once

#include "daemon/cli/output.h"
#include "daemon/jobs/job_spec.h"

/* The one of @spec's two disks that is the stream keeps the name that was typed. Returns the exit
 * status, and has reported how it went: on standard error, if the data goes to standard output. */
int run_stream(const struct options *options, struct job_spec *spec, bool writes_stream);
