/* A session's socket. Each read puts the rest of the current data segment straight where it
 * belongs, and what follows it in a scratch buffer. Between long segments it takes only the next
 * header, so that no bulk data is copied; otherwise it takes many short PDUs at once. */
#include "transports/target/session/session.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>

#define LONG_SEGMENT_BYTES (16 * KIB)
/* One session's turn on the loop. */
#define TURN_BYTES (256 * KIB)
#define TURN_READS 16
/* Responses to commands are bounded by the window; the others by not reading. */
#define MESSAGE_BACKLOG_BYTES (64 * KIB)

static bool may_read(const struct session *session)
{
    return session->phase != PHASE_CLOSED && session->sender.message_bytes < MESSAGE_BACKLOG_BYTES;
}

/* Returns the count of bytes if there may be more, and 0 otherwise. */
static size_t read_once(struct session *session)
{
    struct framer *framer = &session->framer;
    uint8_t *scratch = session->target->scratch;
    struct iovec parts[] = { framer_room(framer), { scratch, TARGET_SCRATCH_BYTES } };
    bool skipping = framer->part == FRAMER_DATA && parts[0].iov_len == 0;

    if (session->last_segment_len >= LONG_SEGMENT_BYTES && !skipping)
        parts[1].iov_len = framer_gap(framer);
    struct msghdr message = { .msg_iov = parts, .msg_iovlen = COUNT_OF(parts) };
    ssize_t result = recvmsg(session->fd, &message, 0);
    if (result <= 0) {
        if (result == 0 || (errno != EAGAIN && errno != EINTR))
            session_lost(session, result == 0 ? "it closed the connection" : strerror(errno));
        return 0;
    }

    size_t len = (size_t)result;
    size_t placed = min_u64(len, parts[0].iov_len);
    if (placed > 0)
        framer_placed(framer, parts[0].iov_base, placed);
    if (!framer_feed(framer, (struct view){ scratch, len - placed }))
        session_fail(session, "a header digest is wrong");
    return len == parts[0].iov_len + parts[1].iov_len ? len : 0;
}

static void read_turn(struct session *session)
{
    size_t total = 0;
    for (int i = 0; i < TURN_READS && total < TURN_BYTES && may_read(session); i++) {
        size_t len = read_once(session);
        if (len == 0)
            return;
        total += len;
    }
}

static void on_events(uv_poll_t *poll, int status, int events)
{
    struct session *session = CONTAINER_OF(poll, struct session, poll);

    if (status < 0) {
        int error = ECONNRESET;
        getsockopt(session->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){ sizeof error });
        session_lost(session, strerror(error));
        return;
    }
    if (events & UV_READABLE)
        read_turn(session);
    sender_flush(session);
}

void connection_watch(struct session *session)
{
    int events = (may_read(session) ? UV_READABLE : 0) |
                 (sender_is_idle(&session->sender) ? 0 : UV_WRITABLE);
    if (session->phase == PHASE_CLOSED || events == session->events)
        return;
    session->events = events;
    uv_poll_start(&session->poll, events, on_events);
}

bool connection_open(struct session *session, int fd)
{
    /* Keep-alive finds a vanished host in a minute, and unlike a NOP-In needs no answer from an
     * initiator that is merely idle. */
    static const struct {
        int level, name, value;
    } options[] = {
        { IPPROTO_TCP, TCP_NODELAY, 1 },          { SOL_SOCKET, SO_KEEPALIVE, 1 },
        { IPPROTO_TCP, TCP_KEEPIDLE, 30 },        { IPPROTO_TCP, TCP_KEEPINTVL, 10 },
        { IPPROTO_TCP, TCP_USER_TIMEOUT, 60000 },
    };

    for (size_t i = 0; i < COUNT_OF(options); i++)
        setsockopt(fd, options[i].level, options[i].name, &options[i].value, sizeof(int));
    if (uv_poll_init(loop_uv(session->target->loop), &session->poll, fd) < 0)
        return false;
    session->fd = fd;
    connection_watch(session);
    return true;
}
