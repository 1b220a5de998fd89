/* A session's life, from the accepted socket until the server and libuv have both let go.
 *
 * Its phase only ever rises: LOGIN, REINSTATING, RUNNING, LOGGING_OUT, DRAINING, CLOSED. Past
 * RUNNING the server is told that the nexus is lost, and ends its tasks. Once it has released the
 * session, a logout is confirmed and a login that waited for this session is let in. */
#include "transports/target/session/session.h"
#include "transports/support/log.h"

#include <assert.h>
#include <stdlib.h>
#include <unistd.h>

bool session_new(struct target *target, const struct target_port *port, int fd,
                 const struct netaddr *peer, const struct session_ops *ops)
{
    struct session *session = calloc(1, sizeof *session);
    if (!session)
        return false;
    session->target = target;
    session->port = *port;
    session->since_ms = target->clock_ms;
    session->ops = ops;
    session->framer.ops = &ops->framer;
    session->login.target_name = target->name;
    session->login.ops = target->ops;
    session->login.server = target->server;
    session->login.info = (struct session_info){ .port = port->id, .peer = *peer };
    TAILQ_INIT(&session->sender.queue);
    TAILQ_INIT(&session->waiting);
    if (!connection_open(session, fd)) {
        free(session);
        return false;
    }
    TAILQ_INSERT_TAIL(&target->sessions, session, link);
    target->connection_count++;
    return true;
}

static void session_free(struct session *session)
{
    struct target *target = session->target;

    assert(LIST_EMPTY(&session->tasks) && session->reserve_bytes == 0);
    deferred_cancel(&session->settling);
    TAILQ_REMOVE(&target->sessions, session, link);
    text_exchange_done(&session->text);
    login_done(&session->login);
    free(session->segment);
    free(session);
    target_part_gone(target);
}

struct errmsg session_describe(const struct session *session)
{
    const struct session_info *info = &session->login.info;
    struct errmsg words;
    text_format(words.text, sizeof words.text, "%s at %s",
                info->initiator[0] ? info->initiator : "a host", netaddr_text(&info->peer).text);
    return words;
}

static void settle(struct deferred *call);

static void settle_soon(struct session *session)
{
    loop_defer(session->target->loop, &session->settling, settle);
}

static void on_poll_closed(uv_handle_t *handle)
{
    struct session *session = CONTAINER_OF(handle, struct session, poll);
    session->poll_closed = true;
    settle_soon(session);
}

static void close_socket(struct session *session)
{
    uv_close((uv_handle_t *)&session->poll, on_poll_closed);
    close(session->fd);
    session->fd = -1;
    sender_discard(session);
}

static void confirm_logout(struct session *session)
{
    uint8_t header[PDU_HEADER_LEN] = { PDU_LOGOUT_RESPONSE, PDU_FINAL };
    put_be(header + AT_TAG, 4, session->logout_tag);
    session->phase = PHASE_DRAINING;
    sender_message(session, header, (struct view){ 0 });
}

/* Takes every step of ending a session that has become possible. */
static void settle(struct deferred *call)
{
    struct session *session = CONTAINER_OF(call, struct session, settling);

    if (session->phase == PHASE_CLOSED && session->fd >= 0)
        close_socket(session);
    session->ops->ending(session);
    if (session->nexus && !session->nexus_told) {
        session->nexus_told = true;
        session->target->ops->nexus_lost(session->nexus);
    }
    if (session->nexus)
        return;
    if (session->nexus_told) {
        session->nexus_told = false;
        session_admit_successor(session);
    }
    if (session->phase == PHASE_LOGGING_OUT)
        confirm_logout(session);
    if (session->poll_closed && session->with_server == 0)
        session_free(session);
}

void session_release(struct session *session)
{
    assert(session->nexus_told);
    session->nexus = NULL;
    settle_soon(session);
}

void session_handed_back(struct session *session)
{
    assert(session->with_server > 0);
    if (--session->with_server == 0 && session->phase == PHASE_CLOSED)
        settle_soon(session);
}

void session_wind_down(struct session *session, enum session_phase phase)
{
    if (session->phase >= phase)
        return;
    session->phase = phase;
    settle_soon(session);
}

void session_close(struct session *session)
{
    if (session->phase != PHASE_CLOSED)
        session->target->connection_count--;
    session_wind_down(session, PHASE_CLOSED);
}

void session_fail(struct session *session, const char *why)
{
    if (session->phase != PHASE_CLOSED)
        log_warning("closing the connection of %s: %s", session_describe(session).text, why);
    session_close(session);
}

void session_lost(struct session *session, const char *why)
{
    if (session->phase == PHASE_RUNNING && session->nexus)
        log_info("lost the session of %s: %s", session_describe(session).text, why);
    session_close(session);
}

void session_check_deadlines(struct session *session)
{
    const struct target_limits *limits = &session->target->limits;
    const struct outgoing *oldest = TAILQ_FIRST(&session->sender.queue);
    uint64_t now_ms = session->target->clock_ms;

    if (session->phase < PHASE_RUNNING) {
        if (now_ms - session->since_ms > limits->login_ms)
            session_fail(session, "its login did not finish in time");
    } else if (oldest && now_ms - oldest->queued_ms > limits->transfer_ms) {
        session_fail(session, "it does not read its responses");
    } else if (session->phase == PHASE_RUNNING && session->ops->is_owed_data(session)) {
        session_fail(session, "it does not send the data of a command");
    } else if (session->login.discovery && now_ms - session->since_ms > limits->transfer_ms) {
        session_close(session);
    }
}
