#include "aliases/resolve/coverage.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

enum rank {
    RANK_NONE,
    RANK_IMPLICIT_NAME,
    RANK_IMPLICIT_ADDRESS,
    RANK_NETWORK, /* plus the length of its prefix */
    RANK_NAME = RANK_NETWORK + 129,
    RANK_ADDRESS,
};

static bool is_name(const struct listed_portal *portal)
{
    return portal->endpoint->host[0] != '\0';
}

static bool has_name(const struct listed_portal *portal, const struct endpoint *name)
{
    return is_name(portal) && portal->endpoint->address.port == name->address.port &&
           strcasecmp(portal->endpoint->host, name->host) == 0;
}

static struct listed_portal list_portal(const struct coverage *before, const struct array *array,
                                        const struct endpoint *endpoint)
{
    struct listed_portal portal = { 0 };
    if (endpoint->host[0] == '\0') {
        portal.addresses[portal.address_count++] = endpoint->address;
        portal.settled = true;
    }
    for (size_t i = 0; i < before->portal_count && !portal.settled; i++)
        if (has_name(&before->portals[i], endpoint))
            portal = before->portals[i];
    portal.array = array;
    portal.endpoint = endpoint;
    return portal;
}

int coverage_set_fabric(struct coverage *coverage, struct fabric *fabric)
{
    size_t count = 0;
    for (size_t i = 0; i < fabric->array_count; i++)
        count += fabric->arrays[i].portal_count;
    struct coverage next = {
        .fabric = fabric_ref(fabric),
        .portals = calloc(count + 1, sizeof(*next.portals)),
    };
    for (size_t i = 0; next.portals && i < fabric->array_count; i++) {
        const struct array *array = &fabric->arrays[i];
        for (size_t j = 0; j < array->portal_count; j++)
            next.portals[next.portal_count++] = list_portal(coverage, array, &array->portals[j]);
    }
    coverage_done(coverage);
    *coverage = next;
    return next.portals ? 0 : -ENOMEM;
}

void coverage_done(struct coverage *coverage)
{
    free(coverage->portals);
    fabric_unref(coverage->fabric);
}

static unsigned portal_rank(const struct listed_portal *portal, const struct netaddr *address)
{
    for (size_t i = 0; i < portal->address_count; i++) {
        if (!netaddr_equal(&portal->addresses[i], address))
            continue;
        if (array_is_implicit(portal->array))
            return is_name(portal) ? RANK_IMPLICIT_NAME : RANK_IMPLICIT_ADDRESS;
        return is_name(portal) ? RANK_NAME : RANK_ADDRESS;
    }
    return RANK_NONE;
}

static unsigned network_rank(const struct array *array, const struct netaddr *address)
{
    unsigned best = RANK_NONE;
    for (size_t i = 0; i < array->network_count; i++) {
        unsigned rank = RANK_NETWORK + array->networks[i].prefix_bits;
        if (rank > best && network_contains(&array->networks[i], address))
            best = rank;
    }
    return best;
}

struct owner coverage_owner(const struct coverage *coverage, const struct netaddr *address)
{
    struct owner owner = { 0 };
    /* A connection to the wildcard address would reach this machine. */
    if (!coverage->portals || address->family == 0 || netaddr_is_wildcard(address))
        return owner;

    unsigned best = RANK_NONE;
    bool may_be_listed = false;
    for (size_t i = 0; i < coverage->portal_count; i++) {
        const struct listed_portal *portal = &coverage->portals[i];
        unsigned rank = portal_rank(portal, address);
        if (rank > best) {
            best = rank;
            owner = (struct owner){ .array = portal->array, .listed = true };
        }
        may_be_listed |= !portal->settled && portal->endpoint->address.port == address->port;
    }
    /* Until DNS has spoken, a network could take another array's portal for its own and send it a
     * secret. */
    for (size_t i = 0; !may_be_listed && i < coverage->fabric->array_count; i++) {
        unsigned rank = network_rank(&coverage->fabric->arrays[i], address);
        if (rank > best) {
            best = rank;
            owner = (struct owner){ .array = &coverage->fabric->arrays[i] };
        }
    }
    return owner;
}

void coverage_learn(struct coverage *coverage, const struct answer *answer)
{
    for (size_t i = 0; i < coverage->portal_count; i++) {
        struct listed_portal *portal = &coverage->portals[i];
        if (!has_name(portal, &answer->subject))
            continue;
        portal->settled = true;
        if (answer->count > 0) {
            portal->address_count = answer->count;
            memcpy(portal->addresses, answer->items, answer->count * sizeof(struct netaddr));
        }
    }
}

bool coverage_is_settled(const struct coverage *coverage)
{
    for (size_t i = 0; i < coverage->portal_count; i++)
        if (!coverage->portals[i].settled)
            return false;
    return true;
}
