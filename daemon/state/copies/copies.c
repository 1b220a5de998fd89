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

void copies_put(struct sql_script *script, const struct copy_row *row)
{
    sql_script_add(
        script, "REPLACE INTO copies (" COLUMNS ") VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        SQL_ARGS(sql_integer(row->id), sql_text(row->kind), sql_text(row->state),
                 sql_text(row->requester), sql_text(row->source), sql_text(row->destination),
                 sql_integer((int64_t)row->bytes_done), sql_integer((int64_t)row->bytes_total),
                 sql_integer(row->started_unix_ms), sql_integer((int64_t)row->elapsed_us),
                 sql_text(row->method), sql_text(row->error), sql_text(row->job)));
}

void copies_prune(struct sql_script *script, bool jobs)
{
    sql_script_add(
        script,
        jobs ? "DELETE FROM copies WHERE id IN (SELECT id FROM copies WHERE job IS NOT NULL"
               " AND NOT " UNFINISHED " ORDER BY id DESC LIMIT -1 OFFSET ?)"
             : "DELETE FROM copies INDEXED BY copies_that_are_commands"
               " WHERE job IS NULL AND id <= (SELECT max(id) FROM copies) - ?"
               " AND NOT " UNFINISHED,
        SQL_ARGS(sql_integer(jobs ? JOBS_KEPT : COPIES_KEPT)));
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

void job_extents_put(struct sql_script *script, int64_t job, unsigned number,
                     struct extent_set *set)
{
    sql_script_add_pages(
        script,
        "DELETE FROM job_extents WHERE job = ?1 AND set_number = ?2 AND page >= ?3 AND page < ?4",
        "INSERT INTO job_extents VALUES (?1, ?2, ?3, ?4)", sql_integer(job), number, set);
}

void job_extents_drop(struct sql_script *script, int64_t job)
{
    sql_script_add(script, "DELETE FROM job_extents WHERE job = ?", SQL_ARGS(sql_integer(job)));
}

int job_extents_get(sqlite3 *db, int64_t job, unsigned number, struct extent_set *set)
{
    return sql_get_set(
        db, "SELECT extents FROM job_extents WHERE job = ? AND set_number = ? ORDER BY page",
        SQL_ARGS(sql_integer(job), sql_integer(number)), set);
}
