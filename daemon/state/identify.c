/* The daemon's automatic name and port numbers. An automatic port keeps its number until the file
 * takes it, and then gets one that no port has had: registrations and ISIDs go by it. */
#include "daemon/state/database.h"

#include <errno.h>

static int record_port(sqlite3 *db, uint16_t number, const char *role)
{
    return sql_run(db,
                   "INSERT INTO ports VALUES (?1, ?2)"
                   " ON CONFLICT (number) DO UPDATE SET role = ?2 WHERE role != ?2",
                   SQL_ARGS(sql_integer(number), sql_text(role)));
}

static int number_automatic(sqlite3 *db, uint16_t *number, uint16_t usual, const char *role)
{
    int64_t found = 0;
    /* The number that it has, else the usual one if the file leaves that free, else a new one. */
    int result = sql_get_integer(
        db,
        "SELECT coalesce((SELECT min(number) FROM ports WHERE role = ?1), nullif(?3, 0),"
        " (SELECT min(after) FROM (SELECT number + 1 AS after FROM ports UNION SELECT ?2 + 1)"
        "  WHERE after > ?2 AND after NOT IN (SELECT number FROM ports)))",
        SQL_ARGS(sql_text(role), sql_integer(USUAL_INITIATOR_PORT),
                 sql_integer(*number == usual ? usual : 0)),
        &found);

    if (result != SQLITE_OK)
        return result;
    if (found > UINT16_MAX)
        return SQLITE_RANGE;
    *number = (uint16_t)found;
    return record_port(db, *number, role);
}

static int identify_ports(sqlite3 *db, const struct config *config, struct config_kept *kept)
{
    const struct fabric *fabric = config->fabric;
    size_t targets = config->target_port_count - config->automatic_target_port;
    size_t initiators = fabric->port_count - config->automatic_initiator_port;
    int result = SQLITE_OK;

    for (size_t i = 0; result == SQLITE_OK && i < targets; i++)
        result = record_port(db, config->target_ports[i].id, "target");
    for (size_t i = 0; result == SQLITE_OK && i < initiators; i++)
        result = record_port(db, fabric->ports[i].id, "initiator");
    if (result == SQLITE_OK && config->automatic_target_port)
        result = number_automatic(db, &kept->target_port, USUAL_TARGET_PORT, "automatic target");
    if (result == SQLITE_OK && config->automatic_initiator_port)
        result = number_automatic(db, &kept->initiator_port, USUAL_INITIATOR_PORT,
                                  "automatic initiator");
    return result;
}

/* The automatic name comes from the host's name, and must not follow it when that changes. */
static int identify_name(sqlite3 *db, struct config_kept *kept)
{
    int result = sql_run(db, "UPDATE daemon SET automatic_name = ?1 WHERE automatic_name IS NULL",
                         SQL_ARGS(sql_text(kept->name)));

    if (result == SQLITE_OK)
        result = sql_get_text(db, "SELECT automatic_name FROM daemon", NULL, kept->name,
                              sizeof(kept->name));
    return result == SQLITE_OK && !iscsi_name_valid(kept->name) ? SQLITE_CORRUPT : result;
}

static int run(struct state_task *task, sqlite3 *db)
{
    struct identification *work = CONTAINER_OF(task, struct identification, task);
    int result = work->config->automatic_name ? identify_name(db, &work->kept) : SQLITE_OK;

    return result == SQLITE_OK ? identify_ports(db, work->config, &work->kept) : result;
}

void state_identify(struct state *state, struct identification *work)
{
    work->kept = config_kept(work->config);
    work->task.durable = true;
    work->task.run = run;
    state_submit(state, &work->task);
}

int state_identify_now(struct state *state, struct config *loaded, struct config **out,
                       struct errmsg *errmsg)
{
    struct identification work = { .config = loaded };

    state_identify(state, &work);
    state_borrow(state);
    if (work.task.failed)
        return errmsg_set(errmsg, -EIO, "%s", work.task.errmsg.text);
    *out = config_keep(loaded, &work.kept);
    return *out ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");
}
