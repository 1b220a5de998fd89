#include "daemon/state/copies/copies.h"

#include <sqlite3.h>

#define COLUMNS                                                                  \
    "id, kind, state, requester, source, destination, bytes_done, bytes_total, " \
    "started_unix_ms, elapsed_us, method, error, job"
#define UNFINISHED "state IN ('running', 'paused')"

static const char *column_text(sqlite3_stmt *statement, int column, const char *if_null)
{
    const char *text = (const char *)sqlite3_column_text(statement, column);
    return text ? text : if_null;
}

static struct copy_row read_row(sqlite3_stmt *statement)
{
    return (struct copy_row){
        .id = sqlite3_column_int64(statement, 0),
        .kind = column_text(statement, 1, ""),
        .state = column_text(statement, 2, ""),
        .requester = column_text(statement, 3, ""),
        .source = column_text(statement, 4, ""),
        .destination = column_text(statement, 5, ""),
        .bytes_done = (uint64_t)sqlite3_column_int64(statement, 6),
        .bytes_total = (uint64_t)sqlite3_column_int64(statement, 7),
        .started_unix_ms = sqlite3_column_int64(statement, 8),
        .elapsed_us = (uint64_t)sqlite3_column_int64(statement, 9),
        .method = column_text(statement, 10, ""),
        .error = column_text(statement, 11, NULL),
        .job = column_text(statement, 12, NULL),
    };
}

/* Binding numbers and borrowed text to parameters that exist cannot fail. */
static int write_row(sqlite3_stmt *statement, const struct copy_row *row)
{
    sqlite3_bind_int64(statement, 1, row->id);
    sqlite3_bind_text(statement, 2, row->kind, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 3, row->state, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 4, row->requester, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 5, row->source, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 6, row->destination, -1, SQLITE_STATIC);
    sqlite3_bind_int64(statement, 7, (int64_t)row->bytes_done);
    sqlite3_bind_int64(statement, 8, (int64_t)row->bytes_total);
    sqlite3_bind_int64(statement, 9, row->started_unix_ms);
    sqlite3_bind_int64(statement, 10, (int64_t)row->elapsed_us);
    sqlite3_bind_text(statement, 11, row->method, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 12, row->error, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 13, row->job, -1, SQLITE_STATIC);
    sqlite3_step(statement);
    return sqlite3_reset(statement);
}

/* Runs @sql, which takes at most two numbers. @visit may be NULL if it yields no rows. */
static int query(sqlite3 *db, const char *sql, int64_t first, int64_t second, copy_row_fn *visit,
                 void *context)
{
    sqlite3_stmt *statement;
    int result = sqlite3_prepare_v2(db, sql, -1, &statement, NULL);
    if (result != SQLITE_OK)
        return result;
    const int64_t numbers[] = { first, second };
    for (int i = 0; i < 2 && i < sqlite3_bind_parameter_count(statement); i++)
        sqlite3_bind_int64(statement, i + 1, numbers[i]);

    bool kept = true;
    while (kept && sqlite3_step(statement) == SQLITE_ROW && visit) {
        struct copy_row row = read_row(statement);
        kept = visit(context, &row);
    }
    result = sqlite3_finalize(statement);
    return kept ? result : SQLITE_NOMEM;
}

static bool note_id(void *last_id, const struct copy_row *row)
{
    *(int64_t *)last_id = row->id;
    return true;
}

int copies_recover(sqlite3 *db, int64_t *last_id)
{
    *last_id = 0;
    int result = query(db,
                       "UPDATE copies SET state = 'failed',"
                       " error = 'the daemon stopped while the copy was running'"
                       " WHERE job IS NULL AND state = 'running'",
                       0, 0, NULL, NULL);
    return result == SQLITE_OK ? copies_list(db, INT64_MAX, 1, note_id, last_id) : result;
}

static int prune_commands(sqlite3 *db)
{
    return query(db,
                 "DELETE FROM copies INDEXED BY copies_that_are_commands"
                 " WHERE job IS NULL AND id <= (SELECT max(id) FROM copies) - ?"
                 " AND NOT " UNFINISHED,
                 COPIES_KEPT, 0, NULL, NULL);
}

static int prune_jobs(sqlite3 *db)
{
    return query(db,
                 "DELETE FROM copies WHERE id IN (SELECT id FROM copies WHERE job IS NOT NULL"
                 " AND NOT " UNFINISHED " ORDER BY id DESC LIMIT -1 OFFSET ?)",
                 JOBS_KEPT, 0, NULL, NULL);
}

int copies_put(sqlite3 *db, const struct copy_row *const *rows, size_t count)
{
    sqlite3_stmt *statement;
    int result = sqlite3_prepare_v2(
        db, "REPLACE INTO copies (" COLUMNS ") VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", -1,
        &statement, NULL);
    bool has_job = false;
    for (size_t i = 0; result == SQLITE_OK && i < count; i++) {
        has_job |= rows[i]->job != NULL;
        result = write_row(statement, rows[i]);
    }
    sqlite3_finalize(statement);
    if (result != SQLITE_OK)
        return result;
    return has_job ? prune_jobs(db) : prune_commands(db);
}

int copies_list(sqlite3 *db, int64_t from_id, unsigned limit, copy_row_fn *visit, void *context)
{
    return query(db, "SELECT " COLUMNS " FROM copies WHERE id <= ? ORDER BY id DESC LIMIT ?",
                 from_id, limit, visit, context);
}

int copies_list_unfinished(sqlite3 *db, copy_row_fn *visit, void *context)
{
    return query(
        db, "SELECT " COLUMNS " FROM copies WHERE job IS NOT NULL AND " UNFINISHED " ORDER BY id",
        0, 0, visit, context);
}

int copies_fail_damaged(sqlite3 *db, int64_t id)
{
    return query(
        db, "UPDATE copies SET state = 'failed', error = 'the saved job is damaged' WHERE id = ?",
        id, 0, NULL, NULL);
}
