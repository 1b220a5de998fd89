/* A job in JSON: as a client asks for it, as the database keeps it, and as it is shown. */
#pragma once

#include "daemon/jobs/run.h"

/* All of the spec but its sets. */
json_t *job_spec_to_json(const struct job_spec *spec);
/* Reads what is asked, and ignores any word of progress. Returns 0, -EINVAL or -ENOMEM. */
int job_spec_from_request(const json_t *json, struct job_spec **out, struct errmsg *errmsg);
/* Reads what job_spec_to_json() wrote, in any format of the database. The same returns. The sets
 * have the right sizes, but are as if the job had worked from the start, as those of format 1 did.
 */
int job_spec_from_saved(const char *text, struct job_spec **out, struct errmsg *errmsg);

/* A job as a row of the history. It points into itself and the spec, so it is not copied. */
struct job_row {
    struct copy_row row;
    struct run_status status;
    char sources[1024];
};

/* Leaves the ID at 0. @run and @error may be NULL. */
void job_row_init(struct job_row *row, const struct job_spec *spec, const struct run *run,
                  enum job_state state, const char *error);
json_t *job_row_to_json(const struct job_row *row, const struct job_spec *spec);
/* The same for any row of the database, also that of a host's command. */
json_t *stored_row_to_json(const struct copy_row *row);
