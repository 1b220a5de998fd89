/* Chooses a device's route, and its lane along that route.
 *
 * A device stays on a route until that fails. Then it tries each in turn, without waiting long for
 * a silent one before starting on the next, and takes the first that leads to the same unit. */
#include "transports/remote/remote_unit.h"
#include "transports/support/log.h"

#include <errno.h>

#define HEAD_START_MAX_MS 1000
#define PAUSE_MIN_MS 50
#define PAUSE_MAX_MS 1000
/* Twice what the kernel lets one socket keep unacknowledged by default. */
#define LANE_FULL_BYTES (8 * MIB)
#define LANE_REST_NS (30 * NS_PER_S)

static struct unit_path *first_lane(struct remote_unit *unit, size_t route)
{
    return &unit->routes[route].lanes[0];
}

/* The route that many places after the current one, going round. */
static size_t route_after(const struct remote_unit *unit, size_t locations)
{
    size_t route = unit->current + locations;
    return route < unit->route_count ? route : route - unit->route_count;
}

static void on_event(struct path *base, enum path_event event)
{
    struct unit_path *path = CONTAINER_OF(base, struct unit_path, path);
    struct remote_unit *unit = path->unit;
    const struct remote_result *failure = &base->nexus->failure;

    if (event == PATH_INTERRUPTED && !unit->opened && path == first_lane(unit, unit->current))
        unit->device.interruptions++;
    if (event == PATH_FAILED && path->trying && failure->failure > unit->search.failure.failure)
        unit->search.failure = *failure;
    if (event == PATH_FAILED) {
        unit->search.met_reservation |= path->trying && base->nexus->is_reserved;
        path->trying = false;
        path->rests_until_ns = loop_now_ns(unit->pool->loop) + LANE_REST_NS;
    }
    remote_unit_wake(unit);
}

static int attach(struct remote_unit *unit, struct unit_path *path, const struct route *route,
                  unsigned lane)
{
    path->unit = unit;
    path->path.notify = on_event;
    return path_attach(&path->path, unit->pool, route, lane, unit->lun);
}

int routes_attach(struct remote_unit *unit, const struct route *routes)
{
    for (size_t i = 0; i < unit->route_count; i++)
        if (attach(unit, first_lane(unit, i), &routes[i], 0) < 0)
            return -ENOMEM;
    unit->target = first_lane(unit, 0)->path.nexus->session->target;
    return 0;
}

void routes_detach(struct remote_unit *unit)
{
    for (size_t i = 0; i < unit->route_count; i++)
        for (size_t lane = 0; lane < LANES; lane++)
            path_detach(&unit->routes[i].lanes[lane].path);
}

static bool is_ready(const struct unit_path *path)
{
    return path->path.nexus && path->path.nexus->state == NEXUS_READY;
}

static bool is_usable(struct unit_path *path)
{
    if (!is_ready(path))
        return false;
    const struct initiator_nexus *nexus = path->path.nexus;
    if (path->unit->opened)
        return true;
    if (path->checked_epoch != nexus->epoch) {
        path->checked_epoch = nexus->epoch;
        path->is_ours = facts_still_hold(&path->unit->facts, &nexus->facts);
    }
    return path->is_ours;
}

struct unit_path *routes_current(struct remote_unit *unit)
{
    struct unit_path *path = first_lane(unit, unit->current);
    return is_usable(path) ? path : NULL;
}

static void adopt(struct remote_unit *unit, size_t route)
{
    if (route != unit->current && !unit->opened) {
        const struct route *way = &first_lane(unit, route)->path.nexus->session->route;
        struct netaddr_text portal = netaddr_text(&way->portal);
        log_warning("%s: now using %s through port %u", unit->device.info.name,
                    way->kind == ROUTE_SG ? way->sg_path : portal.text, way->port);
        unit->device.interruptions++;
    }
    unit->current = route;
    unit->device.unreachable = false;
    unit->search = (struct search){ .round = unit->search.round };
    for (size_t i = 0; i < unit->route_count; i++)
        first_lane(unit, i)->trying = false;
}

static void go_stale(struct remote_unit *unit)
{
    log_warning("%s is no longer the disk that was opened", unit->device.info.name);
    unit->device.stale = true;
}

/* Returns false if there is none. */
static bool adopt_ready_route(struct remote_unit *unit)
{
    for (size_t i = 0; i < unit->route_count; i++) {
        size_t route = route_after(unit, i);
        struct unit_path *path = first_lane(unit, route);
        if (is_usable(path)) {
            adopt(unit, route);
            return true;
        }
        if (is_ready(path)) {
            path->trying = false;
            unit->search.met_another_unit = true;
        }
    }
    return false;
}

/* A nexus may have become ready, and been put in doubt again, before we could look. */
static void keep_trying(struct remote_unit *unit)
{
    for (size_t i = 0; i < unit->route_count; i++)
        if (first_lane(unit, i)->trying)
            nexus_prepare(first_lane(unit, i)->path.nexus);
}

static bool any_is_trying(struct remote_unit *unit)
{
    for (size_t i = 0; i < unit->route_count; i++)
        if (first_lane(unit, i)->trying)
            return true;
    return false;
}

static void begin_round(struct search *search)
{
    search->running = true;
    search->started = 0;
    search->round++;
    search->failure.failure = REMOTE_OK;
    search->met_reservation = false;
}

static void end_round(struct remote_unit *unit, uint64_t now_ns)
{
    struct search *search = &unit->search;
    search->running = false;
    search->pause_ms =
        (uint32_t)min_u64(max_u64(search->pause_ms * UINT64_C(2), PAUSE_MIN_MS),
                          min_u64(unit->pool->settings.device_timeout_ms / 8 + 1, PAUSE_MAX_MS));
    search->next_start_ns = now_ns + search->pause_ms * NS_PER_MS;
    unit->failed_round = search->round;
    unit->kept_out = search->met_reservation;
    if (search->met_another_unit)
        go_stale(unit);
}

static void start_next_route(struct remote_unit *unit, uint64_t now_ns)
{
    struct search *search = &unit->search;
    struct unit_path *path = first_lane(unit, route_after(unit, search->started++));
    uint64_t head_start_ms = min_u64(unit->pool->settings.device_timeout_ms / 8, HEAD_START_MAX_MS);
    search->next_start_ns = now_ns + head_start_ms * NS_PER_MS;
    if (is_ready(path))
        return;
    path->trying = true;
    nexus_prepare(path->path.nexus);
}

uint64_t routes_search(struct remote_unit *unit, uint64_t now_ns)
{
    struct search *search = &unit->search;
    struct unit_path *current = first_lane(unit, unit->current);
    if (is_ready(current) && !is_usable(current)) {
        go_stale(unit);
        return UINT64_MAX;
    }
    /* A route that is merely being probed again is worth its head start. */
    bool recheck = !unit->opened && current->path.nexus->session->state == SESSION_UP &&
                   (search->started == 0 ||
                    (search->started == 1 && current->trying && now_ns < search->next_start_ns));
    if ((!recheck || is_ready(current)) && adopt_ready_route(unit))
        return UINT64_MAX;

    if (!search->running && now_ns < search->next_start_ns)
        return search->next_start_ns;
    if (!search->running)
        begin_round(search);
    keep_trying(unit);
    while (search->started < unit->route_count &&
           (!any_is_trying(unit) || now_ns >= search->next_start_ns))
        start_next_route(unit, now_ns);

    if (any_is_trying(unit))
        return search->started < unit->route_count ? search->next_start_ns : UINT64_MAX;
    if (adopt_ready_route(unit))
        return UINT64_MAX;
    end_round(unit, now_ns);
    return search->next_start_ns;
}

static uint64_t load_of(const struct unit_path *path)
{
    const struct initiator_session *session = path->path.nexus->session;
    return session->bytes_in_flight + (session->link.window_closed ? LANE_FULL_BYTES : 0);
}

static void open_lane(struct remote_unit *unit, unsigned lane)
{
    struct unit_path *lanes = unit->routes[unit->current].lanes;
    if (loop_now_ns(unit->pool->loop) < lanes[lane].rests_until_ns)
        return;
    if (lanes[lane].path.nexus ||
        attach(unit, &lanes[lane], &lanes[0].path.nexus->session->route, lane) == 0)
        nexus_prepare(lanes[lane].path.nexus);
}

struct unit_path *routes_pick_lane(struct remote_unit *unit)
{
    struct unit_path *lanes = unit->routes[unit->current].lanes;
    const struct initiator_nexus *first = lanes[0].path.nexus;
    /* On a near link more sessions only cost time. */
    if (unit->single_lane || first->session->route.kind != ROUTE_ISCSI ||
        first->facts.info.round_trip_us < FAR_ROUND_TRIP_US)
        return &lanes[0];

    struct unit_path *best = &lanes[0];
    unsigned spare = 0;
    for (unsigned lane = LANES - 1; lane > 0; lane--) {
        if (!is_usable(&lanes[lane]))
            spare = lane;
        else if (!lanes[lane].path.nexus->session->fence.needed &&
                 load_of(&lanes[lane]) < load_of(best))
            best = &lanes[lane];
    }
    if (spare && load_of(best) >= LANE_FULL_BYTES)
        open_lane(unit, spare);
    return best;
}
