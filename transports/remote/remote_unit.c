/* Opens a remote unit as a device. Each opening is a device of its own, and all that is costly,
 * the connections and what the probes found, is shared through the pool.
 *
 * A unit is first being opened, and belongs to its request. Once a route is ready it becomes a
 * device, and lives until the last reference to that is gone. All its work is done in step(), which
 * anything that may have changed its state defers. */
#include "transports/remote/remote_unit.h"

#include "transports/device/device_ops.h"
#include "transports/remote/scsi/cdb.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

static const struct route *route_in_use(const struct remote_unit *unit)
{
    return &remote_unit_nexus(unit)->session->route;
}

static void set_names(struct device_info *info, const struct route *route, uint64_t lun)
{
    struct lun_text number = lun_text(lun);
    char target[3 * ISCSI_NAME_SIZE];
    text_percent_encode(target, sizeof(target), route->target, URL_RESERVED);
    if (route->kind == ROUTE_SG) {
        text_format(info->name, sizeof(info->name), "fc://%016" PRIx64 "/%s", route->wwpn,
                    number.text);
        text_format(info->identity.key, sizeof(info->identity.key), "fc:%016" PRIx64 "/%s",
                    route->wwpn, number.text);
    } else {
        text_format(info->name, sizeof(info->name), "iscsi://%s/%s/%s",
                    netaddr_text(&route->portal).text, target, number.text);
        text_format(info->identity.key, sizeof(info->identity.key), "iscsi:%s/%s", route->target,
                    number.text);
    }
    text_lower(info->identity.key);
    text_copy(info->array, sizeof(info->array), route->array);
    text_copy(info->identity.subsystem, sizeof(info->identity.subsystem), route->subsystem);
}

static void unit_free(struct remote_unit *unit)
{
    remote_unit_detach(unit);
    deferred_cancel(&unit->step);
    timer_stop(&unit->alarm);
    builder_done(&unit->query.data);
    free(unit);
}

static void unit_destroy(struct device *device)
{
    struct remote_unit *unit = remote_unit_of(device);
    assert(unit->in_flight == 0 && TAILQ_EMPTY(&unit->waiting));
    unit_free(unit);
}

/* The array finds the source by its designator, which names the right disk for sure only within
 * one target. */
static uint64_t unit_copy_limit(const struct device *destination, const struct device *source)
{
    const struct remote_unit *to = remote_unit_of(destination), *from = remote_unit_of(source);
    const struct designator *to_name = copy_designator(&destination->info);
    const struct designator *from_name = copy_designator(&source->info);
    if (remote_unit_nexus(to)->refusals.refused[FEATURE_COPY])
        return 0;
    if (to->target != from->target || !to_name || !from_name || !from->facts.has_copy_manager)
        return 0;
    if (designator_equal(to_name, from_name) && to->facts.lun != from->facts.lun)
        return 0;
    return to->facts.max_copy_blocks;
}

static const struct device_ops unit_ops = {
    .start = remote_io_start,
    .cancel = remote_io_cancel,
    .copy_limit = unit_copy_limit,
    .destroy = unit_destroy,
};

/* Ends an opening that failed, or a query. The unit is freed first, since the callback may free the
 * pool. */
static void conclude(struct remote_unit *unit, enum remote_failure failure, const char *why)
{
    remote_opened_fn *opened = unit->opened;
    remote_reply_fn *answered = unit->answered;
    void *context = unit->context;
    struct route route = *route_in_use(unit);
    struct probe_query query = unit->query;
    struct remote_result result = { .failure = failure,
                                    .redirect = unit->search.failure.redirect,
                                    .login_status = unit->search.failure.login_status,
                                    .is_reserved = unit->met_conflict,
                                    .route = &route };
    set_names(&unit->device.info, &route, unit->lun);
    if (why)
        errmsg_set(&result.errmsg, 0, "%s: %s", unit->device.info.name, why);
    unit->query.data = (struct builder){ 0 };
    unit_free(unit);
    if (answered)
        answered(context, &result, why ? NULL : &query.reply, builder_view(&query.data));
    else
        opened(context, &result);
    builder_done(&query.data);
}

static void finish_opening(struct remote_unit *unit, const struct initiator_nexus *nexus)
{
    unit->facts = nexus->facts;
    unit->device.info = unit->facts.info;
    set_names(&unit->device.info, route_in_use(unit), unit->lun);
    if (device_init(&unit->device, unit->pool->loop, &unit_ops) < 0) {
        conclude(unit, REMOTE_NO_MEMORY, "out of memory");
        return;
    }
    unit->is_open = true;
    timer_stop(&unit->alarm);
    unit->opened(unit->context,
                 &(struct remote_result){ .device = &unit->device, .route = route_in_use(unit) });
}

static void on_alarm(struct timer *alarm)
{
    remote_unit_wake(CONTAINER_OF(alarm, struct remote_unit, alarm));
}

static void set_alarm(struct remote_unit *unit, uint64_t now_ns, uint64_t due_ns)
{
    if (due_ns == UINT64_MAX)
        timer_stop(&unit->alarm);
    else
        timer_start(unit->pool->loop, &unit->alarm,
                    (due_ns - min_u64(due_ns, now_ns)) / NS_PER_MS + 1, on_alarm);
}

static bool lun_is_addressable(const struct remote_unit *unit)
{
    return route_in_use(unit)->kind == ROUTE_SG || unit->lun << 16 == 0;
}

static void step_opening(struct remote_unit *unit, uint64_t now_ns)
{
    if (!lun_is_addressable(unit)) {
        conclude(unit, REMOTE_NO_UNIT, "only single-level LUNs can be reached over iSCSI");
        return;
    }
    uint64_t due_ns = remote_unit_find_route(unit, now_ns);
    const struct unit_path *path = remote_unit_path(unit);
    if (path && unit->answered)
        conclude(unit, REMOTE_OK, NULL);
    else if (path)
        finish_opening(unit, path->path.nexus);
    else if (unit->failed_round > 0)
        conclude(unit, unit->search.failure.failure, unit->search.failure.errmsg.text);
    else if (now_ns >= unit->open_deadline_ns)
        conclude(unit, REMOTE_NO_CONNECTION, "it did not answer in time");
    else
        set_alarm(unit, now_ns, min_u64(due_ns, unit->open_deadline_ns));
}

/* A route is sought while a request waits for one, and for as long as the device counts as
 * unreachable, so that it recovers by itself. */
static void step(struct deferred *call)
{
    struct remote_unit *unit = CONTAINER_OF(call, struct remote_unit, step);
    uint64_t now_ns = loop_now_ns(unit->pool->loop);
    if (!unit->is_open) {
        step_opening(unit, now_ns);
        return;
    }
    uint64_t due_ns = UINT64_MAX;
    bool wanted = !TAILQ_EMPTY(&unit->waiting) || unit->device.unreachable || unit->search.running;
    if (wanted && !unit->device.stale)
        due_ns = remote_unit_find_route(unit, now_ns);
    set_alarm(unit, now_ns, min_u64(due_ns, remote_ios_advance(unit, now_ns)));
}

void remote_unit_wake(struct remote_unit *unit)
{
    loop_defer(unit->pool->loop, &unit->step, step);
}

void remote_doubt(struct device *device)
{
    struct remote_unit *unit = remote_unit_of(device);
    for (size_t i = 0; i < unit->route_count; i++)
        for (size_t index = 0; index < SESSIONS_PER_ROUTE; index++)
            if (unit->routes[i].paths[index].path.nexus)
                nexus_note_answer(unit->routes[i].paths[index].path.nexus,
                                  DISPOSITION_UNIT_CHANGED);
}

static void abandon(struct remote_request *request)
{
    unit_free(CONTAINER_OF(request, struct remote_unit, request));
}

static struct remote_request *start(struct remote_pool *pool, const struct route *routes,
                                    size_t count, const struct remote_unit *wanted)
{
    struct remote_unit *unit =
        count > 0 ? calloc(1, sizeof(*unit) + count * sizeof(unit->routes[0])) : NULL;
    if (!unit)
        return NULL;
    *unit = *wanted;
    unit->pool = pool;
    unit->route_count = count;
    unit->request.abandon = abandon;
    uint64_t patience_ms = 2 * (uint64_t)pool->settings.device_timeout_ms +
                           (count + 1) * link_connect_timeout_ms(&pool->settings);
    unit->open_deadline_ns = loop_now_ns(pool->loop) + patience_ms * NS_PER_MS;
    TAILQ_INIT(&unit->waiting);
    if (remote_unit_attach(unit, routes) < 0) {
        unit_free(unit);
        return NULL;
    }
    remote_unit_wake(unit);
    return &unit->request;
}

struct remote_request *remote_open(struct remote_pool *pool, const struct route *routes,
                                   size_t count, uint64_t lun, remote_opened_fn *opened,
                                   void *context)
{
    return start(pool, routes, count,
                 &(struct remote_unit){ .lun = lun, .opened = opened, .context = context });
}

struct remote_request *remote_ask(struct remote_pool *pool, const struct route *routes,
                                  size_t count, uint64_t lun, struct view cdb, uint32_t max_len,
                                  remote_reply_fn *answered, void *context)
{
    struct remote_unit wanted = {
        .lun = lun, .answered = answered, .context = context, .query.max_len = max_len
    };
    assert(cdb.len == cdb_len_of(cdb.data[0]));
    memcpy(wanted.query.cdb, cdb.data, cdb.len);
    return start(pool, routes, count, &wanted);
}
