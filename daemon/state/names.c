/* Where the resolver last found each name. Losing one costs a look-up, so nothing here is durable.
 */
#include "aliases/resolver.h"
#include "daemon/state/database.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <time.h>

#define NAMES_RECALLED_MAX 4096

struct name_change {
    struct state_task task;
    struct remembered_name name;
};

/* A name without a portal is one to forget. */
static int run_change(struct state_task *task, sqlite3 *db)
{
    const struct remembered_name *name = &CONTAINER_OF(task, struct name_change, task)->name;
    struct netaddr_text portal = netaddr_text(&name->portal);
    return sql_run(
        db,
        name->portal.family ? "INSERT OR REPLACE INTO names VALUES (?1, ?2, ?3)"
                            : "DELETE FROM names WHERE name = ?1",
        SQL_ARGS(sql_text(name->name), sql_text(portal.text), sql_integer(name->expires_unix_s)));
}

static void change_done(struct state_task *task, const struct errmsg *errmsg)
{
    struct name_change *change = CONTAINER_OF(task, struct name_change, task);

    if (errmsg)
        log_warning("cannot note where %s is: %s", change->name.name, errmsg->text);
    free(change);
}

void state_remember_name(void *state, const struct remembered_name *name)
{
    struct name_change *change = malloc(sizeof(*change));

    if (!change) {
        log_warning("cannot note where %s is: out of memory", name->name);
        return;
    }
    *change =
        (struct name_change){ .task = { .run = run_change, .done = change_done }, .name = *name };
    state_submit(state, &change->task);
}

void state_forget_name(void *state, const char *name)
{
    struct remembered_name forgotten = { 0 };

    text_copy(forgotten.name, sizeof(forgotten.name), name);
    state_remember_name(state, &forgotten);
}

struct recall {
    struct state_task task;
    struct remembered_name *names;
    size_t count;
};

static int read_name(void *context, sqlite3_stmt *row)
{
    struct recall *recall = context;
    const char *name = (const char *)sqlite3_column_text(row, 0);
    const char *portal = (const char *)sqlite3_column_text(row, 1);
    struct endpoint endpoint;

    if (!name || !portal || !iscsi_name_valid(name) ||
        endpoint_parse(portal, ISCSI_TCP_PORT, &endpoint) < 0 || *endpoint.host)
        return SQLITE_OK;

    struct remembered_name *out = &recall->names[recall->count++];

    text_copy(out->name, sizeof(out->name), name);
    out->portal = endpoint.address;
    out->expires_unix_s = sqlite3_column_int64(row, 2);
    return SQLITE_OK;
}

static int run_recall(struct state_task *task, sqlite3 *db)
{
    struct recall *recall = CONTAINER_OF(task, struct recall, task);
    int result = sql_run(db, "DELETE FROM names WHERE expires_unix_s <= ?1",
                         SQL_ARGS(sql_integer(time(NULL))));

    if (result != SQLITE_OK)
        return result;
    return sql_query(db,
                     "SELECT name, portal, expires_unix_s FROM names"
                     " ORDER BY expires_unix_s DESC LIMIT ?1",
                     SQL_ARGS(sql_integer(NAMES_RECALLED_MAX)), read_name, recall);
}

int state_recall_names(struct state *state,
                       void (*visit)(void *context, const struct remembered_name *name),
                       void *context, struct errmsg *errmsg)
{
    struct recall recall = {
        .task.run = run_recall,
        .names = calloc(NAMES_RECALLED_MAX, sizeof(*recall.names)),
    };

    if (!recall.names)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");

    int error = state_run(state, &recall.task, errmsg);

    for (size_t i = 0; !error && i < recall.count; i++)
        visit(context, &recall.names[i]);
    free(recall.names);
    return error;
}
