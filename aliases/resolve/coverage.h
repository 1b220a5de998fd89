/* Which array an address belongs to. Every connection to an array is decided here.
 *
 * An address has at most one array: the first of a portal written as an address, a portal written
 * as a host name, the narrowest network, and last the address of a [lun]. */
#pragma once

#include "aliases/fabric.h"
#include "aliases/sources/sources.h"

/* A portal that an array lists, and where it is. */
struct listed_portal {
    const struct array *array;
    const struct endpoint *endpoint;
    struct netaddr addresses[DNS_MAX_ADDRESSES]; /* of a host name: the last answer there was */
    size_t address_count;
    bool settled; /* false until DNS has first answered, or failed to */
    uint64_t asked_ns;
};

struct coverage {
    struct fabric *fabric;
    struct listed_portal *portals;
    size_t portal_count;
};

/* Valid until the fabric is replaced. */
struct owner {
    const struct array *array; /* NULL if the address must not be connected to */
    bool listed;               /* as one of the array's portals */
};

/* Starts from { 0 }, and keeps what is known of host names. Returns 0, or -ENOMEM with nothing
 * covered by a portal, nor by a network. */
int coverage_set_fabric(struct coverage *coverage, struct fabric *fabric);
void coverage_done(struct coverage *coverage);

struct owner coverage_owner(const struct coverage *coverage, const struct netaddr *address);
/* Takes note of any answer from DNS that is about a listed portal. */
void coverage_learn(struct coverage *coverage, const struct answer *answer);
bool coverage_is_settled(const struct coverage *coverage);
