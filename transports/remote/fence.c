/* When a connection is lost with a write on it, that write may still be on its way, or waiting in
 * the target. Until the old session is known to be dead, no session writes to those bytes of any of
 * its LUNs, as two LUNs may be one disk, and this session writes nothing. These end the doubt:
 *
 * - A login with the old ISID in the old portal group, through any portal. The target must end the
 *   old session and its tasks before it answers (RFC 7143 6.3.5).
 * - The old portal closed the connection or turns us away, so it has dropped the session, and the
 *   target is alive in another portal group.
 * - Two minutes, the longest that a TCP segment may live (RFC 9293 3.4.2). We reset the socket, so
 *   nothing was sent after the loss. */
#include "transports/remote/pool.h"
#include "transports/support/log.h"

#include <string.h>

#define ROUND_PAUSE_MS 250

static void try_next_approach(struct initiator_session *session);

void fence_stop(struct initiator_session *session)
{
    struct fence *fence = &session->fence;
    timer_stop(&fence->pause);
    timer_stop(&fence->expiry);
    link_close(&fence->link);
    fence->dialling = false;
    session->target->pool->fences -= fence->needed;
    fence->needed = false;
}

static void wake_writers(const struct known_target *target)
{
    struct initiator_session *session;
    for (const struct known_target *each = NULL; (each = pool_next_of_same_name(target, each));)
        LIST_FOREACH (session, &each->sessions, in_target)
            nexuses_notify(session);
}

static void lift(struct initiator_session *session)
{
    fence_stop(session);
    wake_writers(session->target);
    if (session->state == SESSION_WANTED)
        session_connect(session);
    session_review(session);
}

static void on_expiry(struct timer *expiry)
{
    lift(CONTAINER_OF(expiry, struct initiator_session, fence.expiry));
}

static bool covers(const struct fence *fence, struct reach reach)
{
    return fence->needed && fence->reach.at < reach.end && reach.at < fence->reach.end;
}

/* A namesake stands for another portal group: it is free once the old portal has let go. */
bool fences_cover(const struct known_target *target, struct reach reach)
{
    if (target->pool->fences == 0)
        return false;
    const struct initiator_session *session;
    for (const struct known_target *each = NULL; (each = pool_next_of_same_name(target, each));)
        LIST_FOREACH (session, &each->sessions, in_target)
            if (covers(&session->fence, reach) && (each == target || !session->fence.peer_let_go))
                return true;
    return false;
}

static bool is_approach(const struct approach *approach, const struct netaddr *portal,
                        const char *interface)
{
    return netaddr_equal(&approach->portal, portal) && strcmp(approach->interface, interface) == 0;
}

static void add_approach(struct fence *fence, const struct netaddr *portal, const char *interface)
{
    for (size_t i = 0; i < fence->approach_count; i++)
        if (is_approach(&fence->approaches[i], portal, interface))
            return;
    if (fence->approach_count == FENCE_MAX_APPROACHES)
        return;
    struct approach *approach = &fence->approaches[fence->approach_count++];
    approach->portal = *portal;
    text_copy(approach->interface, sizeof(approach->interface), interface);
}

/* The fault may be at the portal or at our own interface, so the ways of the target's other
 * sessions are tried too. */
static void begin_round(struct initiator_session *session)
{
    struct fence *fence = &session->fence;
    const struct route *own = &session->route;
    fence->approach_count = fence->next_approach = 0;
    /* A way that went silent is likely to cost a whole timeout, so it comes last. */
    if (fence->peer_let_go)
        add_approach(fence, &own->portal, own->interface);
    const struct initiator_session *sibling;
    LIST_FOREACH (sibling, &session->target->sessions, in_target) {
        const struct route *way = &sibling->route;
        bool differs = !netaddr_equal(&way->portal, &own->portal) ||
                       strcmp(way->interface, own->interface) != 0;
        if (differs && fence->approach_count < FENCE_MAX_APPROACHES - 2)
            add_approach(fence, &way->portal, way->interface);
    }
    add_approach(fence, &own->portal, own->interface);
    add_approach(fence, &fence->address, own->interface);
    try_next_approach(session);
}

static void after_pause(struct timer *pause)
{
    struct initiator_session *session = CONTAINER_OF(pause, struct initiator_session, fence.pause);
    struct fence *fence = &session->fence;
    if (fence->peer_let_go)
        wake_writers(session->target);
    if (fence->peer_let_go && fence->other_group_is_up)
        lift(session);
    else
        begin_round(session);
}

/* Any answer from the old address, even a refusal, shows that our reset could reach it too. */
static void note_answer(struct fence *fence, const struct link *link, bool answered)
{
    if ((answered && netaddr_equal(&link->address, &fence->address)) ||
        (link->redirects > 0 && netaddr_equal(&link->portal, &fence->address)))
        fence->peer_let_go = true;
}

/* Returns whether that login ended the old session. */
static bool note_login(struct fence *fence, const struct link *link)
{
    bool same_group = link->portal_group == NO_PORTAL_GROUP
                          ? netaddr_equal(&link->address, &fence->address)
                          : link->portal_group == fence->portal_group;
    fence->other_group_is_up |= !same_group;
    note_answer(fence, link, true);
    return same_group;
}

static void after_own_login(struct initiator_session *session)
{
    session->fence.dialling = false;
    if (session->state == SESSION_WANTED)
        session_connect(session);
    try_next_approach(session);
}

static void on_up(struct link *link)
{
    struct initiator_session *session = CONTAINER_OF(link, struct initiator_session, fence.link);
    link_close(link);
    if (note_login(&session->fence, link))
        lift(session);
    else
        after_own_login(session);
}

static void on_down(struct link *link)
{
    struct initiator_session *session = CONTAINER_OF(link, struct initiator_session, fence.link);
    note_answer(&session->fence, link, link->failure.by_peer);
    after_own_login(session);
}

static void dial(struct initiator_session *session, const struct approach *approach)
{
    struct fence *fence = &session->fence;
    fence->dialling = true;
    fence->route = session->route;
    text_copy(fence->route.interface, sizeof(fence->route.interface), approach->interface);
    fence->link = (struct link){ .loop = session->link.loop,
                                 .settings = session->link.settings,
                                 .route = &fence->route,
                                 .isid = session->link.isid,
                                 .up = on_up,
                                 .down = on_down };
    link_open(&fence->link, &approach->portal);
}

/* Whichever login is under way calls this again when it ends. */
static void try_next_approach(struct initiator_session *session)
{
    struct fence *fence = &session->fence;
    if (fence->dialling || session->state == SESSION_CONNECTING || timer_armed(&fence->pause))
        return;
    while (fence->next_approach < fence->approach_count) {
        const struct approach *approach = &fence->approaches[fence->next_approach++];
        bool is_own = is_approach(approach, &session->route.portal, session->route.interface);
        if (is_own && session->state == SESSION_DOWN) {
            session_connect(session);
            return;
        }
        /* Once the session is up in another group, a login just anywhere could end it. */
        if (session->state == SESSION_DOWN ||
            (netaddr_equal(&approach->portal, &fence->address) && !fence->peer_let_go)) {
            dial(session, approach);
            return;
        }
    }
    timer_start(session->link.loop, &fence->pause, ROUND_PAUSE_MS, after_pause);
}

void fence_after_up(struct initiator_session *session)
{
    if (!session->fence.needed)
        return;
    if (note_login(&session->fence, &session->link))
        lift(session);
    else
        try_next_approach(session);
}

void fence_after_down(struct initiator_session *session, bool was_up)
{
    struct fence *fence = &session->fence;
    const struct link *link = &session->link;
    if (fence->needed) {
        /* It sends no write while in doubt, so this loss adds none. */
        if (!was_up)
            note_answer(fence, link, link->failure.by_peer);
        try_next_approach(session);
    } else if (link->failure.in_doubt) {
        log_info("array %s: holding back writes to %s until its old session is known to be dead",
                 session->route.array, session->route.target);
        *fence = (struct fence){ .needed = true,
                                 .address = link->address,
                                 .portal_group = link->portal_group,
                                 .peer_let_go = link->failure.by_peer,
                                 .reach = link->failure.reach };
        timer_start(link->loop, &fence->expiry, link->settings->linger_ms, on_expiry);
        session->target->pool->fences++;
        begin_round(session);
    }
}
