/* One open device on a remote unit: its routes, and the requests that wait for one. */
#pragma once

#include "transports/remote/pool.h"

struct unit_path {
    struct path path;
    struct remote_unit *unit;
    uint64_t checked_epoch; /* of the nexus, when we last compared it with our facts */
    bool is_ours;           /* what that comparison found */
    bool trying;
    uint64_t rests_until_ns; /* an extra session that failed is left alone for a while */
};

struct unit_route {
    struct unit_path
        paths[SESSIONS_PER_ROUTE]; /* the first is always attached, the others on demand */
};

/* One round of trying each route in turn. */
struct route_search {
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
    bool is_open;
    remote_opened_fn *opened;
    remote_reply_fn *answered; /* in place of @opened, for a unit that only carries @query */
    struct probe_query query;
    void *context;
    uint64_t open_deadline_ns;

    struct deferred step;
    struct timer alarm;
    struct route_search search;
    uint64_t failed_round; /* the last one that found no route */
    bool met_conflict;     /* in that round, by a reservation that forbids even the probe */
    TAILQ_HEAD(, remote_io) waiting;
    unsigned in_flight;
    bool primary_only; /* a reservation may admit only the first session */
    bool moved_tape;   /* by any route */

    size_t current, route_count;
    struct unit_route routes[];
};

static inline struct remote_unit *remote_unit_of(const struct device *device)
{
    return CONTAINER_OF(device, struct remote_unit, device);
}

/* That of the primary session of the route in use. */
static inline struct initiator_nexus *remote_unit_nexus(const struct remote_unit *unit)
{
    return unit->routes[unit->current].paths[0].path.nexus;
}

/* remote_unit.c */
/* Has the unit look at its routes and its waiting requests, soon. */
void remote_unit_wake(struct remote_unit *unit);

/* path_selection.c */
int remote_unit_attach(struct remote_unit *unit, const struct route *routes);
void remote_unit_detach(struct remote_unit *unit);
/* The primary path of the route in use, if it is fit for I/O right now. */
struct unit_path *remote_unit_path(struct remote_unit *unit);
/* Looks for a route that works. Returns when to call it again if nothing happens before. */
uint64_t remote_unit_find_route(struct remote_unit *unit, uint64_t now_ns);
/* The path along the current route that has most room for a transfer. */
struct unit_path *remote_unit_pick_path(struct remote_unit *unit);

/* remote_io.c */
void remote_io_start(struct device *device, struct io *io);
void remote_io_cancel(struct device *device, struct io *io);
/* Sends or ends the waiting requests that it can. Returns when to call it again. */
uint64_t remote_ios_advance(struct remote_unit *unit, uint64_t now_ns);
