/* The numbers of ports. An automatic port whose usual number the file has taken keeps the number
 * that it got, and never gets one that another port has had: registrations and ISIDs go by it. */
#include "daemon/config/config.h"
#include "daemon/state/database.h"

static int record(sqlite3 *db, uint16_t number, const char *role)
{
    return sql_run(db,
                   "INSERT INTO ports VALUES (?1, ?2)"
                   " ON CONFLICT (number) DO UPDATE SET role = ?2 WHERE role != ?2",
                   SQL_ARGS(sql_integer(number), sql_text(role)));
}

static int number_automatic(sqlite3 *db, uint16_t *number, uint16_t usual, const char *role)
{
    int64_t found = *number;
    int result = SQLITE_OK;

    if (*number != usual)
        result = sql_get_integer(
            db,
            "SELECT ifnull((SELECT min(number) FROM ports WHERE role = ?1 AND number > ?2),"
            " (SELECT min(after) FROM (SELECT number + 1 AS after FROM ports UNION SELECT ?2 + 1)"
            "  WHERE after > ?2 AND after NOT IN (SELECT number FROM ports)))",
            SQL_ARGS(sql_text(role), sql_integer(USUAL_INITIATOR_PORT)), &found);
    if (result != SQLITE_OK)
        return result;
    if (found > UINT16_MAX)
        return SQLITE_RANGE;
    *number = (uint16_t)found;
    return record(db, *number, role);
}

int identify_ports(sqlite3 *db, struct config *config)
{
    struct fabric *fabric = config->fabric;
    size_t targets = config->target_port_count - config->automatic_target_port;
    size_t initiators = fabric->port_count - config->automatic_initiator_port;
    int result = SQLITE_OK;

    for (size_t i = 0; result == SQLITE_OK && i < targets; i++)
        result = record(db, config->target_ports[i].id, "target");
    for (size_t i = 0; result == SQLITE_OK && i < initiators; i++)
        result = record(db, fabric->ports[i].id, "initiator");
    if (result == SQLITE_OK && config->automatic_target_port)
        result = number_automatic(db, &config->target_ports[targets].id, USUAL_TARGET_PORT,
                                  "automatic target");
    if (result == SQLITE_OK && config->automatic_initiator_port)
        result = number_automatic(db, &fabric->ports[initiators].id, USUAL_INITIATOR_PORT,
                                  "automatic initiator");
    return result;
}
