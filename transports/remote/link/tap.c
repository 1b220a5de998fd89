#include "transports/remote/link/tap.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>

/* Then the loop gets a turn, however fast the target sends. */
#define HEADERS_PER_TURN 1024
#define REPLACES(name) __asm__(name) __attribute__((visibility("default"), used))

ssize_t tapped_recv(int fd, void *bytes, size_t len, int flags) REPLACES("recv");
ssize_t tapped_readv(int fd, const struct iovec *pieces, int count) REPLACES("readv");

static _Thread_local struct tap *active;

void tap_begin(struct tap *tap, int fd)
{
    tap->fd = fd;
    tap->headers_left = HEADERS_PER_TURN;
    active = tap;
}

void tap_end(void)
{
    active = NULL;
}

static ssize_t nothing_yet(void)
{
    errno = EAGAIN;
    return -1;
}

static ssize_t pass_data(struct tap *tap, ssize_t count)
{
    if (count > 0)
        tap->data_left -= min_u64((uint64_t)count, tap->data_left);
    return count;
}

/* libiscsi asks for a header by its exact length, which tells whether it has a digest. */
static ssize_t read_header(struct tap *tap, void *bytes, size_t len, int flags)
{
    if (tap->shut || tap->headers_left == 0)
        return nothing_yet();
    if (tap->header_seen == 0)
        tap->header_len = len;
    ssize_t count = recvfrom(tap->fd, bytes, len, flags, NULL, NULL);
    if (count <= 0)
        return count;
    if (tap->header_seen < ISCSI_HEADER_LEN)
        memcpy(tap->header + tap->header_seen, bytes,
               min_u64((uint64_t)count, ISCSI_HEADER_LEN - tap->header_seen));
    tap->header_seen += (size_t)count;
    if (tap->header_seen < tap->header_len)
        return count;

    tap->header_seen = 0;
    tap->headers_left--;
    tap->shut = !tap->admit(tap, tap->header);
    if (tap->shut)
        return nothing_yet();
    tap->data_left = round_up(get_be24(tap->header + 5), 4);
    return count;
}

ssize_t tapped_recv(int fd, void *bytes, size_t len, int flags)
{
    struct tap *tap = active && active->fd == fd ? active : NULL;
    if (tap && tap->data_left == 0)
        return read_header(tap, bytes, len, flags);
    ssize_t count = recvfrom(fd, bytes, len, flags, NULL, NULL);
    return tap ? pass_data(tap, count) : count;
}

ssize_t tapped_readv(int fd, const struct iovec *pieces, int count)
{
    if (!active || active->fd != fd)
        return preadv2(fd, pieces, count, -1, 0);
    struct msghdr message = { .msg_iov = (struct iovec *)pieces, .msg_iovlen = (size_t)count };
    return pass_data(active, recvmsg(fd, &message, 0));
}
