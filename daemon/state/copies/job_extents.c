#include "daemon/state/copies/job_extents.h"

#include <sqlite3.h>
#include <string.h>

/* In a list of changes, this comes before each page's blob. */
struct job_page_change {
    int64_t set_number, key, end_key;
    size_t blob_bytes;
};

struct noting {
    struct builder *changes;
    unsigned set_number;
};

static void note_page(void *context, const struct extent_page *page)
{
    const struct noting *noting = context;
    struct job_page_change change = { noting->set_number, (int64_t)page->key,
                                      (int64_t)page->end_key, page->blob_bytes };
    builder_bytes(noting->changes, &change, sizeof(change));
    builder_bytes(noting->changes, page->blob, page->blob_bytes);
}

void job_extents_note_changes(struct builder *changes, unsigned set_number, struct extent_set *set)
{
    extent_set_save(set, note_page, &(struct noting){ changes, set_number });
}

/* The last parameter of @statement is bound already. */
static int run_on_page(sqlite3_stmt *statement, int64_t job, const struct job_page_change *change)
{
    sqlite3_bind_int64(statement, 1, job);
    sqlite3_bind_int64(statement, 2, change->set_number);
    sqlite3_bind_int64(statement, 3, change->key);
    sqlite3_step(statement);
    return sqlite3_reset(statement);
}

int job_extents_put(sqlite3 *db, int64_t job, struct view changes)
{
    sqlite3_stmt *delete = NULL, *insert = NULL;
    int result = sqlite3_prepare_v2(
        db, "DELETE FROM job_extents WHERE job = ? AND set_number = ? AND page >= ? AND page < ?",
        -1, &delete, NULL);
    if (result == SQLITE_OK)
        result = sqlite3_prepare_v2(db, "INSERT INTO job_extents VALUES (?, ?, ?, ?)", -1, &insert,
                                    NULL);
    for (size_t at = 0; result == SQLITE_OK && at < changes.len;) {
        struct job_page_change change;
        memcpy(&change, changes.data + at, sizeof(change));
        at += sizeof(change);
        sqlite3_bind_int64(delete, 4, change.end_key);
        sqlite3_bind_blob(insert, 4, changes.data + at, (int)change.blob_bytes, SQLITE_STATIC);
        at += change.blob_bytes;
        result = run_on_page(delete, job, &change);
        if (result == SQLITE_OK && change.blob_bytes > 0)
            result = run_on_page(insert, job, &change);
    }
    sqlite3_finalize(delete);
    sqlite3_finalize(insert);
    return result;
}

int job_extents_get(sqlite3 *db, int64_t job, unsigned set_number, struct extent_set *set)
{
    sqlite3_stmt *statement;
    int result = sqlite3_prepare_v2(
        db, "SELECT extents FROM job_extents WHERE job = ? AND set_number = ? ORDER BY page", -1,
        &statement, NULL);
    if (result != SQLITE_OK)
        return result;
    sqlite3_bind_int64(statement, 1, job);
    sqlite3_bind_int64(statement, 2, set_number);
    int error = 0;
    while (error == 0 && sqlite3_step(statement) == SQLITE_ROW) {
        const uint8_t *blob = sqlite3_column_blob(statement, 0);
        error = extent_set_load(set, blob, (size_t)sqlite3_column_bytes(statement, 0));
    }
    result = sqlite3_finalize(statement);
    return error < 0 ? SQLITE_FORMAT : result;
}

int job_extents_drop(sqlite3 *db, int64_t job)
{
    sqlite3_stmt *statement;
    int result =
        sqlite3_prepare_v2(db, "DELETE FROM job_extents WHERE job = ?", -1, &statement, NULL);
    if (result != SQLITE_OK)
        return result;
    sqlite3_bind_int64(statement, 1, job);
    sqlite3_step(statement);
    return sqlite3_finalize(statement);
}
