/* Drives a libiscsi context from the loop. Its reconnects and timeouts are off: on any fault the
 * socket is reset and the whole context discarded, which is the only way to be sure that libiscsi
 * has let go of our buffers. */
#include "transports/remote/link/iscsi.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>

#define TICKS_PER_TIMEOUT 12
#define TICK_MAX_MS 1000
#define MAX_TRANSFER_BYTES (16 * MIB)

void connection_fail(struct connection *connection, enum remote_failure kind, const char *why)
{
    if (connection->failed || !connection->channel.link)
        return;
    connection->failed = true;
    link_set_failure(connection->channel.link, kind, "%s", why);
}

static void free_connection(uv_handle_t *poll)
{
    free(CONTAINER_OF(poll, struct connection, poll));
}

/* The memory lasts until the loop's next turn, so callers further up may still look at it. */
static void discard(struct connection *connection, bool reset)
{
    /* A plain close would let the kernel go on sending old writes for minutes. */
    struct linger none = { .l_onoff = 1, .l_linger = 0 };
    if (reset)
        setsockopt(connection->fd, SOL_SOCKET, SO_LINGER, &none, sizeof(none));
    connection->channel.link = NULL;
    timer_stop(&connection->clock);
    deferred_cancel(&connection->flush);
    uv_close((uv_handle_t *)&connection->poll, free_connection);
    iscsi_destroy_context(connection->context);
    connection->context = NULL;
}

static bool peer_has_closed(int fd)
{
    struct tcp_info info;
    socklen_t len = sizeof(info);
    return getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &len) == 0 &&
           info.tcpi_state == TCP_CLOSE_WAIT;
}

static void add_lost_write(struct link_failure *failure, struct write_range range)
{
    if (failure->lost_writes)
        range = (struct write_range){ min_u64(range.at, failure->range.at),
                                      max_u64(range.end, failure->range.end) };
    failure->lost_writes = true;
    failure->range = range;
}

static void end(struct connection *connection)
{
    struct link *link = connection->channel.link;
    struct initiator_task *task;
    TAILQ_FOREACH (task, &connection->sent, link)
        if (task->command->changes)
            add_lost_write(&link->failure, task->command->range);
    link->failure.by_peer |= peer_has_closed(connection->fd);
    discard(connection, true);
    link_lost(link);
    tasks_abandon(connection);
}

static void fail_by_socket(struct connection *connection)
{
    int error = 0;
    socklen_t len = sizeof(error);
    getsockopt(connection->fd, SOL_SOCKET, SO_ERROR, &error, &len);
    /* Only now, as a look at the socket would have taken its error away. */
    if (connection->phase != PHASE_WORKING && login_meets_other_protocol(connection))
        return;
    connection_fail(connection, REMOTE_NO_CONNECTION,
                    error ? strerror(error) : "the connection was lost");
    connection->channel.link->failure.by_peer =
        error == ECONNREFUSED || error == ECONNRESET || error == EPIPE;
}

static void service(struct connection *connection, int events)
{
    if (connection->failed)
        return;
    pdu_check_begin(&connection->check, connection->fd);
    int error = iscsi_service(connection->context, events);
    pdu_check_end();
    if (error < 0)
        connection_fail(connection, REMOTE_NO_CONNECTION, "the connection was lost");
    else if (connection->phase == PHASE_WORKING && !iscsi_is_logged_in(connection->context))
        connection_fail(connection, REMOTE_NO_CONNECTION, "the target asked us to log out");
}

static bool has_output(const struct connection *connection)
{
    return (iscsi_which_events(connection->context) & POLLOUT) != 0;
}

static void set_cork(const struct connection *connection, int on)
{
    setsockopt(connection->fd, IPPROTO_TCP, TCP_CORK, &on, sizeof(on));
}

/* libiscsi sends each header and each data segment apart. Corked, they share packets. */
static void write_out(struct connection *connection)
{
    if (connection->failed || connection->phase == PHASE_CONNECTING || !has_output(connection))
        return;
    bool cork = connection->writes > 0;
    if (cork)
        set_cork(connection, 1);
    service(connection, POLLOUT);
    if (cork)
        set_cork(connection, 0);
}

static void on_poll(uv_poll_t *poll, int status, int events);

/* Waits for room only when the socket is full, so the events seldom change. */
static void settle(struct connection *connection)
{
    if (connection->failed) {
        end(connection);
        return;
    }
    bool blocked = has_output(connection);
    int events = UV_READABLE | (blocked ? UV_WRITABLE : 0);
    connection->channel.link->window_closed =
        !blocked && iscsi_out_queue_length(connection->context) > 0;
    if (events != connection->polled_events)
        uv_poll_start(&connection->poll, events, on_poll);
    connection->polled_events = events;
}

static void on_flush(struct deferred *flush)
{
    struct connection *connection = CONTAINER_OF(flush, struct connection, flush);
    tasks_issue(connection);
    if (!(connection->polled_events & UV_WRITABLE))
        write_out(connection);
    settle(connection);
}

static void on_login_overdue(struct timer *clock)
{
    struct connection *connection = CONTAINER_OF(clock, struct connection, clock);
    connection_fail(connection, REMOTE_NO_CONNECTION,
                    connection->phase == PHASE_CONNECTING ? "connection timed out"
                                                          : "no answer to our login");
    end(connection);
}

static void progress_login(struct connection *connection, int events)
{
    struct link *link = connection->channel.link;
    timer_start(link->loop, &connection->clock, link_login_timeout_ms(link), on_login_overdue);
    /* A reload may have come since we began to connect. */
    if (!link_covers(link, &link->address))
        connection_fail(connection, REMOTE_NO_CONNECTION, "the configuration no longer covers it");
    else if (connection->phase == PHASE_CONNECTING)
        service(connection, POLLOUT);
    else if ((events & UV_READABLE) && login_vet_reply(connection))
        service(connection, POLLIN);
    if (connection->failed || !login_advance(connection))
        return;
    timer_stop(&connection->clock);
    link->was_up = true;
    link->max_transfer_bytes = MAX_TRANSFER_BYTES;
    link->up(link);
}

static void on_poll(uv_poll_t *poll, int status, int events)
{
    struct connection *connection = CONTAINER_OF(poll, struct connection, poll);
    if (status < 0) {
        fail_by_socket(connection);
    } else if (connection->phase != PHASE_WORKING) {
        progress_login(connection, events);
    } else {
        connection->silent_ms = 0;
        if (events & UV_READABLE)
            service(connection, POLLIN);
        if (!connection->failed)
            tasks_deliver(connection);
    }
    if (!connection->context)
        return;
    tasks_issue(connection);
    if ((events & UV_WRITABLE) || !(connection->polled_events & UV_WRITABLE))
        write_out(connection);
    settle(connection);
}

static void on_pong(struct iscsi_context *context, int status, void *data, void *owner)
{
    (void)context;
    (void)data;
    struct connection *connection = owner;
    connection->pinged = false;
    if (status != SCSI_STATUS_GOOD)
        connection_fail(connection, REMOTE_NO_CONNECTION, "the connection was lost");
}

/* A silent connection is given up early, to leave time for another route, unless that would cost
 * the result of a command that cannot be sent again. A ping tells a slow device from a dead
 * link, but cannot get through a closed command window. */
static void watch_silence(struct connection *connection, uint32_t device_timeout_ms)
{
    bool patient = false, slow = false;
    struct initiator_task *task;
    TAILQ_FOREACH (task, &connection->sent, link) {
        patient |= task->command->unrepeatable;
        slow |= task->command->timeout_ms > 0;
    }

    if (slow && connection->channel.link->window_closed)
        return;
    if (connection->silent_ms > (patient ? device_timeout_ms : device_timeout_ms * 2 / 5))
        connection_fail(connection, REMOTE_NO_CONNECTION, "the target has gone silent");
    else if (connection->silent_ms > connection->tick_ms && !connection->pinged)
        connection->pinged =
            iscsi_nop_out_async(connection->context, on_pong, NULL, 0, connection) == 0;
}

static uint32_t tick_for(uint32_t device_timeout_ms)
{
    return (uint32_t)min_u64(device_timeout_ms / TICKS_PER_TIMEOUT + 1, TICK_MAX_MS);
}

/* Time is counted in ticks, so that a stall of our own is not held against the target. */
static void on_tick(struct timer *clock)
{
    struct connection *connection = CONTAINER_OF(clock, struct connection, clock);
    uint32_t device_timeout_ms = connection->channel.link->settings->device_timeout_ms;
    if (TAILQ_EMPTY(&connection->sent) && TAILQ_EMPTY(&connection->queued)) {
        connection->silent_ms = 0;
        return;
    }
    /* The timeout may have been lowered meanwhile. */
    connection->tick_ms = (uint32_t)min_u64(connection->tick_ms, tick_for(device_timeout_ms));
    connection->silent_ms += connection->tick_ms;
    if (!tasks_age(connection, connection->tick_ms, device_timeout_ms))
        connection_fail(connection, REMOTE_NO_CONNECTION, "a command went unanswered");
    watch_silence(connection, device_timeout_ms);
    connection_wake(connection);
}

void connection_wake(struct connection *connection)
{
    struct link *link = connection->channel.link;
    loop_defer(link->loop, &connection->flush, on_flush);
    if (timer_armed(&connection->clock))
        return;
    connection->tick_ms = tick_for(link->settings->device_timeout_ms);
    timer_start(link->loop, &connection->clock, connection->tick_ms, on_tick);
}

static bool start(struct connection *connection, struct link *link)
{
    if (!login_configure(connection->context, link) || !login_connect(connection))
        return false;
    int error = uv_poll_init_socket(loop_uv(link->loop), &connection->poll, connection->fd);
    if (error < 0)
        return link_set_failure(link, REMOTE_NO_CONNECTION, "%s", uv_strerror(error));

    TAILQ_INIT(&connection->queued);
    TAILQ_INIT(&connection->sent);
    TAILQ_INIT(&connection->answered);
    TAILQ_INIT(&connection->retired);
    link->channel = &connection->channel;
    timer_start(link->loop, &connection->clock, link_connect_timeout_ms(link->settings),
                on_login_overdue);
    settle(connection);
    return true;
}

static bool connection_open(struct link *link)
{
    struct connection *connection = calloc(1, sizeof(*connection));
    if (!connection)
        return link_set_failure(link, REMOTE_NO_MEMORY, "out of memory");
    connection->channel.link = link;
    connection->check.admit = tasks_admit;
    connection->context = iscsi_create_context(link->route->initiator);
    if (!connection->context)
        link_set_failure(link, REMOTE_NO_MEMORY, "cannot make an iSCSI context");
    else if (start(connection, link))
        return true;
    iscsi_destroy_context(connection->context);
    free(connection);
    return false;
}

static void connection_abort(struct channel *channel, const char *why)
{
    struct connection *connection = connection_of(channel);
    connection_fail(connection, REMOTE_NO_CONNECTION, why);
    connection_wake(connection);
}

/* Says goodbye if there is nothing to lose, without waiting for the reply. */
static void connection_close(struct channel *channel)
{
    struct connection *connection = connection_of(channel);
    bool orderly =
        connection->phase == PHASE_WORKING && !connection->failed && TAILQ_EMPTY(&connection->sent);
    channel->link = NULL;
    if (orderly && iscsi_logout_async(connection->context, NULL, NULL) == 0)
        iscsi_service(connection->context, POLLOUT);
    discard(connection, !orderly);
    tasks_abandon(connection);
}

const struct link_ops iscsi_link_ops = {
    .open = connection_open,
    .send = tasks_send,
    .abort = connection_abort,
    .close = connection_close,
};
