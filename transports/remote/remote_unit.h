/* One open device on a remote unit: its routes, and the requests that wait for one. */
#pragma once

#include "transports/remote/pool.h"

struct unit_path {
    struct path path;
    struct remote_unit *unit;
    uint64_t checked_epoch; /* of the nexus, when we last compared it with our facts */
    bool is_ours;           /* what that comparison found */
    bool trying;
    uint64_t rests_until_ns; /* a further lane that failed is left alone for a while */
};

struct unit_route {
    struct unit_path lanes[LANES]; /* the first is always attached, the others on demand */
};

/* One round of trying each route in turn. */
struct search {
    bool running;
    size_t started;
    uint64_t round; /* rises as each begins */
    uint64_t next_start_ns;
    uint32_t pause_ms;
    bool met_another_unit, met_reservation;
    struct remote_result failure; /* the most telling so far */
};

struct remote_unit {
    struct device device;
    struct remote_pool *pool;
    struct known_target *target;
    uint64_t lun;
    struct unit_facts facts;

    struct remote_request request;
    remote_opened_fn *opened; /* NULL once it is open */
    void *context;
    uint64_t open_deadline_ns;

    struct deferred step;
    struct timer alarm;
    struct search search;
    uint64_t failed_round; /* the last one that found no route */
    bool kept_out;         /* in that round, by a reservation that forbids even the probe */
    TAILQ_HEAD(, remote_io) waiting;
    unsigned in_flight;
    bool single_lane; /* a reservation may admit only the first session */
    bool moved_tape;  /* by any route */

    size_t current, route_count;
    struct unit_route routes[];
};

static inline struct remote_unit *remote_unit_of(const struct device *device)
{
    return CONTAINER_OF(device, struct remote_unit, device);
}

/* That of the first lane of the route in use. */
static inline struct initiator_nexus *remote_unit_nexus(const struct remote_unit *unit)
{
    return unit->routes[unit->current].lanes[0].path.nexus;
}

/* unit.c */
/* Has the unit look at its routes and its waiting requests, soon. */
void remote_unit_wake(struct remote_unit *unit);

/* routes.c */
int routes_attach(struct remote_unit *unit, const struct route *routes);
void routes_detach(struct remote_unit *unit);
/* The first lane of the route in use, if it is fit for I/O right now. */
struct unit_path *routes_current(struct remote_unit *unit);
/* Looks for a route that works. Returns when to call it again if nothing happens before. */
uint64_t routes_search(struct remote_unit *unit, uint64_t now_ns);
/* The lane of the current route that has most room for a transfer. */
struct unit_path *routes_pick_lane(struct remote_unit *unit);

/* operation.c */
void operation_start(struct device *device, struct io *io);
void operation_cancel(struct device *device, struct io *io);
/* Sends or ends the waiting requests that it can. Returns when to call it again. */
uint64_t operations_advance(struct remote_unit *unit, uint64_t now_ns);
