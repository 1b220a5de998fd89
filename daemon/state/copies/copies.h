/* The table of copies: the history of hosts' commands, and operators' jobs with their checkpoints.
 *
 * The functions run inside a state_task, and return SQLite's result codes. */
#pragma once

#include "transports/support/base.h"

/* How many finished rows are kept. The two are counted apart, so that a busy host cannot push a
 * job out of the history. */
#define COPIES_KEPT 10000
#define JOBS_KEPT 1000

#define COPIES_SCHEMA                                                            \
    "CREATE TABLE copies ("                                                      \
    " id INTEGER PRIMARY KEY, kind TEXT NOT NULL, state TEXT NOT NULL,"          \
    " requester TEXT NOT NULL, source TEXT NOT NULL, destination TEXT NOT NULL," \
    " bytes_done INTEGER NOT NULL, bytes_total INTEGER NOT NULL,"                \
    " started_unix_ms INTEGER NOT NULL, elapsed_us INTEGER NOT NULL,"            \
    " method TEXT NOT NULL, error TEXT, job TEXT);"                              \
    "CREATE INDEX copies_that_are_jobs ON copies (id) WHERE job IS NOT NULL;"    \
    "CREATE INDEX copies_that_are_commands ON copies (id) WHERE job IS NULL;"

struct sqlite3;

struct copy_row {
    int64_t id;
    const char *kind;
    const char *state; /* "running", "paused", "done", "failed" or "cancelled" */
    const char *requester, *source, *destination;
    uint64_t bytes_done, bytes_total; /* of a job, @bytes_done is the checkpoint */
    int64_t started_unix_ms;
    uint64_t elapsed_us;
    const char *method;
    const char *error; /* may be NULL */
    const char *job;   /* what it takes to resume a job, as JSON; NULL for a host's command */
};

/* Gets a row that is valid during the call. Returns false when out of memory. */
typedef bool copy_row_fn(void *context, const struct copy_row *row);

/* Marks the commands that were running as failed, and finds the highest identifier in use. */
int copies_recover(struct sqlite3 *db, int64_t *last_id);
/* Adds or replaces @rows, and drops the finished rows that are now too old. */
int copies_put(struct sqlite3 *db, const struct copy_row *const *rows, size_t count);
/* Up to @limit rows, from @from_id downwards. */
int copies_list(struct sqlite3 *db, int64_t from_id, unsigned limit, copy_row_fn *visit,
                void *context);
/* The jobs that are running or paused, oldest first. */
int copies_list_unfinished(struct sqlite3 *db, copy_row_fn *visit, void *context);
/* Ends a job whose saved form cannot be read. */
int copies_fail_damaged(struct sqlite3 *db, int64_t id);
