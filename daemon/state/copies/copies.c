#include "daemon/state/copies/copies.h"

#include "daemon/state/database.h"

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

struct row_visitor {
    copy_row_fn *visit;
    void *context;
};

static int visit_row(void *context, sqlite3_stmt *statement)
{
    const struct row_visitor *visitor = context;
    struct copy_row row = read_row(statement);
    return visitor->visit(visitor->context, &row) ? SQLITE_OK : SQLITE_NOMEM;
}

int copies_recover(sqlite3 *db, int64_t *last_id)
{
    int result = sql_run(db,
                         "UPDATE copies SET state = 'failed',"
                         " error = 'the daemon stopped while the copy was running'"
                         " WHERE job IS NULL AND state = 'running'",
                         NULL);
    return result == SQLITE_OK
               ? sql_get_integer(db, "SELECT ifnull(max(id), 0) FROM copies", NULL, last_id)
               : result;
}

static int prune_commands(sqlite3 *db)
{
    return sql_run(db,
                   "DELETE FROM copies INDEXED BY copies_that_are_commands"
                   " WHERE job IS NULL AND id <= (SELECT max(id) FROM copies) - ?"
                   " AND NOT " UNFINISHED,
                   SQL_ARGS(sql_integer(COPIES_KEPT)));
}

static int prune_jobs(sqlite3 *db)
{
    return sql_run(db,
                   "DELETE FROM copies WHERE id IN (SELECT id FROM copies WHERE job IS NOT NULL"
                   " AND NOT " UNFINISHED " ORDER BY id DESC LIMIT -1 OFFSET ?)",
                   SQL_ARGS(sql_integer(JOBS_KEPT)));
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
    return sql_query(db, "SELECT " COLUMNS " FROM copies WHERE id <= ? ORDER BY id DESC LIMIT ?",
                     SQL_ARGS(sql_integer(from_id), sql_integer(limit)), visit_row,
                     &(struct row_visitor){ visit, context });
}

int copies_list_unfinished(sqlite3 *db, copy_row_fn *visit, void *context)
{
    return sql_query(
        db, "SELECT " COLUMNS " FROM copies WHERE job IS NOT NULL AND " UNFINISHED " ORDER BY id",
        NULL, visit_row, &(struct row_visitor){ visit, context });
}

int copies_fail_damaged(sqlite3 *db, int64_t id)
{
    return sql_run(
        db, "UPDATE copies SET state = 'failed', error = 'the saved job is damaged' WHERE id = ?",
        SQL_ARGS(sql_integer(id)));
}
