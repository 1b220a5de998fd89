/* The table of copies: the history of hosts' commands, and operators' jobs with their checkpoints.
 *
 * A job that can go on also has its extent sets here, a page to a row, so that a checkpoint writes
 * only the pages that have changed. They go when its row does.
 *
 * The functions that take a database block, and return SQLite's result codes. */
#pragma once

#include "transports/support/base.h"

/* How many finished rows are kept. The two are counted apart, so that a busy host cannot push a
 * job out of the history. */
#define COPIES_KEPT 10000
#define JOBS_KEPT 1000

struct extent_set;
struct sql_script;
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
void copies_put(struct sql_script *script, const struct copy_row *row);
/* Drops the finished rows that are now too old: those of jobs, or else of commands. */
void copies_prune(struct sql_script *script, bool jobs);
/* Up to @limit rows, from @from_id downwards. */
int copies_list(struct sqlite3 *db, int64_t from_id, unsigned limit, copy_row_fn *visit,
                void *context);
/* The jobs that are running or paused, oldest first. */
int copies_list_unfinished(struct sqlite3 *db, copy_row_fn *visit, void *context);
/* Ends a job whose saved form cannot be read. */
int copies_fail_damaged(struct sqlite3 *db, int64_t id);

/* Writes what has changed in @set since the last call. */
void job_extents_put(struct sql_script *script, int64_t job, unsigned number,
                     struct extent_set *set);
void job_extents_drop(struct sql_script *script, int64_t job);
/* Adds to @set. Returns SQLITE_FORMAT for a damaged page. */
int job_extents_get(struct sqlite3 *db, int64_t job, unsigned number, struct extent_set *set);
