#include "daemon/state/copies/job_extents.h"

#include "daemon/state/database.h"

int job_extents_put(sqlite3 *db, int64_t job, struct view changes)
{
    return set_pages_write(
        db, sql_integer(job), changes,
        "DELETE FROM job_extents WHERE job = ?1 AND set_number = ?2 AND page >= ?3 AND page < ?4",
        "INSERT INTO job_extents VALUES (?1, ?2, ?3, ?5)");
}

static int read_page(void *set, sqlite3_stmt *row)
{
    const uint8_t *blob = sqlite3_column_blob(row, 0);
    return extent_set_load(set, blob, (size_t)sqlite3_column_bytes(row, 0)) < 0 ? SQLITE_FORMAT
                                                                                : SQLITE_OK;
}

int job_extents_get(sqlite3 *db, int64_t job, unsigned set_number, struct extent_set *set)
{
    return sql_query(
        db, "SELECT extents FROM job_extents WHERE job = ? AND set_number = ? ORDER BY page",
        SQL_ARGS(sql_integer(job), sql_integer(set_number)), read_page, set);
}

int job_extents_drop(sqlite3 *db, int64_t job)
{
    return sql_run(db, "DELETE FROM job_extents WHERE job = ?", SQL_ARGS(sql_integer(job)));
}
