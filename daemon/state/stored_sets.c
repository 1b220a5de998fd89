#include "daemon/state/stored_sets.h"

#include "daemon/state/database.h"

#include <errno.h>
#include <string.h>

/* Page -1 tells an empty set from one that was never saved. */
void sql_script_add_set(struct sql_script *script, const char *name, struct extent_set *set)
{
    sql_script_add(script, "INSERT OR IGNORE INTO set_pages VALUES (?1, -1, x'')",
                   SQL_ARGS(sql_text(name)));
    sql_script_add_pages(script,
                         "DELETE FROM set_pages WHERE name = ?1 AND page >= ?3 AND page < ?4",
                         "INSERT INTO set_pages VALUES (?1, ?3, ?4)", sql_text(name), 0, set);
}

int state_save_set(struct state *state, const char *name, struct extent_set *set,
                   state_saved_fn *saved, void *context)
{
    struct sql_script script = { 0 };

    sql_script_add_set(&script, name, set);
    return state_write(state, &script, saved, context);
}

void state_drop_set(struct state *state, const char *name)
{
    struct sql_script script = { 0 };

    sql_script_add(&script, "DELETE FROM set_pages WHERE name = ?1", SQL_ARGS(sql_text(name)));
    state_write_or_warn(state, &script, errmsg_of("cannot drop the extents of \"%s\"", name).text);
}

int state_load_set(struct state *state, const char *name, struct extent_set *set)
{
    const struct sql_value *args = SQL_ARGS(sql_text(name));
    sqlite3 *db = state_borrow(state);
    int64_t pages = 0;

    if (strncmp(name, INTENT_LOG_PREFIX, strlen(INTENT_LOG_PREFIX)) == 0 &&
        !log_marker_is_usable(state_log_marker(state)))
        return -ENOENT;
    if (sql_get_integer(db, "SELECT count(*) FROM set_pages WHERE name = ?1", args, &pages) !=
            SQLITE_OK ||
        sql_get_set(db, "SELECT extents FROM set_pages WHERE name = ?1 AND page >= 0 ORDER BY page",
                    args, set) != SQLITE_OK)
        return -EIO;
    return pages > 0 ? 0 : -ENOENT;
}
