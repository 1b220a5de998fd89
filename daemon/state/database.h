/* The database file, and helpers for SQL, for this folder only. What takes a database blocks. */
#pragma once

#include "copyengine/extents/extent_set.h"
#include "daemon/state/state.h"

#include <sqlite3.h>

/* "XCPD", in the file's header. */
#define APPLICATION_ID 0x58435044
/* Of the file beside a database that names the daemon which has it. */
#define HOLDER_SUFFIX "-holder"

struct database {
    sqlite3 *db;
    char *path;
    int lock_fd;
    bool created, names_holder;
    uint16_t isid_qualifier;
};

int database_open(struct database *database, const char *path, struct errmsg *errmsg);
void database_close(struct database *database);
/* Who has the database at @path, in words that follow "another xcopyd, ". */
struct errmsg database_holder(const char *path);
/* flock(), with a second's grace for a daemon that was just killed. Returns 0 or a negative errno.
 */
int lock_patiently(int fd, int operation);
/* Puts SQLite's @result, from the latest call, in words. Returns a negative errno. */
int database_errmsg(const struct database *database, int result, struct errmsg *errmsg);

/* See log_marker.c. NULL when out of memory. Closing runs the loop. */
struct log_marker *log_marker_open(struct loop *loop, const struct database *database);
void log_marker_close(struct log_marker *marker);
struct log_marker *state_log_marker(const struct state *state);
bool log_marker_is_usable(const struct log_marker *marker);

/* The version that this release writes. */
int schema_version(void);
/* Brings @db from version @from, which is 0 for an empty one, up to date in one transaction. */
int schema_migrate(sqlite3 *db, int from);

struct sql_value {
    enum {
        SQL_END,
        SQL_INTEGER,
        SQL_TEXT,
        SQL_BLOB
    } type;
    int64_t number; /* or a blob's length */
    const void *data;
};

#define SQL_ARGS(...) ((const struct sql_value[]){ __VA_ARGS__, { SQL_END, 0, NULL } })

static inline struct sql_value sql_integer(int64_t number)
{
    return (struct sql_value){ .type = SQL_INTEGER, .number = number };
}

/* NULL is SQL's NULL. */
static inline struct sql_value sql_text(const char *text)
{
    return (struct sql_value){ .type = SQL_TEXT, .data = text };
}

static inline struct sql_value sql_blob(const void *data, int len)
{
    return (struct sql_value){ .type = SQL_BLOB, .number = len, .data = data };
}

/* Runs one statement with @args, which may be NULL, bound to ?1, ?2, ..., as far as it has them.
 * Calls @read_row, if there is one, on each row for as long as it returns SQLITE_OK; SQLITE_DONE is
 * no failure. */
int sql_query(sqlite3 *db, const char *sql, const struct sql_value *args,
              int (*read_row)(void *context, sqlite3_stmt *row), void *context);
int sql_run(sqlite3 *db, const char *sql, const struct sql_value *args);
/* The first column of the last row. With no row, or a NULL, these two leave @out as it is. */
int sql_get_integer(sqlite3 *db, const char *sql, const struct sql_value *args, int64_t *out);
int sql_get_text(sqlite3 *db, const char *sql, const struct sql_value *args, char *out,
                 size_t size);
/* Adds to @set the page in the first column of each row. SQLITE_FORMAT for a damaged one. */
int sql_get_set(sqlite3 *db, const char *sql, const struct sql_value *args, struct extent_set *set);

/* @sql is a literal. */
void sql_script_add(struct sql_script *script, const char *sql, const struct sql_value *args);
/* Makes the script fail with @message unless the statement before has changed one row. */
void sql_script_require_row(struct sql_script *script, const char *message);
/* Adds the pages of @set that have changed since the last call. In both statements ?1 is @owner and
 * ?2 is @number. @delete removes the pages from ?3 to before ?4; @insert adds blob ?4 as page ?3.
 */
void sql_script_add_pages(struct sql_script *script, const char *delete, const char *insert,
                          struct sql_value owner, unsigned number, struct extent_set *set);
/* The same for the set that is kept under @name; see stored_sets.h. */
void sql_script_add_set(struct sql_script *script, const char *name, struct extent_set *set);
int sql_script_run(const struct sql_script *script, sqlite3 *db, struct errmsg *errmsg);

/* As state_write(), but a failure is only logged, after @what. */
void state_write_or_warn(struct state *state, struct sql_script *script, const char *what);
