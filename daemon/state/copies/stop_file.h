/* The jobs that stopped while the database could not be written, so that they do not go on by
 * themselves after a restart. The file lies beside the database. It gets its full size at start-up
 * and is then overwritten in place, which a full file system still allows. */
#pragma once

#include "daemon/state/state.h"

#define STOP_FILE_SUFFIX "-stops"
#define STOP_FILE_MAX_STOPS 512

struct stop_file;

/* It holds until the job is saved again, so it never has to be erased. */
struct job_stop {
    int64_t id, started_unix_ms; /* a new database uses the IDs again */
    uint64_t saves;
    uint64_t state;
};

/* For start-up only: it blocks. NULL if the file cannot be had. */
struct stop_file *stop_file_open(struct loop *loop, const char *state_path);
/* No write may be in flight. Accepts NULL. */
void stop_file_close(struct stop_file *file);

/* What the file said of job @id when it was opened, or NULL. Accepts NULL. */
const struct job_stop *stop_file_find(const struct stop_file *file, int64_t id);
/* Durably replaces its content. After a return of 0, @saved runs once, later. */
int stop_file_write(struct stop_file *file, const struct job_stop *stops, size_t count,
                    state_saved_fn *saved, void *context);
