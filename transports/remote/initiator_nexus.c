/* One LUN through one session.
 *
 *   UNKNOWN    Nothing that we know of it can be trusted.
 *   PREPARING  It waits for its session's login, or is being probed.
 *   READY      From the end of a probe until the connection is lost, or the unit says that it has
 *              changed.
 *
 * A ready one is kept after its last path has gone, so that opening the unit again costs nothing.
 */
#include "transports/remote/pool.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define STANDBY_PAUSE_NS (500 * NS_PER_MS)
/* Not every array announces that write protection has ended, or that LUN 0 has appeared. */
#define RESTRICTION_LIFETIME_NS (10 * NS_PER_S)

static uint64_t now_ns(const struct initiator_nexus *nexus)
{
    return loop_now_ns(nexus->session->link.loop);
}

static void notify(struct initiator_nexus *nexus, enum path_event event)
{
    struct path *path;
    LIST_FOREACH (path, &nexus->paths, link)
        path->notify(path, event);
}

static void nexus_free(struct initiator_nexus *nexus)
{
    probe_abandon(nexus->probe);
    LIST_REMOVE(nexus, link);
    free(nexus);
}

static void free_if_useless(struct initiator_nexus *nexus)
{
    if (LIST_EMPTY(&nexus->paths) &&
        (nexus->query || (nexus->state != NEXUS_READY && !nexus->moved_tape)))
        nexus_free(nexus);
}

/* @visit may free the nexus that it is given. */
static void for_each_nexus(struct initiator_session *session,
                           void (*visit)(struct initiator_nexus *))
{
    for (size_t i = 0; i < NEXUS_BUCKETS; i++) {
        struct initiator_nexus *next;
        for (struct initiator_nexus *nexus = LIST_FIRST(&session->nexuses[i]); nexus;
             nexus = next) {
            next = LIST_NEXT(nexus, link);
            visit(nexus);
        }
    }
}

static void forget(struct initiator_nexus *nexus)
{
    if (nexus->state != NEXUS_READY || nexus->query)
        return;
    nexus->state = NEXUS_UNKNOWN;
    notify(nexus, PATH_CHANGED);
    free_if_useless(nexus);
}

static void fail(struct initiator_nexus *nexus, const struct remote_result *failure)
{
    nexus->state = NEXUS_UNKNOWN;
    nexus->failure = *failure;
    notify(nexus, PATH_FAILED);
}

static void on_probed(struct probe_listener *listener, const struct remote_result *result,
                      const struct unit_facts *facts)
{
    struct initiator_nexus *nexus = CONTAINER_OF(listener, struct initiator_nexus, listener);
    bool resized = nexus->resize_announced;
    nexus->probe = NULL;
    nexus->resize_announced = false;
    if (!facts) {
        fail(nexus, result);
        return;
    }
    if (nexus->query && nexus->query->cdb[0] == OP_REPORT_LUNS)
        nexuses_forget(nexus->session);
    if (resized)
        nexus->announced_blocks = facts->info.blocks;
    nexus->facts = *facts;
    nexus->state = NEXUS_READY;
    nexus->epoch++;
    nexus->probed_ns = nexus->heard_ns = now_ns(nexus);
    nexus->known_on_this_connection = true;
    notify(nexus, PATH_CHANGED);
}

/* One that a query took was meant for the LUN's shared nexus. */
static void on_attention(struct probe_listener *listener, enum disposition disposition)
{
    struct initiator_nexus *nexus = CONTAINER_OF(listener, struct initiator_nexus, listener);
    nexus_note_answer(nexus, nexus->query ? DISPOSITION_LUNS_CHANGED : disposition);
}

void nexuses_forget(struct initiator_session *session)
{
    for_each_nexus(session, forget);
}

void nexus_distrust_if_quiet(struct initiator_nexus *nexus)
{
    if (nexus->commands_in_flight == 0 && nexus->facts.info.type == TYPE_BLOCK &&
        now_ns(nexus) - nexus->heard_ns > nexus->session->link.settings->trust_ms * NS_PER_MS)
        forget(nexus);
}

void nexus_note_answer(struct initiator_nexus *nexus, enum disposition disposition)
{
    nexus->heard_ns = now_ns(nexus);
    if (disposition == DISPOSITION_RESET && nexus->known_on_this_connection)
        notify(nexus, PATH_INTERRUPTED);
    nexus->resize_announced |= disposition == DISPOSITION_RESIZED;
    if (disposition == DISPOSITION_STANDBY)
        nexus->standby_until_ns = now_ns(nexus) + STANDBY_PAUSE_NS;

    if (disposition == DISPOSITION_LUNS_CHANGED)
        nexuses_forget(nexus->session);
    else if (disposition == DISPOSITION_RESET || disposition_is_change(disposition) ||
             disposition == DISPOSITION_STANDBY || disposition == DISPOSITION_NO_UNIT)
        forget(nexus);
}

static void start_probe(struct initiator_nexus *nexus)
{
    if (nexus->state != NEXUS_PREPARING)
        return;
    nexus->listener = (struct probe_listener){ .attention = on_attention, .done = on_probed };
    bool is_first = nexus->epoch == 0;
    nexus->probe = probe_start(&nexus->session->link, is_first ? nexus->lun : nexus->facts.lun,
                               is_first, nexus->query, &nexus->listener);
    if (!nexus->probe)
        fail(nexus, &(struct remote_result){ REMOTE_NO_MEMORY, .errmsg = { "out of memory" } });
}

void nexus_prepare(struct initiator_nexus *nexus)
{
    if (nexus->state != NEXUS_UNKNOWN)
        return;
    /* Some standby ports pass a probe, and refuse only the data. */
    if (now_ns(nexus) < nexus->standby_until_ns) {
        fail(nexus,
             &(struct remote_result){ REMOTE_BAD_UNIT, .errmsg = { "the port is on standby" } });
        return;
    }
    nexus->state = NEXUS_PREPARING;
    nexus->may_reconnect = nexus->session->state == SESSION_UP;
    if (nexus->session->state == SESSION_UP)
        start_probe(nexus);
    else
        session_connect(nexus->session);
}

void nexuses_session_up(struct initiator_session *session)
{
    for_each_nexus(session, start_probe);
}

static void interrupt(struct initiator_nexus *nexus)
{
    if (nexus->known_on_this_connection)
        notify(nexus, PATH_INTERRUPTED);
}

static void lose_connection(struct initiator_nexus *nexus)
{
    const struct link_failure *failure = &nexus->session->link.failure;
    probe_abandon(nexus->probe);
    nexus->probe = NULL;
    nexus->known_on_this_connection = false;
    if (nexus->state != NEXUS_PREPARING) {
        forget(nexus);
    } else if (nexus->may_reconnect && failure->by_peer) {
        /* The pooled connection had died unnoticed, which says nothing about a new one. */
        nexus->may_reconnect = false;
        session_connect(nexus->session);
    } else {
        fail(nexus, &failure->result);
    }
}

void nexuses_session_down(struct initiator_session *session, bool was_up)
{
    if (was_up)
        for_each_nexus(session, interrupt);
    for_each_nexus(session, lose_connection);
}

static void notify_change(struct initiator_nexus *nexus)
{
    notify(nexus, PATH_CHANGED);
}

void nexuses_notify(struct initiator_session *session)
{
    for_each_nexus(session, notify_change);
}

void nexuses_free(struct initiator_session *session)
{
    for_each_nexus(session, nexus_free);
}

static struct initiator_nexus *find_or_add(struct initiator_session *session, uint64_t lun,
                                           struct probe_query *query)
{
    size_t bucket = (lun >> 48) % NEXUS_BUCKETS;
    struct initiator_nexus *nexus;
    LIST_FOREACH (nexus, &session->nexuses[bucket], link)
        if (nexus->lun == lun && nexus->query == query)
            return nexus;
    nexus = calloc(1, sizeof(*nexus));
    if (!nexus)
        return NULL;
    nexus->session = session;
    nexus->lun = lun;
    nexus->query = query;
    LIST_INSERT_HEAD(&session->nexuses[bucket], nexus, link);
    return nexus;
}

int path_attach(struct path *path, struct remote_pool *pool, const struct route *route,
                unsigned index, uint64_t lun)
{
    struct initiator_session *session = pool_session(pool, route, index);
    if (!session)
        return -ENOMEM;
    struct initiator_nexus *nexus = find_or_add(session, lun, path->query);
    session->paths += nexus != NULL;
    session_review(session);
    if (!nexus)
        return -ENOMEM;

    path->nexus = nexus;
    LIST_INSERT_HEAD(&nexus->paths, path, link);
    bool restricted = nexus->facts.info.read_only || !nexus->facts.present;
    if (restricted && now_ns(nexus) - nexus->probed_ns > RESTRICTION_LIFETIME_NS)
        forget(nexus);
    return 0;
}

void path_detach(struct path *path)
{
    struct initiator_nexus *nexus = path->nexus;
    if (!nexus)
        return;
    struct initiator_session *session = nexus->session;
    /* Nobody will see whether that query takes a unit attention. */
    if (nexus->query && nexus->probe)
        nexuses_forget(session);
    path->nexus = NULL;
    LIST_REMOVE(path, link);
    free_if_useless(nexus);
    assert(session->paths > 0);
    session->paths--;
    session_review(session);
}
