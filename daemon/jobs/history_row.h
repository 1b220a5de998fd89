/* A job as an entry of the history. */
#pragma once

#include "daemon/jobs/run.h"

/* It points into itself and into the plan, so it is neither copied nor kept. */
struct entry {
    struct copy_row row;
    struct run_status status;
    char sources[1024];
};

/* Fills in all of the row but its identifier, state and error. @run may be NULL. */
void entry_init(struct entry *entry, const struct job_spec *spec, const struct run *run);
/* The row, and what only a job in memory can tell. */
json_t *entry_to_json(const struct entry *entry, const struct job_spec *spec);
