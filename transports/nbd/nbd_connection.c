/* What libnbd does, and this file allows for:
 *
 * - It closes its socket when the connection fails, so the loop polls a copy of the descriptor.
 * - Its callbacks run under its lock, so they only take notes.
 * - A completion callback is told of success after a read that arrived in part. Only
 *   nbd_aio_command_completed() counts the bytes, and even that misses a chunk that came twice.
 * - Told to read when nothing has arrived, it sends nothing more until something does.
 * - It accepts a command that it has failed to send, and under TLS it drops the socket's errno. */
#include "transports/nbd/nbd_connection.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

/* In device timeouts: a command without payload may have much to do, and any command may queue
 * behind others that the server does answer. */
#define SLOW_COMMAND_TIMEOUTS 4
#define OLDEST_COMMAND_TIMEOUTS 8
#define LOCAL_SEND_BUFFER_BYTES (2 * MIB)

static void settle(struct nbd_connection *connection);

static bool has_payload(const struct nbd_command *command)
{
    return command->type == COMMAND_READ || command->type == COMMAND_WRITE;
}

static bool has_failed(const struct nbd_connection *connection)
{
    return connection->failure.text[0] != '\0';
}

static void on_settle(struct deferred *call)
{
    settle(CONTAINER_OF(call, struct nbd_connection, settle));
}

void nbd_connection_break(struct nbd_connection *connection, const char *reason)
{
    if (!has_failed(connection))
        errmsg_set(&connection->failure, 0, "%s", reason);
    loop_defer(connection->loop, &connection->settle, on_settle);
}

static void note_socket_error(struct nbd_connection *connection, int error)
{
    if (error == ETIMEDOUT || error == EHOSTUNREACH || error == ENETUNREACH || error == EHOSTDOWN)
        connection->loss = LOSS_TIMED_OUT;
}

/* Must follow the call that failed, whose error the next one overwrites. */
static void note_failure(struct nbd_connection *connection)
{
    note_socket_error(connection, nbd_get_errno());
    nbd_connection_break(connection, nbd_last_error().text);
}

static void on_socket(uv_poll_t *poll, int status, int events)
{
    struct nbd_connection *connection = poll->data;
    struct nbd_handle *handle = connection->handle;
    int error = 0;
    connection->active_ns = loop_now_ns(connection->loop);
    if (status < 0)
        getsockopt(connection->lost_writes->fd, SOL_SOCKET, SO_ERROR, &error,
                   &(socklen_t){ sizeof(error) });
    note_socket_error(connection, error);
    if (!has_failed(connection) && (status < 0 || (events & UV_READABLE)) &&
        nbd_aio_notify_read(handle) < 0 && status >= 0)
        note_failure(connection);
    if (!has_failed(connection) && (events & UV_WRITABLE) &&
        (nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_WRITE) &&
        nbd_aio_notify_write(handle) < 0)
        note_failure(connection);
    if (status < 0)
        nbd_connection_break(connection, strerror(error ? error : ECONNRESET));
    settle(connection);
}

static void watch_socket(struct nbd_connection *connection)
{
    unsigned direction = nbd_aio_get_direction(connection->handle);
    int events = UV_READABLE | (direction & LIBNBD_AIO_DIRECTION_WRITE ? UV_WRITABLE : 0);
    if (direction == 0)
        nbd_connection_break(connection, "the server closed the connection");
    else if (events != connection->polled_for)
        uv_poll_start(&connection->poll, events, on_socket);
    connection->polled_for = events;
}

/* Unknown to the server, so that it cannot pick chunks whose errors cancel out. */
static uint64_t scramble(uint64_t offset)
{
    static uint64_t secret;
    if (secret == 0 && getrandom(&secret, sizeof(secret), GRND_NONBLOCK) < 0)
        secret = uv_hrtime();
    uint64_t value = (offset ^ secret) * UINT64_C(0x9e3779b97f4a7c15);
    value = (value ^ value >> 32) * (secret | 1);
    return value ^ value >> 29;
}

/* Summed over chunks that cover a range exactly once, in any order, this is that of the range. */
static uint64_t range_sum(uint64_t at, uint64_t len)
{
    return scramble(at + len) - scramble(at);
}

/* NOLINTBEGIN(readability-non-const-parameter): libnbd's signatures */
static int on_chunk(void *context, const void *data, size_t len, uint64_t at, unsigned status,
                    int *error)
{
    (void)data;
    (void)status;
    (void)error;
    ((struct nbd_command *)context)->chunk_sum += range_sum(at, len);
    return 0;
}

static int on_completion(void *context, int *error)
{
    struct nbd_command *command = context;
    struct nbd_connection *connection = command->connection;
    /* No server's error maps to this one: the connection has ended. */
    if (*error == ENOTCONN)
        return 0;
    if (command == TAILQ_FIRST(&connection->in_flight))
        connection->oldest_since_ns = connection->active_ns;
    TAILQ_REMOVE(&connection->in_flight, command, link);
    TAILQ_INSERT_TAIL(&connection->answered, command, link);
    return 0;
}
/* NOLINTEND(readability-non-const-parameter) */

static int retire(struct nbd_connection *connection, struct nbd_command *command)
{
    TAILQ_REMOVE(&connection->answered, command, link);
    connection->command_count--;
    connection->payload_bytes -= has_payload(command) ? command->len : 0;
    command->connection = NULL;
    if (nbd_aio_command_completed(connection->handle, (uint64_t)command->cookie) != 1)
        return nbd_get_errno() ? nbd_get_errno() : EIO;
    if (command->type == COMMAND_READ && command->chunk_sum != range_sum(command->at, command->len))
        return EPROTO;
    return 0;
}

static void settle(struct nbd_connection *connection)
{
    for (struct nbd_command *command; (command = TAILQ_FIRST(&connection->answered));)
        connection->events->answered(connection, command, retire(connection, command));
    if (!has_failed(connection))
        watch_socket(connection);
    if (has_failed(connection)) {
        struct errmsg reason = connection->failure;
        connection->events->broken(connection, reason.text);
    }
}

static int64_t issue(struct nbd_handle *handle, struct nbd_command *command)
{
    nbd_completion_callback done = { .callback = on_completion, .user_data = command };
    nbd_chunk_callback chunk = { .callback = on_chunk, .user_data = command };
    uint64_t at = command->at, len = command->len;
    switch (command->type) {
    case COMMAND_READ:
        return nbd_aio_pread_structured(handle, command->data, len, at, chunk, done, 0);
    case COMMAND_WRITE:
        return nbd_aio_pwrite(handle, command->data, len, at, done, command->flags);
    case COMMAND_ZERO:
        return nbd_aio_zero(handle, len, at, done, command->flags);
    case COMMAND_TRIM:
        return nbd_aio_trim(handle, len, at, done, command->flags);
    case COMMAND_FLUSH:
        return nbd_aio_flush(handle, done, 0);
    default:
        return nbd_aio_block_status(handle, len, at, command->extent, done, 0);
    }
}

void nbd_connection_send(struct nbd_connection *connection, struct nbd_command *command)
{
    if (TAILQ_EMPTY(&connection->in_flight))
        connection->active_ns = connection->oldest_since_ns = loop_now_ns(connection->loop);
    TAILQ_INSERT_TAIL(&connection->in_flight, command, link);
    connection->command_count++;
    connection->payload_bytes += has_payload(command) ? command->len : 0;
    command->connection = connection;
    command->chunk_sum = 0;
    command->cookie = has_failed(connection) ? -1 : issue(connection->handle, command);
    if (!has_failed(connection) &&
        (command->cookie < 0 || nbd_aio_is_dead(connection->handle) == 1))
        note_failure(connection);
    loop_defer(connection->loop, &connection->settle, on_settle);
}

void nbd_connection_check(struct nbd_connection *connection, uint32_t timeout_ms)
{
    uint64_t now_ns = loop_now_ns(connection->loop), timeout_ns = timeout_ms * NS_PER_MS;
    uint64_t silence_ns = timeout_ns;
    const struct nbd_command *command;
    TAILQ_FOREACH (command, &connection->in_flight, link)
        if (!has_payload(command))
            silence_ns = SLOW_COMMAND_TIMEOUTS * timeout_ns;
    if (!TAILQ_EMPTY(&connection->in_flight) && !has_failed(connection) &&
        (now_ns - connection->active_ns >= silence_ns ||
         now_ns - connection->oldest_since_ns >= OLDEST_COMMAND_TIMEOUTS * timeout_ns)) {
        connection->loss = LOSS_STALLED;
        nbd_connection_break(connection, "no answer in time");
    }
}

struct nbd_connection *nbd_connection_new(struct loop *loop, struct nbd_handshake *handshake,
                                          const struct nbd_connection_events *events, void *owner)
{
    struct nbd_handle *handle = handshake->handle;
    handshake->handle = NULL;
    struct nbd_connection *connection = calloc(1, sizeof(*connection));
    struct nbd_lost_writes *lost = calloc(1, sizeof(*lost));
    int fd = fcntl(nbd_aio_get_fd(handle), F_DUPFD_CLOEXEC, 0);
    if (!connection || !lost || fd < 0 || uv_poll_init(loop_uv(loop), &connection->poll, fd) < 0) {
        if (fd >= 0)
            close(fd);
        free(lost);
        free(connection);
        nbd_close(handle);
        return NULL;
    }
    /* Unlike TCP's, this buffer does not grow by itself. */
    if (handshake->url->socket[0])
        setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &(int){ LOCAL_SEND_BUFFER_BYTES }, sizeof(int));
    lost->fd = fd;
    text_copy(lost->key, sizeof(lost->key), handshake->export.key);
    connection->owner = owner;
    connection->events = events;
    connection->loop = loop;
    connection->handle = handle;
    connection->lost_writes = lost;
    connection->poll.data = connection;
    TAILQ_INIT(&connection->in_flight);
    TAILQ_INIT(&connection->answered);
    watch_socket(connection);
    return connection;
}

static void on_closed(uv_handle_t *poll)
{
    free(poll->data);
}

void nbd_connection_close(struct nbd_connection *connection, struct nbd_command_list *unanswered)
{
    struct nbd_lost_writes *lost = connection->lost_writes;
    uv_close((uv_handle_t *)&connection->poll, on_closed);
    deferred_cancel(&connection->settle);
    if (connection->command_count == 0 && nbd_aio_is_ready(connection->handle) == 1)
        nbd_aio_disconnect(connection->handle, 0);
    nbd_close(connection->handle);

    struct nbd_command *command;
    lost->at = UINT64_MAX;
    TAILQ_FOREACH (command, &connection->in_flight, link) {
        command->connection = NULL;
        if (nbd_command_writes(command) && command->cookie >= 0) {
            lost->at = min_u64(lost->at, command->at);
            lost->end = max_u64(lost->end, command->at + command->len);
        }
    }
    TAILQ_CONCAT(unanswered, &connection->in_flight, link);
    if (lost->end > 0) {
        nbd_lost_writes_add(lost, connection->loss, loop_now_ns(connection->loop));
    } else {
        close(lost->fd);
        free(lost);
    }
}
