/* SendTargets=All, in a session of its own that lasts for that one request. */
#include "transports/remote/link/iscsi.h"
#include "transports/remote/link/login_reply.h"
#include "transports/remote/pool.h"

#include <stdlib.h>
#include <string.h>

#define DISCOVERY_ISID_BIT 0x800000

struct discovery_session {
    struct remote_request request;
    struct route route;
    struct link link;
    struct timer deadline;
    struct deferred report;
    remote_targets_fn *found;
    void *context;

    bool answered;
    bool listed;
    struct builder targets; /* of struct remote_target */
};

static void discovery_free(struct discovery_session *discovery)
{
    /* Destroying the context calls on_text() once more. */
    discovery->answered = true;
    link_close(&discovery->link);
    timer_stop(&discovery->deadline);
    deferred_cancel(&discovery->report);
    explicit_bzero(&discovery->route, sizeof(discovery->route));
    builder_done(&discovery->targets);
    free(discovery);
}

static void conclude(struct discovery_session *discovery, const struct link_failure *failure)
{
    struct remote_result result = failure ? failure->result : (struct remote_result){ 0 };
    result.route = &discovery->route;
    discovery->answered = true;
    link_close(&discovery->link);

    /* libiscsi builds its lists backwards. */
    struct remote_target *targets = (struct remote_target *)discovery->targets.data;
    size_t count = failure ? 0 : discovery->targets.len / sizeof(*targets);
    for (size_t i = 0; i < count / 2; i++) {
        struct remote_target first = targets[i];
        targets[i] = targets[count - 1 - i];
        targets[count - 1 - i] = first;
    }
    discovery->found(discovery->context, &result, targets, count);
    discovery_free(discovery);
}

static void on_report(struct deferred *report)
{
    conclude(CONTAINER_OF(report, struct discovery_session, report), NULL);
}

/* Entries that make no sense are left out. A target without an address is at the one we asked. */
static void add_target(struct discovery_session *discovery,
                       const struct iscsi_discovery_address *entry)
{
    struct remote_target target = { .portal.address = discovery->link.address };
    if (!iscsi_name_valid(entry->target_name))
        return;
    text_copy(target.name, sizeof(target.name), entry->target_name);
    if (!entry->portals)
        builder_bytes(&discovery->targets, &target, sizeof(target));
    for (const struct iscsi_target_portal *at = entry->portals; at; at = at->next)
        if (target_address_parse(at->portal, &target.portal) == 0)
            builder_bytes(&discovery->targets, &target, sizeof(target));
}

static void on_text(struct iscsi_context *context, int status, void *data, void *owner)
{
    struct discovery_session *discovery = owner;
    if (discovery->answered)
        return;
    discovery->answered = true;
    struct connection *connection = connection_of(discovery->link.channel);
    if (status != SCSI_STATUS_GOOD) {
        connection_fail(connection, REMOTE_NO_CONNECTION,
                        status == SCSI_STATUS_CANCELLED ? "the connection was lost"
                                                        : iscsi_get_error(context));
        return;
    }
    for (const struct iscsi_discovery_address *entry = data; entry; entry = entry->next)
        add_target(discovery, entry);
    discovery->listed = !discovery->targets.failed;
    if (!discovery->listed)
        connection_fail(connection, REMOTE_NO_MEMORY, "out of memory");
    else
        loop_defer(discovery->link.loop, &discovery->report, on_report);
}

static void on_overdue(struct timer *deadline)
{
    link_abort(&CONTAINER_OF(deadline, struct discovery_session, deadline)->link,
               "no answer to SendTargets");
}

static void on_up(struct link *link)
{
    struct discovery_session *discovery = CONTAINER_OF(link, struct discovery_session, link);
    struct connection *connection = connection_of(link->channel);
    timer_start(link->loop, &discovery->deadline, link_login_timeout_ms(link), on_overdue);
    if (iscsi_discovery_async(connection->context, on_text, discovery) < 0)
        connection_fail(connection, REMOTE_NO_MEMORY, "out of memory");
}

static void on_down(struct link *link)
{
    struct discovery_session *discovery = CONTAINER_OF(link, struct discovery_session, link);
    conclude(discovery, discovery->listed ? NULL : &link->failure);
}

static void abandon(struct remote_request *request)
{
    discovery_free(CONTAINER_OF(request, struct discovery_session, request));
}

struct remote_request *remote_discover(struct remote_pool *pool, const struct route *route,
                                       remote_targets_fn *found, void *context)
{
    struct discovery_session *discovery = calloc(1, sizeof(*discovery));
    if (!discovery)
        return NULL;
    discovery->request.abandon = abandon;
    discovery->route = *route;
    discovery->route.kind = ROUTE_ISCSI;
    discovery->found = found;
    discovery->context = context;
    discovery->link = (struct link){
        .loop = pool->loop,
        .settings = &pool->settings,
        .route = &discovery->route,
        .isid = DISCOVERY_ISID_BIT | (pool->discoveries++ % DISCOVERY_ISID_BIT),
        .for_discovery = true,
        .up = on_up,
        .down = on_down,
    };
    link_open(&discovery->link, &route->portal);
    return &discovery->request;
}
