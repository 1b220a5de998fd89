#include "daemon/state/stored_sets.h"

#include "daemon/state/database.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* In a list of changes, this comes before each page's blob. */
struct page_change {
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
    struct page_change change = { noting->set_number, (int64_t)page->key, (int64_t)page->end_key,
                                  page->blob_bytes };
    builder_bytes(noting->changes, &change, sizeof(change));
    builder_bytes(noting->changes, page->blob, page->blob_bytes);
}

void set_pages_note_changes(struct builder *changes, unsigned set_number, struct extent_set *set)
{
    extent_set_save(set, note_page, &(struct noting){ changes, set_number });
}

int set_pages_write(sqlite3 *db, struct sql_value owner, struct view changes, const char *delete,
                    const char *insert)
{
    int result = SQLITE_OK;
    for (size_t at = 0; result == SQLITE_OK && at < changes.len;) {
        struct page_change change;
        memcpy(&change, changes.data + at, sizeof(change));
        at += sizeof(change);
        const struct sql_value *args = SQL_ARGS(
            owner, sql_integer(change.set_number), sql_integer(change.key),
            sql_integer(change.end_key), sql_blob(changes.data + at, (int)change.blob_bytes));
        at += change.blob_bytes;
        result = sql_run(db, delete, args);
        if (result == SQLITE_OK && change.blob_bytes > 0)
            result = sql_run(db, insert, args);
    }
    return result;
}

struct set_task {
    struct state_task task;
    char name[STORED_SET_NAME_SIZE];
    struct builder changes;
    state_saved_fn *saved;
    void *context;
    struct extent_set *set;
    bool found;
};

/* Page -1 tells an empty set from one that was never saved. */
int set_changes_write(sqlite3 *db, const char *name, const struct builder *changes)
{
    int result = changes->failed
                     ? SQLITE_NOMEM
                     : sql_run(db, "INSERT OR IGNORE INTO set_pages VALUES (?1, -1, x'')",
                               SQL_ARGS(sql_text(name)));

    if (result != SQLITE_OK)
        return result;
    return set_pages_write(db, sql_text(name), builder_view(changes),
                           "DELETE FROM set_pages WHERE name = ?1 AND page >= ?3 AND page < ?4",
                           "INSERT INTO set_pages VALUES (?1, ?3, ?5)");
}

static int write_pages(struct state_task *task, sqlite3 *db)
{
    const struct set_task *work = CONTAINER_OF(task, struct set_task, task);

    return set_changes_write(db, work->name, &work->changes);
}

static void task_done(struct state_task *task, const struct errmsg *errmsg)
{
    struct set_task *work = CONTAINER_OF(task, struct set_task, task);

    if (work->saved)
        work->saved(work->context, errmsg);
    else if (errmsg)
        log_warning("cannot drop the extents of \"%s\": %s", work->name, errmsg->text);
    builder_done(&work->changes);
    free(work);
}

static struct set_task *task_new(const char *name, int (*run)(struct state_task *, sqlite3 *))
{
    struct set_task *work = calloc(1, sizeof(*work));

    if (work) {
        work->task = (struct state_task){ .durable = true, .run = run, .done = task_done };
        text_copy(work->name, sizeof(work->name), name);
    }
    return work;
}

int state_save_set(struct state *state, const char *name, struct extent_set *set,
                   state_saved_fn *saved, void *context)
{
    struct set_task *work = task_new(name, write_pages);

    if (!work)
        return -ENOMEM;
    work->saved = saved;
    work->context = context;
    set_pages_note_changes(&work->changes, 0, set);
    state_submit(state, &work->task);
    return 0;
}

static int delete_pages(struct state_task *task, sqlite3 *db)
{
    return sql_run(db, "DELETE FROM set_pages WHERE name = ?1",
                   SQL_ARGS(sql_text(CONTAINER_OF(task, struct set_task, task)->name)));
}

void state_drop_set(struct state *state, const char *name)
{
    struct set_task *work = task_new(name, delete_pages);

    if (work)
        state_submit(state, &work->task);
}

static int read_page(void *context, sqlite3_stmt *row)
{
    struct set_task *work = context;
    const uint8_t *blob = sqlite3_column_blob(row, 0);
    size_t len = (size_t)sqlite3_column_bytes(row, 0);

    work->found = true;
    return len == 0 || extent_set_load(work->set, blob, len) == 0 ? SQLITE_OK : SQLITE_FORMAT;
}

static int read_pages(struct state_task *task, sqlite3 *db)
{
    struct set_task *work = CONTAINER_OF(task, struct set_task, task);

    return sql_query(db, "SELECT extents FROM set_pages WHERE name = ?1 ORDER BY page",
                     SQL_ARGS(sql_text(work->name)), read_page, work);
}

int state_load_set(struct state *state, const char *name, struct extent_set *set)
{
    struct set_task work = { .task.run = read_pages, .set = set };

    if (strncmp(name, INTENT_LOG_PREFIX, strlen(INTENT_LOG_PREFIX)) == 0 &&
        !log_marker_is_usable(state_log_marker(state)))
        return -ENOENT;
    text_copy(work.name, sizeof(work.name), name);
    if (state_run(state, &work.task, NULL) < 0)
        return -EIO;
    return work.found ? 0 : -ENOENT;
}
