/* A job in the database: its row in the history, and the pages of its sets. */
#pragma once

#include "daemon/jobs/job_json.h"
#include "daemon/state/state.h"

/* Takes the job as it is now, and commits that durably. Of the sets, it writes only what has
 * changed since the last save, so a job has one save in flight at a time. @spec is borrowed until
 * @saved, which after a return of 0 runs once, later. The alternative is -ENOMEM. */
int job_store_save(struct state *state, int64_t id, struct job_spec *spec, enum job_state job_state,
                   const char *error, state_saved_fn *saved, void *context);

/* It blocks. Returns 0, -EINVAL if the job is damaged, -ENOMEM or -EIO. */
int job_store_load(struct sqlite3 *db, const struct copy_row *row, struct job_spec **out);
