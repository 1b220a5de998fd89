/* What stands between a command line and a job that writes: a look at its disks, the warnings that
 * follow from it, the question before something is overwritten, and --dry-run.
 *
 * Nothing is asked without a terminal, and a look that fails refuses no job, except under
 * --no-clobber. The job makes its own checks in any case. */
#pragma once

#include "daemon/cli/inspector.h"
#include "daemon/jobs/job_spec.h"

/* All of that, and then submit_job(). Returns the exit status, and has reported how it went. The
 * command's row needs the options dry-run, yes and no-clobber. */
int run_guarded(const struct options *options, struct job_spec *spec);
/* The same up to the start. Returns EXIT_DONE if the job may go ahead. A source that is a pipe is
 * left alone. */
int guard_job(const struct options *options, struct job_spec *spec);

/* The parts, for a batch. */

/* A job's disks, as disk_probe() gives them. */
struct preview {
    json_t *sources;      /* an array of those that were seen */
    json_t *destination;  /* NULL if it was not seen, or is a new file */
    struct errmsg unseen; /* why it is unknown what the destination holds; empty if it is known */
};

/* Also adds the warnings about its layout to @spec. Returns EXIT_DONE, also if the disks were
 * not seen, or reports a signal or wrong usage. Call preview_done() in any case. */
int preview_take(struct preview *preview, const struct options *options, struct job_spec *spec);
void preview_done(struct preview *preview);
/* Says what the job would overwrite, or that this is unknown. Returns false if there is nothing. */
bool preview_finds_loss(const struct preview *preview, const struct job_spec *spec,
                        struct errmsg *out);

/* Whether the user is to be asked, going by the options and the terminal. */
bool should_ask(const struct options *options);
bool user_agrees(const char *question);
void warn_of_loss(const struct preview *preview, struct job_spec *spec);
/* For a source that is one of image_format_of()'s. */
void warn_of_format(struct job_spec *spec, const char *format);
/* Warns if the destination of raw data is named like an image, such as vm.qcow2. */
void warn_of_suffix(struct job_spec *spec);
/* For a partition @table that is copied to a disk with blocks of @block_len bytes. */
void warn_of_block_size(struct job_spec *spec, const char *table, uint64_t table_block_len,
                        uint64_t block_len);
