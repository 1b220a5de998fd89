#include "transports/remote/link/pdu_check.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>

/* Then the loop gets a turn, however fast the target sends. */
#define HEADERS_PER_TURN 1024
#define REPLACES(name) __asm__(name) __attribute__((visibility("default"), used))

ssize_t checked_recv(int fd, void *bytes, size_t len, int flags) REPLACES("recv");
ssize_t checked_readv(int fd, const struct iovec *pieces, int count) REPLACES("readv");

static _Thread_local struct pdu_check *active;

void pdu_check_begin(struct pdu_check *check, int fd)
{
    check->fd = fd;
    check->headers_left = HEADERS_PER_TURN;
    active = check;
}

void pdu_check_end(void)
{
    active = NULL;
}

static ssize_t nothing_yet(void)
{
    errno = EAGAIN;
    return -1;
}

static ssize_t pass_data(struct pdu_check *check, ssize_t count)
{
    if (count > 0)
        check->data_left -= min_u64((uint64_t)count, check->data_left);
    return count;
}

/* libiscsi asks for a header by its exact length, which tells whether it has a digest. */
static ssize_t read_header(struct pdu_check *check, void *bytes, size_t len, int flags)
{
    if (check->shut || check->headers_left == 0)
        return nothing_yet();
    if (check->header_seen == 0)
        check->header_len = len;
    ssize_t count = recvfrom(check->fd, bytes, len, flags, NULL, NULL);
    if (count <= 0)
        return count;
    if (check->header_seen < ISCSI_HEADER_LEN)
        memcpy(check->header + check->header_seen, bytes,
               min_u64((uint64_t)count, ISCSI_HEADER_LEN - check->header_seen));
    check->header_seen += (size_t)count;
    if (check->header_seen < check->header_len)
        return count;

    check->header_seen = 0;
    check->headers_left--;
    check->shut = !check->admit(check, check->header);
    if (check->shut)
        return nothing_yet();
    check->data_left = round_up(get_be24(check->header + 5), 4);
    return count;
}

ssize_t checked_recv(int fd, void *bytes, size_t len, int flags)
{
    struct pdu_check *check = active && active->fd == fd ? active : NULL;
    if (check && check->data_left == 0)
        return read_header(check, bytes, len, flags);
    ssize_t count = recvfrom(fd, bytes, len, flags, NULL, NULL);
    return check ? pass_data(check, count) : count;
}

ssize_t checked_readv(int fd, const struct iovec *pieces, int count)
{
    if (!active || active->fd != fd)
        return preadv2(fd, pieces, count, -1, 0);
    struct msghdr message = { .msg_iov = (struct iovec *)pieces, .msg_iovlen = (size_t)count };
    return pass_data(active, recvmsg(fd, &message, 0));
}
