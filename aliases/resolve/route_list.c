#include "aliases/resolve/route_list.h"

static bool suits_iscsi(const struct array *array, const struct initiator_port *candidate,
                        uint16_t port)
{
    return candidate->wwpn == 0 && array_takes_port(array, candidate, port);
}

bool array_has_iscsi_port(const struct fabric *fabric, const struct array *array, uint16_t port)
{
    for (size_t i = 0; i < fabric->port_count; i++)
        if (suits_iscsi(array, &fabric->ports[i], port))
            return true;
    return false;
}

void subsystem_name(const struct owner *owner, const struct netaddr *address,
                    char out[ARRAY_NAME_SIZE])
{
    if (owner->listed)
        text_copy(out, ARRAY_NAME_SIZE, owner->array->name);
    else
        text_copy(out, ARRAY_NAME_SIZE, netaddr_text(address).text);
}

static void add_portal(struct routes *routes, const struct fabric *fabric,
                       const struct owner *owner, const struct netaddr *address, const char *target,
                       uint16_t port)
{
    const struct array *array = owner->array;
    for (size_t i = 0; i < fabric->port_count && routes->count < MAX_ROUTES; i++) {
        const struct initiator_port *initiator = &fabric->ports[i];
        if (!suits_iscsi(array, initiator, port))
            continue;
        struct route *route = &routes->each[routes->count++];
        *route = (struct route){
            .kind = ROUTE_ISCSI,
            .port = initiator->id,
            .portal = *address,
            .chap = array->chap,
            .mutual_chap = array->mutual_chap,
        };
        text_copy(route->array, sizeof(route->array), array->name);
        subsystem_name(owner, address, route->subsystem);
        text_copy(route->initiator, sizeof(route->initiator), initiator->name);
        text_copy(route->interface, sizeof(route->interface), initiator->interface);
        text_copy(route->target, sizeof(route->target), target);
    }
}

struct owner routes_to_portal(struct routes *routes, const struct coverage *coverage,
                              const struct netaddr *address, const char *target, uint16_t port)
{
    struct owner owner = coverage_owner(coverage, address);
    routes->count = 0;
    if (owner.array)
        add_portal(routes, coverage->fabric, &owner, address, target, port);
    return owner;
}

static bool leads_to(const struct routes *routes, const struct netaddr *address)
{
    for (size_t i = 0; i < routes->count; i++)
        if (netaddr_equal(&routes->each[i].portal, address))
            return true;
    return false;
}

void routes_to_subsystem(struct routes *routes, const struct coverage *coverage,
                         const struct netaddr *address, const char *target, uint16_t port)
{
    struct owner owner = routes_to_portal(routes, coverage, address, target, port);
    for (size_t i = 0; owner.listed && i < coverage->portal_count; i++) {
        const struct listed_portal *portal = &coverage->portals[i];
        for (size_t j = 0; portal->array == owner.array && j < portal->address_count; j++) {
            const struct netaddr *other = &portal->addresses[j];
            if (!leads_to(routes, other) && coverage_owner(coverage, other).array == owner.array)
                add_portal(routes, coverage->fabric, &owner, other, target, port);
        }
    }
}

const struct array *fc_owner(const struct fabric *fabric, uint64_t wwpn)
{
    for (size_t i = 0; i < fabric->array_count; i++)
        if (array_has_wwpn(&fabric->arrays[i], wwpn))
            return &fabric->arrays[i];
    return NULL;
}

const struct initiator_port *fc_port_of(const struct fabric *fabric, const struct array *array,
                                        const struct fc_path *path, uint16_t port)
{
    for (size_t i = 0; i < fabric->port_count; i++) {
        const struct initiator_port *hba = &fabric->ports[i];
        if (hba->wwpn != 0 && hba->wwpn == path->hba_wwpn && array_takes_port(array, hba, port))
            return hba;
    }
    return NULL;
}

void routes_add_fc(struct routes *routes, const struct array *array,
                   const struct initiator_port *port, const struct fc_path *path)
{
    if (routes->count == MAX_ROUTES)
        return;
    struct route *route = &routes->each[routes->count++];
    *route = (struct route){ .kind = ROUTE_SG, .port = port->id, .wwpn = path->wwpn };
    text_copy(route->array, sizeof(route->array), array->name);
    text_copy(route->subsystem, sizeof(route->subsystem), array->name);
    text_copy(route->sg_path, sizeof(route->sg_path), path->sg_path);
}
