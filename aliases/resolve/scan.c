/* The first half of a scan: SendTargets on the listed portals, iSNS for the networks and sysfs
 * for the WWPNs. The portals of an array are one box, so one that answers is enough. */
#include "aliases/resolve/scan_state.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void scan_miss(struct scan *scan, const char *format, ...)
{
    if (scan->incomplete)
        return;
    scan->incomplete = true;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(scan->errmsg.text, sizeof(scan->errmsg.text), format, arguments);
    va_end(arguments);
}

static void check(struct scan *scan, int error)
{
    if (error < 0)
        scan_miss(scan, "out of memory");
}

static bool is_ours(const struct scan *scan, const struct netaddr *address)
{
    return coverage_owner(&scan->resolver->coverage, address).array == scan->array;
}

/* Returns the entry for @name, which is made with @portal if it is new; NULL if there is no room.
 */
static struct unit_address *add_target(struct scan *scan, const char *name,
                                       const struct netaddr *portal)
{
    size_t count = scan->targets.len / sizeof(struct unit_address);
    struct unit_address *targets = (struct unit_address *)scan->targets.data;
    for (size_t i = count; i-- > 0;)
        if (iscsi_name_equal(targets[i].target, name))
            return &targets[i];
    if (count == SCAN_MAX_TARGETS) {
        scan_miss(scan, "it has more than %d targets", SCAN_MAX_TARGETS);
        return NULL;
    }
    struct unit_address where = { .portal = *portal };
    text_copy(where.target, sizeof(where.target), name);
    size_t at = builder_bytes(&scan->targets, &where, sizeof(where));
    return scan->targets.failed ? NULL : (struct unit_address *)(scan->targets.data + at);
}

static void add_port(struct scan *scan, uint16_t port)
{
    const uint16_t *ports = (const uint16_t *)scan->ports.data;
    for (size_t i = 0; i < scan->ports.len / sizeof(port); i++)
        if (ports[i] == port)
            return;
    builder_bytes(&scan->ports, &port, sizeof(port));
}

/* A target is looked for at the portal that named it, unless it is only elsewhere in the array. */
static void add_offers(struct scan *scan, const struct answer *answer)
{
    const struct remote_target *offers = answer->items;
    const struct netaddr *asked = &answer->subject.address;
    for (size_t i = 0; i < answer->count; i++)
        if (netaddr_equal(&offers[i].portal.address, asked))
            add_target(scan, offers[i].name, asked);
    for (size_t i = 0; i < answer->count; i++)
        if (is_ours(scan, &offers[i].portal.address))
            add_target(scan, offers[i].name, &offers[i].portal.address);
    for (size_t i = 0; i < answer->count; i++)
        add_target(scan, offers[i].name, asked);
}

static void read_units_when_ready(struct scan *scan)
{
    if (asker_is_waiting(&scan->iscsi) || asker_is_waiting(&scan->fc))
        return;
    timer_stop(&scan->grace);
    if (!scan->portal_answered && !scan->isns_answered) {
        if (scan->portal_errmsg.text[0] != '\0')
            scan_miss(scan, "%s", scan->portal_errmsg.text);
        if (scan->isns_errmsg.text[0] != '\0')
            scan_miss(scan, "iSNS: %s", scan->isns_errmsg.text);
    }
    scan_read_units(scan);
}

static void on_grace_over(struct timer *timer)
{
    struct scan *scan = CONTAINER_OF(timer, struct scan, grace);
    asker_cancel(&scan->iscsi);
    read_units_when_ready(scan);
}

static void on_targets(struct asker *asker, const struct answer *answer)
{
    struct scan *scan = CONTAINER_OF(asker, struct scan, iscsi);
    if (answer->failure == REMOTE_OK)
        add_port(scan, answer->port);
    else if (answer->failure != REMOTE_NOT_ISCSI)
        scan->portal_errmsg = answer->errmsg;
    if (answer->failure == REMOTE_OK && !scan->portal_answered) {
        scan->portal_answered = true;
        timer_start(scan->resolver->loop, &scan->grace, DISCOVERY_GRACE_MS, on_grace_over);
    }
    add_offers(scan, answer);
    read_units_when_ready(scan);
}

static void ask_portal(struct scan *scan, const struct netaddr *address)
{
    if (is_ours(scan, address))
        check(scan,
              resolver_ask_portal(scan->resolver, address, scan->port, &scan->iscsi, on_targets));
}

static void on_portal_resolved(struct asker *asker, const struct answer *answer)
{
    struct scan *scan = CONTAINER_OF(asker, struct scan, iscsi);
    const struct netaddr *addresses = answer->items;
    coverage_learn(&scan->resolver->coverage, answer);
    if (answer->failure != REMOTE_OK)
        errmsg_set(&scan->portal_errmsg, 0, "%s does not resolve: %s", answer->subject.host,
                   answer->errmsg.text);
    for (size_t i = 0; i < answer->count; i++)
        ask_portal(scan, &addresses[i]);
    read_units_when_ready(scan);
}

static void on_isns(struct asker *asker, const struct answer *answer)
{
    struct scan *scan = CONTAINER_OF(asker, struct scan, iscsi);
    const struct remote_target *offers = answer->items;
    if (answer->failure != REMOTE_OK)
        scan->isns_errmsg = answer->errmsg;
    else
        scan->isns_answered = scan->array->portal_count == 0;
    if (!coverage_is_settled(&scan->resolver->coverage))
        scan_miss(scan, "the host names of the portals are still being resolved");
    for (size_t i = 0; i < answer->count; i++)
        if (is_ours(scan, &offers[i].portal.address))
            add_target(scan, offers[i].name, &offers[i].portal.address);
    read_units_when_ready(scan);
}

static void on_fc_paths(struct asker *asker, const struct answer *answer)
{
    struct scan *scan = CONTAINER_OF(asker, struct scan, fc);
    const struct fabric *fabric = scan->resolver->coverage.fabric;
    const struct fc_path *paths = answer->items;
    bool online = false;
    for (size_t i = 0; i < answer->count; i++) {
        if (fc_owner(fabric, paths[i].wwpn) != scan->array ||
            !fc_port_of(fabric, scan->array, &paths[i], scan->port))
            continue;
        online = true;
        if (paths[i].sg_path[0] != '\0')
            builder_bytes(&scan->fc_paths, &paths[i], sizeof(paths[i]));
    }
    if (!online)
        scan_miss(scan, "no HBA sees any of its Fibre Channel ports online");
    read_units_when_ready(scan);
}

static void ask_portals(struct scan *scan)
{
    struct resolver *resolver = scan->resolver;
    for (size_t i = 0; i < resolver->coverage.portal_count; i++) {
        const struct listed_portal *portal = &resolver->coverage.portals[i];
        if (portal->array != scan->array || scan->array->portal_is_not_iscsi)
            continue;
        for (size_t j = 0; j < portal->address_count; j++)
            ask_portal(scan, &portal->addresses[j]);
        if (portal->endpoint->host[0] != '\0')
            check(scan, ask_dns(&resolver->sources, portal->endpoint, true, &scan->iscsi,
                                on_portal_resolved));
    }
}

static void find_targets(struct deferred *step)
{
    struct scan *scan = CONTAINER_OF(step, struct scan, step);
    const struct fabric *fabric = scan->resolver->coverage.fabric;
    struct sources *sources = &scan->resolver->sources;
    const struct array *array = scan->array;
    bool has_hba = false;
    for (size_t i = 0; i < fabric->port_count; i++) {
        const struct initiator_port *port = &fabric->ports[i];
        if (!array_takes_port(array, port, scan->port))
            continue;
        has_hba |= port->wwpn != 0;
        if (port->wwpn == 0 && fabric->has_isns && array->network_count > 0) {
            add_port(scan, port->id);
            check(scan, ask_isns(sources, &fabric->isns, port->name, "", &scan->iscsi, on_isns));
        }
    }
    if (has_hba && array->wwpn_count > 0)
        check(scan, ask_fc_ports(sources, 0, &scan->fc, on_fc_paths));
    if (array_has_iscsi_port(fabric, array, scan->port))
        ask_portals(scan);
    read_units_when_ready(scan);
}

struct scan *scan_start(struct resolver *resolver, const struct array *array, uint16_t port,
                        scan_done_fn *done, void *context)
{
    struct scan *scan = malloc(sizeof(*scan));
    if (!scan)
        return NULL;
    *scan = (struct scan){
        .resolver = resolver, .array = array, .port = port, .done = done, .context = context
    };

    loop_defer(resolver->loop, &scan->step, find_targets);
    return scan;
}

void scan_finish(struct scan *scan)
{
    assert(!scan->request);
    if (scan->listings.failed || scan->targets.failed || scan->ports.failed ||
        scan->fc_paths.failed)
        scan_miss(scan, "out of memory");
    /* A portal may name targets that are not for us. But if all refuse, a secret is wrong. */
    if (scan->was_refused && !scan->was_admitted)
        scan_miss(scan, "%s", scan->refusal.text);
    scan->done(scan->context, scan->listings, scan->incomplete ? &scan->errmsg : NULL);
    scan->listings = (struct builder){ 0 };
    scan_abandon(scan);
}

void scan_abandon(struct scan *scan)
{
    if (!scan)
        return;
    asker_cancel(&scan->iscsi);
    asker_cancel(&scan->fc);
    timer_stop(&scan->grace);
    deferred_cancel(&scan->step);
    remote_abandon(scan->request);
    builder_done(&scan->listings);
    builder_done(&scan->targets);
    builder_done(&scan->ports);
    builder_done(&scan->fc_paths);
    builder_done(&scan->luns);
    free(scan);
}
