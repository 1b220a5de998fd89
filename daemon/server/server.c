/* The server's start, its change to another configuration, and its end. */
#include "daemon/server/backing.h"
#include "daemon/server/task_set.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct server *server_new(struct services *services)
{
    struct server *server = calloc(1, sizeof(*server));

    if (!server || command_table_init(&server->table) != 0) {
        free(server);
        return NULL;
    }
    server->services = services;
    TAILQ_INIT(&server->nexuses);
    TAILQ_INIT(&server->entries);
    TAILQ_INIT(&server->aborting);
    TAILQ_INIT(&server->stops);
    TAILQ_INIT(&server->requests);
    return server;
}

static bool same_initiator_port(const struct initiator_port *a, const struct initiator_port *b)
{
    return a->id == b->id && a->wwpn == b->wwpn && strcmp(a->name, b->name) == 0;
}

/* Whether each port of @a is in @b, as far as VPD page 88h shows it. */
static bool ports_within(const struct config *a, const struct config *b)
{
    size_t found = 0;

    for (size_t i = 0; i < a->target_port_count; i++) {
        for (size_t j = 0; j < b->target_port_count; j++)
            found += a->target_ports[i].id == b->target_ports[j].id;
    }
    for (size_t i = 0; i < a->fabric->port_count; i++) {
        for (size_t j = 0; j < b->fabric->port_count; j++)
            found += same_initiator_port(&a->fabric->ports[i], &b->fabric->ports[j]);
    }
    return found == a->target_port_count + a->fabric->port_count;
}

/* Hosts lose a unit that is removed or renumbered. A renumbered one keeps its disk and its
 * reservations. */
static void retire_units(struct server *server, const struct inventory *old)
{
    const struct inventory *new = &server->inventory;
    struct entry *entry;

    TAILQ_FOREACH (entry, &server->entries, link) {
        const struct unit *unit = entry->command.unit;

        if (unit != new->stand_in && unit != inventory_unit(new, unit->config->number))
            entry_abort(entry, ABORT_STATUS_NO_UNIT);
    }
    for (size_t number = 0; number < old->number_limit; number++) {
        struct unit *unit = old->by_number[number];

        if (!unit || unit == inventory_unit(new, number))
            continue;
        while (!TAILQ_EMPTY(&unit->itls))
            itl_close(TAILQ_FIRST(&unit->itls));
        if (unit != inventory_unit_by_serial(new, unit->serial))
            unit_close_disk(unit);
    }
}

static void update_unit(struct unit *unit, struct config *config, const struct lun_config *lun)
{
    struct config *previous_owner = unit->config_owner;
    const struct lun_config *previous = unit->config;

    unit->config = lun;
    unit->config_owner = config_ref(config);
    if (lun->read_only != previous->read_only)
        unit_raise_attention(unit, NULL, ASC_MODE_PARAMETERS_CHANGED);
    unit_configure_disk(unit, previous);
    config_unref(previous_owner);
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

static void update_nexus(struct nexus *nexus, const struct inventory *old, bool ports_changed)
{
    const struct inventory *new = &nexus->server->inventory;
    struct rights old_rights = nexus->rights;

    rights_init(&nexus->rights, new->config, &nexus->info);
    for (size_t number = 0; number < max_u64(old->number_limit, new->number_limit); number++) {
        struct itl_nexus *itl = nexus_find_itl(nexus, number);

        if (inventory_unit_for(old, &old_rights, number) !=
            inventory_unit_for(new, &nexus->rights, number))
            nexus->luns_changed = true;
        if (itl)
            update_itl(itl, ports_changed);
    }
}

static void switch_to(struct server *server, const struct inventory *new)
{
    struct inventory old = server->inventory;
    struct config *config = new->config;
    bool ports_changed =
        old.config && !(ports_within(old.config, config) && ports_within(config, old.config));
    struct nexus *nexus;

    server->inventory = *new;
    retire_units(server, &old);
    for (size_t i = 0; i < config->lun_count; i++)
        update_unit(new->by_number[config->luns[i].number], config, &config->luns[i]);
    TAILQ_FOREACH (nexus, &server->nexuses, link)
        update_nexus(nexus, &old, ports_changed);
    server_enforce_rights(server);
    inventory_done(&old);
    target_readmit(server->target);
}

int server_configure(struct server *server, struct errmsg *errmsg)
{
    struct services *services = server->services;
    struct config *config = services->config;
    struct inventory inventory;

    if (server->inventory.config && strcmp(server->inventory.config->name, config->name) != 0)
        return errmsg_set(errmsg, -EINVAL, "changing the daemon's name takes a restart");
    if (!server->target)
        server->target =
            target_new(services->loop, services->buffers, config->name, &server_target_ops, server);
    if (!server->target)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");

    int error = inventory_build(server, config, &inventory, errmsg);

    if (error)
        return error;
    error =
        target_set_ports(server->target, config->target_ports, config->target_port_count, errmsg);
    if (error) {
        inventory_done(&inventory);
        return error;
    }
    switch_to(server, &inventory);
    return 0;
}

static void announce_settled(struct deferred *call)
{
    struct notice *notice = CONTAINER_OF(call, struct notice, call);
    void (*run)(void *context) = notice->run;

    notice->run = NULL;
    run(notice->context);
}

static void finish_closing(struct deferred *call)
{
    struct server *server = CONTAINER_OF(call, struct server, closed.call);
    struct notice closed = server->closed;

    deferred_cancel(&server->reaper);
    command_table_done(&server->table);
    free(server);
    closed.run(closed.context);
}

void server_review(struct server *server)
{
    struct loop *loop = server->services->loop;

    if (server->settled.run && server->unsettled_units == 0)
        loop_defer(loop, &server->settled.call, announce_settled);
    if (server->closed.run && !server->target && TAILQ_EMPTY(&server->nexuses))
        loop_defer(loop, &server->closed.call, finish_closing);
}

void server_await_units(struct server *server, void (*settled)(void *context), void *context)
{
    server->settled.run = settled;
    server->settled.context = context;
    server_review(server);
}

static void target_closed(void *context)
{
    struct server *server = context;

    server->target = NULL;
    server_review(server);
}

void server_close(struct server *server, void (*closed)(void *context), void *context)
{
    struct entry *entry;
    struct nexus *nexus;

    server->settled.run = NULL;
    deferred_cancel(&server->settled.call);
    server->closed.run = closed;
    server->closed.context = context;

    TAILQ_FOREACH (entry, &server->entries, link)
        entry_abort(entry, ABORT_STATUS_SILENCE);
    TAILQ_FOREACH (nexus, &server->nexuses, link)
        nexus->rights = (struct rights){ 0 };
    for (size_t number = 0; number < server->inventory.number_limit; number++) {
        if (server->inventory.by_number[number])
            unit_close_disk(server->inventory.by_number[number]);
    }
    inventory_done(&server->inventory);
    if (server->target)
        target_close(server->target, target_closed, server);
    server_review(server);
}
