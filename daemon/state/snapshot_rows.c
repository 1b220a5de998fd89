#include "daemon/state/snapshot_rows.h"

#include "daemon/state/database.h"

#include <stdlib.h>

struct saved_set {
    SLIST_ENTRY(saved_set) link;
    char name[STORED_SET_NAME_SIZE];
    struct builder changes;
};

struct snapshot_save {
    struct state_task task;
    char *document, *ids;
    SLIST_HEAD(, saved_set) sets;
    bool out_of_memory;
    state_saved_fn *saved;
    void *context;
};

struct snapshot_load {
    struct state_task task;
    json_t *document;
};

struct snapshot_save *snapshot_save_new(void)
{
    return calloc(1, sizeof(struct snapshot_save));
}

void snapshot_save_document(struct snapshot_save *save, json_t *document, json_t *ids)
{
    save->document = json_dumps(document, JSON_COMPACT);
    save->ids = json_dumps(ids, JSON_COMPACT);
    save->out_of_memory |= !save->document || !save->ids;
    json_decref(document);
    json_decref(ids);
}

void snapshot_save_set(struct snapshot_save *save, const char *name, struct extent_set *set)
{
    struct saved_set *saved = calloc(1, sizeof(*saved));

    save->out_of_memory |= !saved;
    if (!saved)
        return;
    text_copy(saved->name, sizeof(saved->name), name);
    set_pages_note_changes(&saved->changes, 0, set);
    SLIST_INSERT_HEAD(&save->sets, saved, link);
}

static int drop_other_sets(sqlite3 *db, const char *prefix, const char *ids)
{
    return sql_run(db,
                   "DELETE FROM set_pages WHERE name > ?1 AND name < ?1 || '~' AND"
                   " substr(name, length(?1) + 1, 16) NOT IN (SELECT value FROM json_each(?2))",
                   SQL_ARGS(sql_text(prefix), sql_text(ids)));
}

static int write_all(struct state_task *task, sqlite3 *db)
{
    const struct snapshot_save *save = CONTAINER_OF(task, struct snapshot_save, task);
    const struct saved_set *set;
    int result = save->out_of_memory ? SQLITE_NOMEM : SQLITE_OK;

    SLIST_FOREACH(set, &save->sets, link)
    {
        if (result == SQLITE_OK)
            result = set_changes_write(db, set->name, &set->changes);
    }
    if (result != SQLITE_OK || !save->document)
        return result;
    result = sql_run(db, "INSERT OR REPLACE INTO snapshots VALUES (1, ?1)",
                     SQL_ARGS(sql_text(save->document)));
    if (result == SQLITE_OK)
        result = drop_other_sets(db, SNAPSHOT_SET_PREFIX, save->ids);
    if (result == SQLITE_OK)
        result = drop_other_sets(db, INTENT_LOG_PREFIX SNAPSHOT_SET_PREFIX, save->ids);
    return result;
}

static void written(struct state_task *task, const struct errmsg *errmsg)
{
    struct snapshot_save *save = CONTAINER_OF(task, struct snapshot_save, task);

    save->saved(save->context, errmsg);
    for (struct saved_set *set; (set = SLIST_FIRST(&save->sets));) {
        SLIST_REMOVE_HEAD(&save->sets, link);
        builder_done(&set->changes);
        free(set);
    }
    free(save->document);
    free(save->ids);
    free(save);
}

void state_save_snapshots(struct state *state, struct snapshot_save *save, state_saved_fn *saved,
                          void *context)
{
    save->task = (struct state_task){ .durable = true, .run = write_all, .done = written };
    save->saved = saved;
    save->context = context;
    state_submit(state, &save->task);
}

static int parse_row(void *context, sqlite3_stmt *row)
{
    struct snapshot_load *load = context;

    json_decref(load->document);
    load->document = json_loads((const char *)sqlite3_column_text(row, 0), 0, NULL);
    return SQLITE_OK;
}

static int read_document(struct state_task *task, sqlite3 *db)
{
    return sql_query(db, "SELECT document FROM snapshots", NULL, parse_row,
                     CONTAINER_OF(task, struct snapshot_load, task));
}

int state_load_snapshots(struct state *state, json_t **out, struct errmsg *errmsg)
{
    struct snapshot_load load = { .task.run = read_document };
    int error = state_run(state, &load.task, errmsg);

    if (error == 0)
        *out = load.document;
    else
        json_decref(load.document);
    return error;
}
