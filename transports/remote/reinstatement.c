/* Session reinstatement, after a connection was lost with writes on it.
 *
 * Such a write may still be on its way, or waiting in the target. Until the old session is known to
 * be dead, no session writes to those bytes of any of its LUNs, as two LUNs may be one disk, and
 * this session writes nothing. Meanwhile logins are tried in rounds, from and to every address that
 * we know for the target. Any of these ends the wait:
 *
 * - A login with the old ISID in the old portal group, through any portal. The target must end the
 *   old session and its tasks before it answers (RFC 7143 6.3.5).
 * - The old portal closed the connection or turns us away, so it has dropped the session, and the
 *   target is alive in another portal group.
 * - Two minutes, the longest that a TCP segment may live (RFC 9293 3.4.2). We reset the socket, so
 *   nothing was sent after the loss.
 *
 * After a takeover, every session that the predecessor may have had counts as lost with writes to
 * all bytes. Its portal group is not known, so only a login through its own portal is sure to end
 * it. One through a portal that works comes first, in case its own is silent. Hosts cannot wait two
 * minutes, so once the target has answered, the wait lasts a third of the device timeout at most.
 * Reads wait too: nobody here knows of those writes, so a mirror or a backup that had read their
 * bytes would never hear that they changed.
 */
#include "transports/remote/pool.h"
#include "transports/support/log.h"

#include <string.h>

#define ROUND_PAUSE_MS 250
#define TAKEOVER_WAIT_MAX_MS 30000

static void try_next_login_path(struct initiator_session *session);

void reinstatement_stop(struct initiator_session *session)
{
    struct reinstatement *state = &session->reinstatement;
    timer_stop(&state->pause);
    timer_stop(&state->expiry);
    link_close(&state->link);
    state->logging_in = false;
    session->target->pool->reinstatements -= state->pending;
    state->pending = false;
}

static void wake_writers(const struct known_target *target)
{
    struct initiator_session *session;
    for (const struct known_target *each = NULL; (each = pool_next_of_same_name(target, each));)
        LIST_FOREACH (session, &each->sessions, in_target)
            nexuses_notify(session);
}

static void finish(struct initiator_session *session)
{
    reinstatement_stop(session);
    wake_writers(session->target);
    if (session->state == SESSION_WANTED)
        session_connect(session);
    session_review(session);
}

static void on_expiry(struct timer *expiry)
{
    struct initiator_session *session =
        CONTAINER_OF(expiry, struct initiator_session, reinstatement.expiry);
    if (session->reinstatement.inherited && !session->reinstatement.awaits_target)
        log_warning("array %s: cannot log in to %s at %s to end a session that the last daemon may "
                    "have left there; writing without that",
                    session->route.array, session->route.target,
                    netaddr_text(&session->route.portal).text);
    finish(session);
}

static bool covers(const struct reinstatement *state, struct write_range range)
{
    return state->pending && state->range.at < range.end && range.at < state->range.end;
}

/* Another target of the same name counts as another portal group: it is free once the old portal
 * has let go. */
static bool may_land(const struct known_target *target, struct write_range range,
                     bool only_inherited)
{
    if (target->pool->reinstatements == 0)
        return false;
    const struct initiator_session *session;
    for (const struct known_target *each = NULL; (each = pool_next_of_same_name(target, each));)
        LIST_FOREACH (session, &each->sessions, in_target)
            if (covers(&session->reinstatement, range) &&
                (session->reinstatement.inherited || !only_inherited) &&
                (each == target || !session->reinstatement.peer_let_go))
                return true;
    return false;
}

bool lost_writes_overlap(const struct known_target *target, struct write_range range)
{
    return may_land(target, range, false);
}

bool predecessor_may_write(const struct known_target *target)
{
    return may_land(target, (struct write_range){ 0, UINT64_MAX }, true);
}

static bool is_login_path(const struct login_path *path, const struct netaddr *portal,
                          const char *interface)
{
    return netaddr_equal(&path->portal, portal) && strcmp(path->interface, interface) == 0;
}

static void add_login_path(struct reinstatement *state, const struct netaddr *portal,
                           const char *interface)
{
    for (size_t i = 0; i < state->path_count; i++)
        if (is_login_path(&state->paths[i], portal, interface))
            return;
    if (state->path_count == MAX_LOGIN_PATHS)
        return;
    struct login_path *path = &state->paths[state->path_count++];
    path->portal = *portal;
    text_copy(path->interface, sizeof(path->interface), interface);
}

static bool own_portal_is_up(const struct initiator_session *session)
{
    const struct initiator_session *sibling;
    LIST_FOREACH (sibling, &session->target->sessions, in_target)
        if (sibling->state == SESSION_UP &&
            netaddr_equal(&sibling->route.portal, &session->route.portal) &&
            strcmp(sibling->route.interface, session->route.interface) == 0)
            return true;
    return false;
}

/* The fault may be at the portal or at our own interface, so the routes of the target's other
 * sessions are tried too. */
static void begin_round(struct initiator_session *session)
{
    struct reinstatement *state = &session->reinstatement;
    const struct route *own = &session->route;
    state->path_count = state->next_path = 0;
    /* A route that went silent is likely to cost a whole timeout, so it comes last. */
    if (state->peer_let_go || (state->inherited && own_portal_is_up(session)))
        add_login_path(state, &own->portal, own->interface);
    const struct initiator_session *sibling;
    LIST_FOREACH (sibling, &session->target->sessions, in_target) {
        const struct route *other = &sibling->route;
        bool differs = !netaddr_equal(&other->portal, &own->portal) ||
                       strcmp(other->interface, own->interface) != 0;
        bool may_work = !state->inherited || sibling->state == SESSION_UP;
        if (differs && may_work && state->path_count < MAX_LOGIN_PATHS - 2)
            add_login_path(state, &other->portal, other->interface);
    }
    add_login_path(state, &own->portal, own->interface);
    add_login_path(state, &state->address, own->interface);
    try_next_login_path(session);
}

static void after_pause(struct timer *pause)
{
    struct initiator_session *session =
        CONTAINER_OF(pause, struct initiator_session, reinstatement.pause);
    struct reinstatement *state = &session->reinstatement;
    if (state->peer_let_go)
        wake_writers(session->target);
    if (state->peer_let_go && state->other_group_is_up)
        finish(session);
    else
        begin_round(session);
}

/* Any answer from the old address, even a refusal, shows that our reset could reach it too. */
static void note_answer(struct reinstatement *state, const struct link *link, bool answered)
{
    if ((answered && netaddr_equal(&link->address, &state->address)) ||
        (link->redirects > 0 && netaddr_equal(&link->portal, &state->address)))
        state->peer_let_go = true;
}

/* Returns whether that login ended the old session. */
static bool note_login(struct reinstatement *state, const struct link *link)
{
    bool same_group = link->portal_group == NO_PORTAL_GROUP
                          ? netaddr_equal(&link->address, &state->address)
                          : link->portal_group == state->portal_group;
    if (state->inherited)
        same_group = netaddr_equal(&link->portal, &state->address);
    state->other_group_is_up |= !same_group;
    note_answer(state, link, true);
    return same_group;
}

static void after_own_login(struct initiator_session *session)
{
    session->reinstatement.logging_in = false;
    if (session->state == SESSION_WANTED)
        session_connect(session);
    try_next_login_path(session);
}

static void on_up(struct link *link)
{
    struct initiator_session *session =
        CONTAINER_OF(link, struct initiator_session, reinstatement.link);
    link_close(link);
    if (note_login(&session->reinstatement, link))
        finish(session);
    else
        after_own_login(session);
}

static void on_down(struct link *link)
{
    struct initiator_session *session =
        CONTAINER_OF(link, struct initiator_session, reinstatement.link);
    note_answer(&session->reinstatement, link, link->failure.by_peer);
    after_own_login(session);
}

static void log_in(struct initiator_session *session, const struct login_path *path)
{
    struct reinstatement *state = &session->reinstatement;
    state->logging_in = true;
    state->route = session->route;
    text_copy(state->route.interface, sizeof(state->route.interface), path->interface);
    state->link = (struct link){ .loop = session->link.loop,
                                 .settings = session->link.settings,
                                 .route = &state->route,
                                 .isid = session->link.isid,
                                 .was_up = true,
                                 .up = on_up,
                                 .down = on_down };
    link_open(&state->link, &path->portal);
}

/* Whichever login is under way calls this again when it ends. */
static void try_next_login_path(struct initiator_session *session)
{
    struct reinstatement *state = &session->reinstatement;
    if (state->awaits_target || state->logging_in || session->state == SESSION_CONNECTING ||
        timer_armed(&state->pause))
        return;
    while (state->next_path < state->path_count) {
        const struct login_path *path = &state->paths[state->next_path++];
        bool is_own = is_login_path(path, &session->route.portal, session->route.interface);
        if (is_own && session->state == SESSION_DOWN) {
            session_connect(session);
            return;
        }
        /* Once the session is up in another group, a login just anywhere could end it. */
        if (session->state == SESSION_DOWN ||
            (netaddr_equal(&path->portal, &state->address) && !state->peer_let_go)) {
            log_in(session, path);
            return;
        }
    }
    timer_start(session->link.loop, &state->pause, ROUND_PAUSE_MS, after_pause);
}

static void begin_inherited(struct initiator_session *session)
{
    struct reinstatement *state = &session->reinstatement;
    if (!state->pending || !state->awaits_target)
        return;
    state->awaits_target = false;
    timer_start(session->link.loop, &state->expiry,
                min_u64(session->link.settings->device_timeout_ms / 3, TAKEOVER_WAIT_MAX_MS),
                on_expiry);
    timer_start(session->link.loop, &state->pause, 0, after_pause);
}

void reinstatement_inherit(struct initiator_session *session)
{
    struct reinstatement *state = &session->reinstatement;
    *state = (struct reinstatement){ .pending = true,
                                     .inherited = true,
                                     .awaits_target = true,
                                     .address = session->route.portal,
                                     .range = { 0, UINT64_MAX } };
    timer_start(session->link.loop, &state->expiry, session->link.settings->linger_ms, on_expiry);
    session->target->pool->reinstatements++;
    const struct initiator_session *sibling;
    for (const struct known_target *each = NULL;
         (each = pool_next_of_same_name(session->target, each));)
        LIST_FOREACH (sibling, &each->sessions, in_target)
            if (sibling->state == SESSION_UP)
                begin_inherited(session);
}

void reinstatement_after_up(struct initiator_session *session)
{
    struct initiator_session *sibling;
    for (const struct known_target *each = NULL;
         (each = pool_next_of_same_name(session->target, each));)
        LIST_FOREACH (sibling, &each->sessions, in_target)
            begin_inherited(sibling);
    if (!session->reinstatement.pending)
        return;
    if (note_login(&session->reinstatement, &session->link))
        finish(session);
    else
        try_next_login_path(session);
}

void reinstatement_after_down(struct initiator_session *session, bool was_up)
{
    struct reinstatement *state = &session->reinstatement;
    const struct link *link = &session->link;
    if (state->pending) {
        /* It sends no write while in doubt, so this loss adds none. */
        if (!was_up)
            note_answer(state, link, link->failure.by_peer);
        try_next_login_path(session);
    } else if (link->failure.lost_writes) {
        log_info("array %s: holding back writes to %s until its old session is known to be dead",
                 session->route.array, session->route.target);
        *state = (struct reinstatement){ .pending = true,
                                         .address = link->address,
                                         .portal_group = link->portal_group,
                                         .peer_let_go = link->failure.by_peer,
                                         .range = link->failure.range };
        timer_start(link->loop, &state->expiry, link->settings->linger_ms, on_expiry);
        session->target->pool->reinstatements++;
        begin_round(session);
    }
}
