#include "transports/nbd/lost_writes.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SEGMENT_LIFETIME_NS (120 * NS_PER_S)
#define KEEPALIVE_S 5
#define GIVE_UP_MS 30000
#define DISCARD_MAX_BYTES (8 * MIB)

static LIST_HEAD(, nbd_lost_writes) records;

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof(value));
}

static void give_up(struct nbd_lost_writes *lost, uint64_t now_ns)
{
    close(lost->fd);
    lost->fd = -1;
    lost->expires_ns = now_ns + SEGMENT_LIFETIME_NS;
}

void nbd_lost_writes_add(struct nbd_lost_writes *lost, bool timed_out, uint64_t now_ns)
{
    set_option(lost->fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(lost->fd, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_S);
    set_option(lost->fd, IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_S);
    set_option(lost->fd, IPPROTO_TCP, TCP_USER_TIMEOUT, GIVE_UP_MS);
    shutdown(lost->fd, SHUT_WR);
    if (timed_out)
        give_up(lost, now_ns);
    LIST_INSERT_HEAD(&records, lost, link);
}

/* The server cannot finish while its late replies go unread. */
static bool is_over(struct nbd_lost_writes *lost, uint64_t now_ns)
{
    static uint8_t discarded[64 * KIB];
    for (size_t total = 0; lost->fd >= 0 && total < DISCARD_MAX_BYTES; total += sizeof(discarded)) {
        ssize_t count = read(lost->fd, discarded, sizeof(discarded));
        if (count == 0 || (count < 0 && (errno == ECONNRESET || errno == EPIPE)))
            return true;
        if (count < 0 && (errno == EAGAIN || errno == EINTR))
            return false;
        if (count < 0)
            give_up(lost, now_ns);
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
        if (lost->fd >= 0)
            close(lost->fd);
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
