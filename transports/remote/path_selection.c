/* Chooses a device's route, and the session along that route.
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
#define SESSION_FULL_BYTES (8 * MIB)
#define EXTRA_SESSION_PAUSE_NS (30 * NS_PER_S)

static struct unit_path *primary_path(struct remote_unit *unit, size_t route)
{
    return &unit->routes[route].paths[0];
}

/* The route that many steps after the current one, going round. */
static size_t route_after(const struct remote_unit *unit, size_t steps)
{
    size_t route = unit->current + steps;
    return route < unit->route_count ? route : route - unit->route_count;
}

static void on_event(struct path *base, enum path_event event)
{
    struct unit_path *path = CONTAINER_OF(base, struct unit_path, path);
    struct remote_unit *unit = path->unit;
    const struct remote_result *failure = &base->nexus->failure;

    if (event == PATH_INTERRUPTED && unit->is_open && path == primary_path(unit, unit->current))
        unit->device.interruptions++;
    if (event == PATH_FAILED && path->trying && failure->failure > unit->search.failure.failure)
        unit->search.failure = *failure;
    if (event == PATH_FAILED) {
        unit->search.met_reservation |= path->trying && failure->is_reserved;
        path->trying = false;
        path->rests_until_ns = loop_now_ns(unit->pool->loop) + EXTRA_SESSION_PAUSE_NS;
    }
    remote_unit_wake(unit);
}

static int attach(struct remote_unit *unit, struct unit_path *path, const struct route *route,
                  unsigned index)
{
    path->unit = unit;
    path->path.notify = on_event;
    path->path.query = unit->answered ? &unit->query : NULL;
    return path_attach(&path->path, unit->pool, route, index, unit->lun);
}

int remote_unit_attach(struct remote_unit *unit, const struct route *routes)
{
    for (size_t i = 0; i < unit->route_count; i++)
        if (attach(unit, primary_path(unit, i), &routes[i], 0) < 0)
            return -ENOMEM;
    unit->target = primary_path(unit, 0)->path.nexus->session->target;
    return 0;
}

void remote_unit_detach(struct remote_unit *unit)
{
    for (size_t i = 0; i < unit->route_count; i++)
        for (size_t index = 0; index < SESSIONS_PER_ROUTE; index++)
            path_detach(&unit->routes[i].paths[index].path);
}

static bool is_ready(const struct unit_path *path)
{
    return path->path.nexus && path->path.nexus->state == NEXUS_READY;
}

/* The device goes on with the size that it had. But a larger disk with equal designators may be
 * another one, unless the array said that it was resized. */
static void follow_growth(struct remote_unit *unit, const struct initiator_nexus *nexus)
{
    uint64_t blocks = nexus->facts.info.blocks;
    if (blocks > unit->facts.info.blocks && blocks == nexus->announced_blocks)
        unit->facts.info.blocks = blocks;
}

static bool is_usable(struct unit_path *path)
{
    if (!is_ready(path))
        return false;
    const struct initiator_nexus *nexus = path->path.nexus;
    if (!path->unit->is_open)
        return true;
    if (path->checked_epoch != nexus->epoch) {
        path->checked_epoch = nexus->epoch;
        follow_growth(path->unit, nexus);
        path->is_ours = facts_still_hold(&path->unit->facts, &nexus->facts);
    }
    return path->is_ours;
}

struct unit_path *remote_unit_path(struct remote_unit *unit)
{
    struct unit_path *path = primary_path(unit, unit->current);
    return is_usable(path) ? path : NULL;
}

static void adopt(struct remote_unit *unit, size_t route)
{
    if (route != unit->current && unit->is_open) {
        const struct route *way = &primary_path(unit, route)->path.nexus->session->route;
        struct netaddr_text portal = netaddr_text(&way->portal);
        log_warning("%s: now using %s through port %u", unit->device.info.name,
                    way->kind == ROUTE_SG ? way->sg_path : portal.text, way->port);
        unit->device.interruptions++;
    }
    unit->current = route;
    unit->device.unreachable = false;
    unit->search = (struct route_search){ .round = unit->search.round };
    for (size_t i = 0; i < unit->route_count; i++)
        primary_path(unit, i)->trying = false;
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
        struct unit_path *path = primary_path(unit, route);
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
        if (primary_path(unit, i)->trying)
            nexus_prepare(primary_path(unit, i)->path.nexus);
}

static bool any_is_trying(struct remote_unit *unit)
{
    for (size_t i = 0; i < unit->route_count; i++)
        if (primary_path(unit, i)->trying)
            return true;
    return false;
}

static void begin_round(struct route_search *search)
{
    search->running = true;
    search->started = 0;
    search->round++;
    search->failure.failure = REMOTE_OK;
    search->met_reservation = false;
}

static void end_round(struct remote_unit *unit, uint64_t now_ns)
{
    struct route_search *search = &unit->search;
    search->running = false;
    search->pause_ms =
        (uint32_t)min_u64(max_u64(search->pause_ms * UINT64_C(2), PAUSE_MIN_MS),
                          min_u64(unit->pool->settings.device_timeout_ms / 8 + 1, PAUSE_MAX_MS));
    search->next_start_ns = now_ns + search->pause_ms * NS_PER_MS;
    unit->failed_round = search->round;
    unit->met_conflict = search->met_reservation;
    if (search->met_another_unit)
        go_stale(unit);
}

static void start_next_route(struct remote_unit *unit, uint64_t now_ns)
{
    struct route_search *search = &unit->search;
    struct unit_path *path = primary_path(unit, route_after(unit, search->started++));
    uint64_t head_start_ms = min_u64(unit->pool->settings.device_timeout_ms / 8, HEAD_START_MAX_MS);
    search->next_start_ns = now_ns + head_start_ms * NS_PER_MS;
    if (is_ready(path))
        return;
    path->trying = true;
    nexus_prepare(path->path.nexus);
}

uint64_t remote_unit_find_route(struct remote_unit *unit, uint64_t now_ns)
{
    struct route_search *search = &unit->search;
    struct unit_path *current = primary_path(unit, unit->current);
    if (is_ready(current) && !is_usable(current)) {
        go_stale(unit);
        return UINT64_MAX;
    }
    /* A route that is merely being probed again is worth its head start. */
    bool recheck = unit->is_open && current->path.nexus->session->state == SESSION_UP &&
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
    return session->bytes_in_flight + (session->link.window_closed ? SESSION_FULL_BYTES : 0);
}

static void open_extra_session(struct remote_unit *unit, unsigned index)
{
    struct unit_path *paths = unit->routes[unit->current].paths;
    if (loop_now_ns(unit->pool->loop) < paths[index].rests_until_ns)
        return;
    if (paths[index].path.nexus ||
        attach(unit, &paths[index], &paths[0].path.nexus->session->route, index) == 0)
        nexus_prepare(paths[index].path.nexus);
}

struct unit_path *remote_unit_pick_path(struct remote_unit *unit)
{
    struct unit_path *paths = unit->routes[unit->current].paths;
    const struct initiator_nexus *first = paths[0].path.nexus;
    /* On a near link more sessions only cost time. */
    if (unit->primary_only || first->session->route.kind != ROUTE_ISCSI ||
        first->facts.info.round_trip_us < FAR_ROUND_TRIP_US)
        return &paths[0];

    struct unit_path *best = &paths[0];
    unsigned spare = 0;
    for (unsigned index = SESSIONS_PER_ROUTE - 1; index > 0; index--) {
        if (!is_usable(&paths[index]))
            spare = index;
        else if (!paths[index].path.nexus->session->reinstatement.pending &&
                 load_of(&paths[index]) < load_of(best))
            best = &paths[index];
    }
    if (spare && load_of(best) >= SESSION_FULL_BYTES)
        open_extra_session(unit, spare);
    return best;
}
