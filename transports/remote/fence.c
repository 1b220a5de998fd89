/* When a connection is lost with a write on it, that write may still be on its way, or waiting in
 * the target. Until the old session is known to be dead, its target is in doubt, and nothing is
 * written to it by any session. These end the doubt:
 *
 * - A login with the old ISID in the old portal group, through any portal. The target must end the
 *   old session and its tasks before it answers (RFC 7143 6.3.5).
 * - The old portal closed the connection or turns us away, so it has dropped the session, and the
 *   target is alive in another portal group.
 * - Two minutes, the longest that a TCP segment may live (RFC 9293 3.4.2). We reset the socket, so
 *   nothing was sent after the loss. */
#include "transports/remote/pool.h"
#include "transports/support/log.h"

#define SEGMENT_LIFETIME_NS (120 * NS_PER_S)
#define ROUND_PAUSE_MS 250

static void try_next_portal(struct session *session);

void fence_stop(struct session *session)
{
    struct fence *fence = &session->fence;
    timer_stop(&fence->pause);
    link_close(&fence->link);
    fence->dialling = false;
    session->target->doubts -= fence->needed;
    fence->needed = false;
}

static void lift(struct session *session)
{
    fence_stop(session);
    struct session *sibling;
    LIST_FOREACH (sibling, &session->target->sessions, in_target)
        nexuses_notify(sibling);
    if (session->state == SESSION_WANTED)
        session_connect(session);
    session_review(session);
}

static void add_portal(struct fence *fence, const struct netaddr *portal)
{
    for (size_t i = 0; i < fence->portal_count; i++)
        if (netaddr_equal(&fence->portals[i], portal))
            return;
    if (fence->portal_count < FENCE_MAX_PORTALS)
        fence->portals[fence->portal_count++] = *portal;
}

static void begin_round(struct session *session)
{
    struct fence *fence = &session->fence;
    fence->portal_count = fence->next_portal = 0;
    /* A portal that went silent is likely to cost a whole timeout, so it comes last. */
    if (fence->peer_let_go)
        add_portal(fence, &session->route.portal);
    const struct session *sibling;
    LIST_FOREACH (sibling, &session->target->sessions, in_target)
        if (!netaddr_equal(&sibling->route.portal, &session->route.portal))
            add_portal(fence, &sibling->route.portal);
    add_portal(fence, &session->route.portal);
    add_portal(fence, &fence->address);
    try_next_portal(session);
}

static void after_pause(struct timer *pause)
{
    struct session *session = CONTAINER_OF(pause, struct session, fence.pause);
    struct fence *fence = &session->fence;
    if ((fence->peer_let_go && fence->other_group_is_up) ||
        loop_now_ns(session->link.loop) - fence->since_ns >= SEGMENT_LIFETIME_NS)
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

static void after_own_login(struct session *session)
{
    session->fence.dialling = false;
    if (session->state == SESSION_WANTED)
        session_connect(session);
    try_next_portal(session);
}

static void on_up(struct link *link)
{
    struct session *session = CONTAINER_OF(link, struct session, fence.link);
    link_close(link);
    if (note_login(&session->fence, link))
        lift(session);
    else
        after_own_login(session);
}

static void on_down(struct link *link)
{
    struct session *session = CONTAINER_OF(link, struct session, fence.link);
    note_answer(&session->fence, link, link->failure.by_peer);
    after_own_login(session);
}

static void dial(struct session *session, const struct netaddr *portal)
{
    struct fence *fence = &session->fence;
    fence->dialling = true;
    fence->link = (struct link){ .loop = session->link.loop,
                                 .settings = session->link.settings,
                                 .route = &session->route,
                                 .isid = session->link.isid,
                                 .up = on_up,
                                 .down = on_down };
    link_open(&fence->link, portal);
}

/* Whichever login is under way calls this again when it ends. */
static void try_next_portal(struct session *session)
{
    struct fence *fence = &session->fence;
    if (fence->dialling || session->state == SESSION_CONNECTING || timer_armed(&fence->pause))
        return;
    while (fence->next_portal < fence->portal_count) {
        const struct netaddr *portal = &fence->portals[fence->next_portal++];
        bool is_own = netaddr_equal(portal, &session->route.portal);
        if (is_own && session->state == SESSION_DOWN) {
            session_connect(session);
            return;
        }
        /* Once the session is up in another group, a login just anywhere could end it. */
        if (session->state == SESSION_DOWN ||
            (netaddr_equal(portal, &fence->address) && !fence->peer_let_go)) {
            dial(session, portal);
            return;
        }
    }
    timer_start(session->link.loop, &fence->pause, ROUND_PAUSE_MS, after_pause);
}

void fence_after_up(struct session *session)
{
    if (!session->fence.needed)
        return;
    if (note_login(&session->fence, &session->link))
        lift(session);
    else
        try_next_portal(session);
}

void fence_after_down(struct session *session, bool was_up)
{
    struct fence *fence = &session->fence;
    const struct link *link = &session->link;
    if (fence->needed) {
        /* No write is sent while there is doubt, so this loss adds none. */
        if (!was_up)
            note_answer(fence, link, link->failure.by_peer);
        try_next_portal(session);
    } else if (link->failure.in_doubt) {
        log_info("array %s: holding back writes to %s until its old session is known to be dead",
                 session->route.array, session->route.target);
        *fence = (struct fence){ .needed = true,
                                 .address = link->address,
                                 .portal_group = link->portal_group,
                                 .peer_let_go = link->failure.by_peer,
                                 .since_ns = loop_now_ns(link->loop) };
        session->target->doubts++;
        begin_round(session);
    }
}
