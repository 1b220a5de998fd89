#include "transports/nbd/lost_writes.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SEGMENT_LIFETIME_NS (120 * NS_PER_S)
#define AT_ONCE_NS NS_PER_S
#define LATE_WRITE_NS (2 * NS_PER_S)
#define KEEPALIVE_S 5
#define GIVE_UP_MS 30000
#define DISCARD_MAX_BYTES (8 * MIB)

static LIST_HEAD(, nbd_lost_writes) records;

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof(value));
}

static void hold_until(struct nbd_lost_writes *lost, uint64_t expires_ns)
{
    close(lost->fd);
    lost->fd = -1;
    lost->expires_ns = expires_ns;
}

void nbd_lost_writes_add(struct nbd_lost_writes *lost, enum nbd_loss loss, uint64_t now_ns)
{
    set_option(lost->fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(lost->fd, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_S);
    set_option(lost->fd, IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_S);
    set_option(lost->fd, IPPROTO_TCP, TCP_USER_TIMEOUT, GIVE_UP_MS);
    shutdown(lost->fd, SHUT_WR);
    lost->is_stalled = loss == LOSS_STALLED;
    lost->added_ns = lost->seen_open_ns = now_ns;
    if (loss == LOSS_TIMED_OUT)
        hold_until(lost, now_ns + SEGMENT_LIFETIME_NS);
    LIST_INSERT_HEAD(&records, lost, link);
}

static uint64_t hold_after_close_ns(const struct nbd_lost_writes *lost)
{
    if (!lost->is_stalled)
        return 0;
    return lost->seen_open_ns - lost->added_ns < AT_ONCE_NS ? SEGMENT_LIFETIME_NS : LATE_WRITE_NS;
}

/* The server cannot finish while its late replies go unread. */
static bool is_over(struct nbd_lost_writes *lost, uint64_t now_ns)
{
    static uint8_t discarded[64 * KIB];
    for (size_t total = 0; lost->fd >= 0 && total < DISCARD_MAX_BYTES; total += sizeof(discarded)) {
        ssize_t count = read(lost->fd, discarded, sizeof(discarded));
        if (count < 0 && (errno == EAGAIN || errno == EINTR)) {
            lost->seen_open_ns = now_ns;
            return false;
        }
        if (count > 0)
            lost->is_stalled = false;
        else if (count == 0)
            hold_until(lost, now_ns + hold_after_close_ns(lost));
        else if (errno == ECONNRESET || errno == EPIPE)
            hold_until(lost, now_ns);
        else
            hold_until(lost, now_ns + SEGMENT_LIFETIME_NS);
    }
    return lost->fd < 0 && now_ns >= lost->expires_ns;
}

bool nbd_lost_writes_review(const char *key, uint64_t now_ns)
{
    bool is_left = false;
    for (struct nbd_lost_writes *lost = LIST_FIRST(&records), *next; lost; lost = next) {
        next = LIST_NEXT(lost, link);
        if (!is_over(lost, now_ns)) {
            is_left |= strcmp(lost->key, key) == 0;
            continue;
        }
        LIST_REMOVE(lost, link);
        free(lost);
    }
    return is_left;
}

bool nbd_lost_writes_touch(const char *key, uint64_t at, uint64_t len)
{
    const struct nbd_lost_writes *lost;
    LIST_FOREACH (lost, &records, link)
        if (ranges_overlap(lost->at, lost->end - lost->at, at, len) && strcmp(lost->key, key) == 0)
            return true;
    return false;
}
