/* The extent sets of jobs that can go on, a page to a row, so that a checkpoint writes only the
 * pages that have changed. A job's rows go when its row in the table of copies does.
 *
 * The functions that take a database run inside a state_task, and return SQLite's result codes. */
#pragma once

#include "daemon/state/stored_sets.h"

#define JOB_EXTENTS_SCHEMA                                                             \
    "CREATE TABLE job_extents ("                                                       \
    " job INTEGER NOT NULL, set_number INTEGER NOT NULL, page INTEGER NOT NULL,"       \
    " extents BLOB NOT NULL, UNIQUE (job, set_number, page));"                         \
    "CREATE TRIGGER job_is_dropped AFTER DELETE ON copies WHEN old.job NOT NULL BEGIN" \
    " DELETE FROM job_extents WHERE job = old.id; END;"

/* @changes are from set_pages_note_changes(). */
int job_extents_put(struct sqlite3 *db, int64_t job, struct view changes);
/* Adds to @set. Returns SQLITE_FORMAT for a damaged page. */
int job_extents_get(struct sqlite3 *db, int64_t job, unsigned set_number, struct extent_set *set);
int job_extents_drop(struct sqlite3 *db, int64_t job);
