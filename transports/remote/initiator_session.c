/* One session with a target, which outlives its connections.
 *
 *   DOWN        It has no connection, and nobody has asked for one.
 *   WANTED      It will connect as soon as the login for its reinstatement has ended.
 *   CONNECTING  A nexus or its reinstatement asked for it, and the login is under way.
 *   UP          Until the connection is lost, or has long been idle.
 *
 * A route's primary session stays open for as long as a device has a path through it, since a
 * reservation or a tape's position may depend on that. */
#include "transports/remote/pool.h"
#include "transports/support/log.h"

#define MAX_IDLE_SESSIONS 256
/* A backup may pause for long between copies, and must hear if the drive was reset meanwhile. */
#define TAPE_IDLE_MS (UINT32_C(24) * 60 * 60 * 1000)

static void on_up(struct link *link)
{
    struct initiator_session *session = CONTAINER_OF(link, struct initiator_session, link);
    session->state = SESSION_UP;
    reinstatement_after_up(session);
    nexuses_session_up(session);
    session_review(session);
}

static void on_down(struct link *link)
{
    struct initiator_session *session = CONTAINER_OF(link, struct initiator_session, link);
    bool was_up = session->state == SESSION_UP;
    session->state = SESSION_DOWN;
    if (was_up && session->paths > 0)
        log_warning("array %s: %s", session->route.array, link->failure.result.errmsg.text);
    reinstatement_after_down(session, was_up);
    nexuses_session_down(session, was_up);
    session_review(session);
}

void session_init(struct initiator_session *session, uint32_t isid)
{
    struct remote_pool *pool = session->target->pool;
    session->link = (struct link){ .loop = pool->loop,
                                   .settings = &pool->settings,
                                   .route = &session->route,
                                   .isid = isid,
                                   .up = on_up,
                                   .down = on_down };
}

void session_connect(struct initiator_session *session)
{
    if (session->state != SESSION_DOWN && session->state != SESSION_WANTED)
        return;
    /* Two logins with one ISID would end each other. */
    session->state = session->reinstatement.logging_in ? SESSION_WANTED : SESSION_CONNECTING;
    if (session->state == SESSION_CONNECTING)
        link_open(&session->link, &session->route.portal);
}

static void leave_idle_list(struct initiator_session *session)
{
    struct remote_pool *pool = session->target->pool;
    if (!session->is_idle)
        return;
    session->is_idle = false;
    TAILQ_REMOVE(&pool->idle, session, in_idle);
    pool->idle_count--;
}

void session_free(struct initiator_session *session)
{
    leave_idle_list(session);
    timer_stop(&session->idle_timer);
    reinstatement_stop(session);
    nexuses_free(session);
    link_close(&session->link);
    pool_remove(session);
}

static void on_unwanted(struct timer *timer)
{
    session_free(CONTAINER_OF(timer, struct initiator_session, idle_timer));
}

static void close_extra_if_idle(struct timer *timer)
{
    struct initiator_session *session = CONTAINER_OF(timer, struct initiator_session, idle_timer);
    if (!session->used && session->commands_in_flight == 0) {
        session->state = SESSION_DOWN;
        link_set_failure(&session->link, REMOTE_NO_CONNECTION, "closed as it was idle");
        nexuses_session_down(session, false);
        link_close(&session->link);
    }
    session->used = false;
    session_review(session);
}

static void enter_idle_list(struct initiator_session *session)
{
    struct remote_pool *pool = session->target->pool;
    session->is_idle = true;
    TAILQ_INSERT_TAIL(&pool->idle, session, in_idle);
    timer_start(pool->loop, &session->idle_timer,
                session->moved_tape ? TAPE_IDLE_MS : pool->settings.idle_ms, on_unwanted);
    if (++pool->idle_count <= MAX_IDLE_SESSIONS)
        return;
    struct initiator_session *oldest = TAILQ_FIRST(&pool->idle);
    leave_idle_list(oldest);
    timer_start(pool->loop, &oldest->idle_timer, 0, on_unwanted);
}

/* A session that was freed sooner would be inherited again, and hold its target back each time that
 * a silent portal is tried. */
static uint64_t takeover_left_ms(const struct remote_pool *pool)
{
    uint64_t now_ns = loop_now_ns(pool->loop);
    return now_ns < pool->takeover_ends_ns ? (pool->takeover_ends_ns - now_ns) / NS_PER_MS + 1 : 0;
}

void session_review(struct initiator_session *session)
{
    struct remote_pool *pool = session->target->pool;
    leave_idle_list(session);
    timer_stop(&session->idle_timer);
    if (session->reinstatement.pending)
        return;
    if (session->paths == 0 && (session->state == SESSION_UP || session->moved_tape))
        enter_idle_list(session);
    else if (session->paths == 0)
        timer_start(pool->loop, &session->idle_timer, takeover_left_ms(pool), on_unwanted);
    else if (session->index > 0 && session->state == SESSION_UP)
        timer_start(pool->loop, &session->idle_timer, pool->settings.idle_ms, close_extra_if_idle);
}
