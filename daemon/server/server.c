/* The server's start, its change to another configuration, and its end. */
#include "daemon/luns/lun_table.h"
#include "daemon/server/internal.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct server *server_new(struct services *services, const struct command_table *table)
{
    struct server *server = calloc(1, sizeof(*server));

    if (!server)
        return NULL;
    server->services = services;
    command_index_init(&server->index, table);
    TAILQ_INIT(&server->nexuses);
    TAILQ_INIT(&server->commands);
    TAILQ_INIT(&server->abort_waits);
    TAILQ_INIT(&server->tmfs);
    return server;
}

/* Whether VPD page 88h shows the same ports, in whatever order. No two share a number. */
static bool same_ports(const struct config *a, const struct config *b)
{
    size_t found = 0;

    for (size_t i = 0; i < a->target_port_count; i++) {
        for (size_t j = 0; j < b->target_port_count; j++)
            found += a->target_ports[i].id == b->target_ports[j].id;
    }
    for (size_t i = 0; i < a->fabric->port_count; i++) {
        const struct initiator_port *port = &a->fabric->ports[i];
        const struct initiator_port *other = fabric_port(b->fabric, port->id);
        found += other && other->wwpn == port->wwpn && strcmp(other->name, port->name) == 0;
    }
    return found == a->target_port_count + a->fabric->port_count &&
           found == b->target_port_count + b->fabric->port_count;
}

/* Hosts lose a unit that is removed or renumbered. A renumbered one keeps its disk and its
 * reservations. */
static void retire_units(struct server *server, const struct unit_table *old)
{
    const struct unit_table *new = &server->units;
    struct command *command;

    TAILQ_FOREACH (command, &server->commands, link) {
        const struct unit *unit = command->unit;

        if (unit != new->stand_in && unit != unit_table_at(new, unit->config->number))
            command_abort(command, ABORT_FOR_NO_UNIT);
    }
    for (size_t number = 0; number < old->number_limit; number++) {
        struct unit *unit = old->by_number[number];

        if (!unit || unit == unit_table_at(new, number))
            continue;
        while (!TAILQ_EMPTY(&unit->itls))
            itl_close(TAILQ_FIRST(&unit->itls));
        if (unit != unit_table_by_serial(new, unit->serial))
            lun_close(unit->lun);
    }
}

static void update_unit(struct unit *unit, struct config *config, const struct lun_config *line)
{
    if (line->read_only != unit->config->read_only)
        unit_raise_attention(unit, NULL, ASC_MODE_PARAMETERS_CHANGED);
    unit->config = line;
    unit->server->opening_units.pending += !lun_in_use(unit->lun);
    lun_configure(unit->lun, &unit->server->services->luns->in_use, config, line);
}

static void update_itl(struct itl_nexus *itl, bool ports_changed)
{
    enum right right = nexus_right_to(itl->nexus, itl->unit);
    bool write_protection_changed = right != itl->right;

    itl->right = right;
    if (right == RIGHT_NONE) {
        itl_close(itl);
        return;
    }
    if (write_protection_changed)
        itl_raise_attention(itl, ASC_MODE_PARAMETERS_CHANGED);
    if (ports_changed)
        itl_raise_attention(itl, ASC_INQUIRY_DATA_CHANGED);
}

static void update_nexus(struct nexus *nexus, const struct unit_table *old, bool ports_changed)
{
    const struct unit_table *new = &nexus->server->units;
    struct rights old_rights = nexus->rights;

    nexus->rights = rights_of(new->config, &nexus->info);
    for (size_t number = 0; number < max_u64(old->number_limit, new->number_limit); number++) {
        struct itl_nexus *itl = nexus_find_itl(nexus, number);

        if (unit_table_visible(old, &old_rights, number) !=
            unit_table_visible(new, &nexus->rights, number))
            nexus->luns_changed = true;
        if (itl)
            update_itl(itl, ports_changed);
    }
}

static void switch_to(struct server *server, const struct unit_table *new)
{
    struct unit_table old = server->units;
    struct config *config = new->config;
    bool ports_changed = old.config && !same_ports(old.config, config);
    struct command *command;
    struct nexus *nexus;

    server->units = *new;
    retire_units(server, &old);
    for (size_t i = 0; i < config->lun_count; i++)
        update_unit(new->by_number[config->luns[i].number], config, &config->luns[i]);
    TAILQ_FOREACH (nexus, &server->nexuses, link)
        update_nexus(nexus, &old, ports_changed);
    TAILQ_FOREACH (command, &server->commands, link)
        command_enforce_rights(command);
    unit_table_done(&old);
    target_readmit(server->target);
}

int server_configure(struct server *server, struct errmsg *errmsg)
{
    struct services *services = server->services;
    struct config *config = services->config;
    struct unit_table units = { 0 };

    assert(!server->units.config || strcmp(server->units.config->name, config->name) == 0);
    if (!server->target)
        server->target =
            target_new(services->loop, services->buffers, config->name, &server_target_ops, server);
    int error = server->target ? unit_table_build(server, config, &units, errmsg)
                               : errmsg_set(errmsg, -ENOMEM, "out of memory");

    if (!error)
        error = target_set_ports(server->target, config->target_ports, config->target_port_count,
                                 errmsg);
    if (error)
        unit_table_done(&units);
    else
        switch_to(server, &units);
    lun_table_release(services->luns);
    return error;
}

void server_await_units(struct server *server, void (*settled)(void *context), void *context)
{
    wait_group_await(&server->opening_units, server->services->loop, settled, context);
}

static void target_closed(void *context)
{
    wait_group_leave(&((struct server *)context)->users);
}

static void finish_closing(void *context)
{
    struct server *server = context;

    assert(TAILQ_EMPTY(&server->commands) && TAILQ_EMPTY(&server->tmfs));
    server->closed(server->closed_context);
    free(server);
}

void server_listen(struct server *server, void (*changed)(void *context), void *context)
{
    server->unit_changed = changed;
    server->listener = context;
}

void server_close(struct server *server, void (*closed)(void *context), void *context)
{
    struct command *command;
    struct nexus *nexus;

    wait_group_cancel(&server->opening_units);
    server->closed = closed;
    server->closed_context = context;

    TAILQ_FOREACH (command, &server->commands, link)
        command_abort(command, ABORT_SILENTLY);
    TAILQ_FOREACH (nexus, &server->nexuses, link)
        nexus->rights = (struct rights){ 0 };
    for (size_t number = 0; number < server->units.number_limit; number++) {
        if (server->units.by_number[number])
            lun_close(server->units.by_number[number]->lun);
    }
    unit_table_done(&server->units);
    if (server->target) {
        server->users.pending++;
        target_close(server->target, target_closed, server);
    }
    wait_group_await(&server->users, server->services->loop, finish_closing, server);
}
