#include "daemon/state/snapshot_rows.h"

#include "daemon/state/database.h"

#include <stdlib.h>

struct snapshot_save {
    struct sql_script script;
};

struct snapshot_save *snapshot_save_new(void)
{
    return calloc(1, sizeof(struct snapshot_save));
}

void snapshot_save_document(struct snapshot_save *save, json_t *document, json_t *ids)
{
    static const char *const prefixes[] = { SNAPSHOT_SET_PREFIX,
                                            INTENT_LOG_PREFIX SNAPSHOT_SET_PREFIX };
    char *text = json_dumps(document, JSON_COMPACT), *kept = json_dumps(ids, JSON_COMPACT);

    save->script.steps.failed |= !text || !kept;
    sql_script_add(&save->script, "INSERT OR REPLACE INTO snapshots VALUES (1, ?1)",
                   SQL_ARGS(sql_text(text)));
    for (size_t i = 0; i < COUNT_OF(prefixes); i++)
        sql_script_add(&save->script,
                       "DELETE FROM set_pages WHERE name > ?1 AND name < ?1 || '~' AND"
                       " substr(name, length(?1) + 1, 16) NOT IN (SELECT value FROM json_each(?2))",
                       SQL_ARGS(sql_text(prefixes[i]), sql_text(kept)));
    free(text);
    free(kept);
    json_decref(document);
    json_decref(ids);
}

void snapshot_save_set(struct snapshot_save *save, const char *name, struct extent_set *set)
{
    sql_script_add_set(&save->script, name, set);
}

void state_save_snapshots(struct state *state, struct snapshot_save *save, state_saved_fn *saved,
                          void *context)
{
    if (state_write(state, &save->script, saved, context) < 0)
        saved(context, &(struct errmsg){ "out of memory" });
    free(save);
}

static int parse_row(void *out, sqlite3_stmt *row)
{
    *(json_t **)out = json_loads((const char *)sqlite3_column_text(row, 0), 0, NULL);
    return SQLITE_DONE;
}

int state_load_snapshots(struct state *state, json_t **out, struct errmsg *errmsg)
{
    *out = NULL;
    return state_check(
        state,
        sql_query(state_borrow(state), "SELECT document FROM snapshots", NULL, parse_row, out),
        errmsg);
}
