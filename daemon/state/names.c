/* Where the resolver last found each name. Losing one costs a look-up, so nothing here is durable.
 */
#include "aliases/resolver.h"
#include "daemon/state/database.h"

#include <time.h>

#define NAMES_RECALLED_MAX 4096

/* A name without a portal is one to forget. */
void state_remember_name(void *state, const struct remembered_name *name)
{
    struct sql_script script = { .skips_fsync = true };

    sql_script_add(&script,
                   name->portal.family ? "INSERT OR REPLACE INTO names VALUES (?1, ?2, ?3)"
                                       : "DELETE FROM names WHERE name = ?1",
                   SQL_ARGS(sql_text(name->name), sql_text(netaddr_text(&name->portal).text),
                            sql_integer(name->expires_unix_s)));
    state_write_or_warn(state, &script, errmsg_of("cannot note where %s is", name->name).text);
}

void state_forget_name(void *state, const char *name)
{
    struct remembered_name forgotten = { 0 };

    text_copy(forgotten.name, sizeof(forgotten.name), name);
    state_remember_name(state, &forgotten);
}

struct recall {
    void (*visit)(void *context, const struct remembered_name *name);
    void *context;
};

static int read_name(void *context, sqlite3_stmt *row)
{
    const struct recall *recall = context;
    const char *name = (const char *)sqlite3_column_text(row, 0);
    const char *portal = (const char *)sqlite3_column_text(row, 1);
    struct endpoint endpoint;

    if (!name || !portal || !iscsi_name_valid(name) ||
        endpoint_parse(portal, ISCSI_TCP_PORT, &endpoint) < 0 || *endpoint.host)
        return SQLITE_OK;

    struct remembered_name found = { .portal = endpoint.address,
                                     .expires_unix_s = sqlite3_column_int64(row, 2) };

    text_copy(found.name, sizeof(found.name), name);
    recall->visit(recall->context, &found);
    return SQLITE_OK;
}

int state_recall_names(struct state *state,
                       void (*visit)(void *context, const struct remembered_name *name),
                       void *context, struct errmsg *errmsg)
{
    const struct sql_value *args =
        SQL_ARGS(sql_integer(time(NULL)), sql_integer(NAMES_RECALLED_MAX));
    sqlite3 *db = state_borrow(state);
    int result = sql_run(db, "DELETE FROM names WHERE expires_unix_s <= ?1", args);

    if (result == SQLITE_OK)
        result = sql_query(db,
                           "SELECT name, portal, expires_unix_s FROM names"
                           " ORDER BY expires_unix_s DESC LIMIT ?2",
                           args, read_name, &(struct recall){ visit, context });
    return state_check(state, result, errmsg);
}
