/* The routes by which the drivers reach a target. They hold secrets. */
#pragma once

#include "aliases/resolve/coverage.h"

#define MAX_ROUTES 64

struct routes {
    struct route each[MAX_ROUTES];
    size_t count;
};

/* In all of these, @port is the initiator port that the caller named, or 0. */

bool array_has_iscsi_port(const struct fabric *fabric, const struct array *array, uint16_t port);
void subsystem_name(const struct owner *owner, const struct netaddr *address,
                    char out[ARRAY_NAME_SIZE]);

/* Sets @routes to one for each initiator port that may reach @address: none, if it has no owner.
 * Returns that owner. */
struct owner routes_to_portal(struct routes *routes, const struct coverage *coverage,
                              const struct netaddr *address, const char *target, uint16_t port);
/* The same, followed by the other portals that its array lists beside it. */
void routes_to_subsystem(struct routes *routes, const struct coverage *coverage,
                         const struct netaddr *address, const char *target, uint16_t port);

/* The array that lists @wwpn, or NULL. */
const struct array *fc_owner(const struct fabric *fabric, uint64_t wwpn);
/* The configured port through which @path may be used, or NULL. */
const struct initiator_port *fc_port_of(const struct fabric *fabric, const struct array *array,
                                        const struct fc_path *path, uint16_t port);
void routes_add_fc(struct routes *routes, const struct array *array,
                   const struct initiator_port *port, const struct fc_path *path);
