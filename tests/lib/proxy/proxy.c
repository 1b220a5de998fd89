/* One thread polls all sockets. Data waits in a queue of pieces, each stamped with when it is due.
 * The thread keeps the lock except while it sleeps, so the controls can change anything. */
#include "tests/lib/proxy/proxy.h"

#include "tests/lib/fixtures/scratch.h"
#include "transports/support/netaddr.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#define PIECE_BYTES (256 * KIB)
#define MAX_QUEUED_BYTES (64 * MIB)
#define READS_PER_TURN 4
#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_S (1000 * NS_PER_MS)

enum side {
    CLIENT,
    SERVER
};

struct piece {
    STAILQ_ENTRY(piece) link;
    uint64_t due_ns;
    size_t len, sent, capacity;
    uint8_t data[];
};

STAILQ_HEAD(piece_list, piece);

/* One socket, and what came from it. */
struct end {
    int fd;
    bool ended;       /* nothing more will come from it */
    bool deaf;        /* nothing more can be sent to it */
    bool full, ready; /* it cannot be written; it may be readable */
    struct piece_list pieces;
    uint64_t queued_bytes;
};

struct pair {
    LIST_ENTRY(pair) link;
    struct end ends[2];
    bool held, awaited;
};

struct proxy {
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t turned;
    uint64_t turns;
    int wake_fd, listen_fd;
    bool stopping, frozen;
    uint64_t delay_ns;
    struct netaddr server, address;
    struct netaddr_text portal;
    struct proxy_counts counts;
    LIST_HEAD(, pair) pairs;
    size_t pair_count;
    struct piece_list spare; /* of full size, which malloc() would map afresh each time */
};

static void require(bool condition, const char *what)
{
    if (condition)
        return;
    perror(what);
    abort();
}

static uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

static void drop_first_piece(struct proxy *proxy, struct end *end)
{
    struct piece *piece = STAILQ_FIRST(&end->pieces);
    STAILQ_REMOVE_HEAD(&end->pieces, link);
    end->queued_bytes -= piece->len;
    if (piece->capacity == PIECE_BYTES)
        STAILQ_INSERT_HEAD(&proxy->spare, piece, link);
    else
        free(piece);
}

static void reset_end(struct end *end)
{
    struct linger none = { .l_onoff = 1 };
    if (end->fd >= 0) {
        setsockopt(end->fd, SOL_SOCKET, SO_LINGER, &none, sizeof(none));
        close(end->fd);
    }
    end->fd = -1;
    end->ended = end->deaf = true;
}

static void pair_free(struct proxy *proxy, struct pair *pair)
{
    for (struct end *end = pair->ends; end < pair->ends + 2; end++) {
        while (!STAILQ_EMPTY(&end->pieces))
            drop_first_piece(proxy, end);
        if (end->fd >= 0)
            close(end->fd);
    }
    LIST_REMOVE(pair, link);
    proxy->pair_count--;
    free(pair);
}

static void accept_client(struct proxy *proxy, int client)
{
    struct sockaddr_storage address;
    socklen_t len = netaddr_to_sockaddr(&proxy->server, &address);
    struct pair *pair = calloc(1, sizeof(*pair));
    int server = socket(proxy->server.family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    require(pair && server >= 0, "proxy: socket");

    pair->ends[CLIENT].fd = client;
    pair->ends[SERVER].fd = server;
    for (struct end *end = pair->ends; end < pair->ends + 2; end++) {
        STAILQ_INIT(&end->pieces);
        setsockopt(end->fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
    }
    if (connect(server, (struct sockaddr *)&address, len) < 0 && errno != EINPROGRESS)
        reset_end(&pair->ends[SERVER]);
    LIST_INSERT_HEAD(&proxy->pairs, pair, link);
    proxy->pair_count++;
    proxy->counts.connections++;
}

static struct piece *spare_piece(struct proxy *proxy)
{
    if (STAILQ_EMPTY(&proxy->spare)) {
        struct piece *piece = malloc(sizeof(*piece) + PIECE_BYTES);
        require(piece, "proxy: malloc");
        piece->capacity = PIECE_BYTES;
        STAILQ_INSERT_HEAD(&proxy->spare, piece, link);
    }
    return STAILQ_FIRST(&proxy->spare);
}

/* Takes the @len bytes that were just read into the first spare piece. A few bytes must not tie up
 * a large piece. */
static struct piece *take_piece(struct proxy *proxy, size_t len)
{
    struct piece *piece = STAILQ_FIRST(&proxy->spare);
    if (len >= PIECE_BYTES / 8) {
        STAILQ_REMOVE_HEAD(&proxy->spare, link);
    } else {
        struct piece *small = malloc(sizeof(*small) + len);
        require(small, "proxy: malloc");
        small->capacity = len;
        memcpy(small->data, piece->data, len);
        piece = small;
    }
    piece->len = len;
    piece->sent = 0;
    piece->due_ns = now_ns() + proxy->delay_ns;
    return piece;
}

static bool wants_input(const struct end *end)
{
    return !end->ended && end->queued_bytes < MAX_QUEUED_BYTES;
}

static void take_in(struct proxy *proxy, struct end *end, uint64_t *counter)
{
    for (int i = 0; i < READS_PER_TURN && end->ready && wants_input(end); i++) {
        ssize_t count = recv(end->fd, spare_piece(proxy)->data, PIECE_BYTES, 0);
        end->ready = count == PIECE_BYTES;
        if (count <= 0) {
            end->ended = count == 0 || errno != EAGAIN;
            return;
        }
        struct piece *piece = take_piece(proxy, (size_t)count);
        STAILQ_INSERT_TAIL(&end->pieces, piece, link);
        end->queued_bytes += piece->len;
        *counter += piece->len;
    }
}

/* Returns when the next piece is due, if time is all that it waits for. */
static uint64_t pass_on(struct proxy *proxy, struct end *from, struct end *to)
{
    struct piece *piece;
    while ((piece = STAILQ_FIRST(&from->pieces)) && (to->deaf || !to->full)) {
        if (piece->due_ns > now_ns())
            return piece->due_ns;
        ssize_t count = to->deaf ? 0
                                 : send(to->fd, piece->data + piece->sent, piece->len - piece->sent,
                                        MSG_NOSIGNAL);
        to->deaf |= count < 0 && errno != EAGAIN;
        piece->sent += count > 0 ? (size_t)count : 0;
        to->full = !to->deaf && piece->sent < piece->len;
        if (!to->full)
            drop_first_piece(proxy, from);
    }
    if (!piece && from->ended && !to->deaf) {
        shutdown(to->fd, SHUT_WR);
        to->deaf = true;
    }
    return UINT64_MAX;
}

static uint64_t serve_pair(struct proxy *proxy, struct pair *pair)
{
    struct end *client = &pair->ends[CLIENT], *server = &pair->ends[SERVER];
    take_in(proxy, client, &proxy->counts.bytes_to_server);
    take_in(proxy, server, &proxy->counts.bytes_to_client);
    if (proxy->frozen)
        return UINT64_MAX;
    uint64_t due_ns = pass_on(proxy, server, client);
    if (pair->held)
        return due_ns;
    due_ns = min_u64(due_ns, pass_on(proxy, client, server));
    if (client->ended && client->deaf && server->ended && server->deaf)
        pair_free(proxy, pair);
    return due_ns;
}

static void sleep_until(struct proxy *proxy, uint64_t due_ns)
{
    struct pollfd *fds = calloc(2 + 2 * proxy->pair_count, sizeof(*fds));
    require(fds, "proxy: calloc");
    nfds_t count = 0;
    struct pair *pair;
    LIST_FOREACH (pair, &proxy->pairs, link) {
        for (const struct end *end = pair->ends; end < pair->ends + 2; end++) {
            short events = (short)((wants_input(end) ? POLLIN : 0) | (end->full ? POLLOUT : 0));
            fds[count++] = (struct pollfd){ .fd = events ? end->fd : -1, .events = events };
        }
    }
    fds[count++] = (struct pollfd){ .fd = proxy->wake_fd, .events = POLLIN };
    fds[count++] = (struct pollfd){ .fd = proxy->listen_fd, .events = POLLIN };

    uint64_t wait_ns = due_ns - min_u64(due_ns, now_ns());
    struct timespec wait = { (time_t)(wait_ns / NS_PER_S), (long)(wait_ns % NS_PER_S) };
    pthread_mutex_unlock(&proxy->lock);
    ppoll(fds, count, due_ns == UINT64_MAX ? NULL : &wait, NULL);
    pthread_mutex_lock(&proxy->lock);

    /* Only this thread adds and removes pairs, so the order still holds. */
    const struct pollfd *at = fds;
    LIST_FOREACH (pair, &proxy->pairs, link) {
        for (struct end *end = pair->ends; end < pair->ends + 2; end++, at++) {
            end->ready = (at->revents & ~POLLOUT) != 0;
            end->full &= (at->revents & ~POLLIN) == 0 && end->fd >= 0;
        }
    }
    eventfd_t wakes;
    if (at[0].revents)
        eventfd_read(proxy->wake_fd, &wakes);
    int client;
    while (at[1].revents &&
           (client = accept4(proxy->listen_fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC)) >= 0)
        accept_client(proxy, client);
    free(fds);
}

static void *run(void *argument)
{
    struct proxy *proxy = argument;
    pthread_mutex_lock(&proxy->lock);
    while (!proxy->stopping) {
        uint64_t due_ns = UINT64_MAX;
        struct pair *next;
        for (struct pair *pair = LIST_FIRST(&proxy->pairs); pair; pair = next) {
            next = LIST_NEXT(pair, link);
            due_ns = min_u64(due_ns, serve_pair(proxy, pair));
        }
        proxy->turns++;
        pthread_cond_broadcast(&proxy->turned);
        sleep_until(proxy, due_ns);
    }
    pthread_mutex_unlock(&proxy->lock);
    return NULL;
}

/* A socket that the thread is polling does not really close until it wakes. */
static void await_turn_and_unlock(struct proxy *proxy)
{
    eventfd_write(proxy->wake_fd, 1);
    for (uint64_t turns = proxy->turns; proxy->turns == turns;)
        pthread_cond_wait(&proxy->turned, &proxy->lock);
    pthread_mutex_unlock(&proxy->lock);
}

static void start_listening(struct proxy *proxy)
{
    struct sockaddr_storage address;
    socklen_t len = netaddr_to_sockaddr(&proxy->address, &address);
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    require(fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) == 0 &&
                bind(fd, (struct sockaddr *)&address, len) == 0 && listen(fd, SOMAXCONN) == 0,
            "proxy: listen");
    proxy->listen_fd = fd;
}

struct proxy *proxy_start(const char *server, uint16_t port)
{
    struct proxy *proxy = calloc(1, sizeof(*proxy));
    struct endpoint endpoint;
    require(proxy && endpoint_parse(server, ISCSI_TCP_PORT, &endpoint) == 0 && !endpoint.host[0],
            "proxy: the server's address");
    proxy->server = endpoint.address;
    proxy->address =
        netaddr_from_bytes((const uint8_t[]){ 127, 0, 0, 1 }, 4, port ? port : free_port());
    proxy->portal = netaddr_text(&proxy->address);
    STAILQ_INIT(&proxy->spare);
    start_listening(proxy);
    proxy->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    pthread_mutex_init(&proxy->lock, NULL);
    pthread_cond_init(&proxy->turned, NULL);
    require(proxy->wake_fd >= 0 && pthread_create(&proxy->thread, NULL, run, proxy) == 0,
            "proxy: thread");
    return proxy;
}

void proxy_stop(struct proxy *proxy)
{
    pthread_mutex_lock(&proxy->lock);
    proxy->stopping = true;
    eventfd_write(proxy->wake_fd, 1);
    pthread_mutex_unlock(&proxy->lock);
    pthread_join(proxy->thread, NULL);

    while (!LIST_EMPTY(&proxy->pairs))
        pair_free(proxy, LIST_FIRST(&proxy->pairs));
    struct piece *next;
    for (struct piece *piece = STAILQ_FIRST(&proxy->spare); piece; piece = next) {
        next = STAILQ_NEXT(piece, link);
        free(piece);
    }
    if (proxy->listen_fd >= 0)
        close(proxy->listen_fd);
    close(proxy->wake_fd);
    free(proxy);
}

uint16_t proxy_port(const struct proxy *proxy)
{
    return proxy->address.port;
}

const char *proxy_portal(const struct proxy *proxy)
{
    return proxy->portal.text;
}

struct proxy_counts proxy_counts(struct proxy *proxy)
{
    pthread_mutex_lock(&proxy->lock);
    struct proxy_counts counts = proxy->counts;
    const struct pair *pair;
    LIST_FOREACH (pair, &proxy->pairs, link) {
        counts.open_connections += !pair->ends[CLIENT].ended;
        counts.held_bytes += pair->held ? pair->ends[CLIENT].queued_bytes : 0;
    }
    pthread_mutex_unlock(&proxy->lock);
    return counts;
}

void proxy_set_round_trip(struct proxy *proxy, unsigned round_trip_ms)
{
    pthread_mutex_lock(&proxy->lock);
    proxy->delay_ns = round_trip_ms * NS_PER_MS / 2;
    pthread_mutex_unlock(&proxy->lock);
}

void proxy_freeze(struct proxy *proxy, bool frozen)
{
    pthread_mutex_lock(&proxy->lock);
    proxy->frozen = frozen;
    await_turn_and_unlock(proxy);
}

void proxy_cut(struct proxy *proxy)
{
    pthread_mutex_lock(&proxy->lock);
    struct pair *pair;
    LIST_FOREACH (pair, &proxy->pairs, link) {
        reset_end(&pair->ends[CLIENT]);
        if (!pair->held)
            reset_end(&pair->ends[SERVER]);
    }
    await_turn_and_unlock(proxy);
}

void proxy_refuse(struct proxy *proxy, bool refusing)
{
    pthread_mutex_lock(&proxy->lock);
    if (refusing && proxy->listen_fd >= 0) {
        close(proxy->listen_fd);
        proxy->listen_fd = -1;
    } else if (!refusing && proxy->listen_fd < 0) {
        start_listening(proxy);
    }
    await_turn_and_unlock(proxy);
}

void proxy_hold(struct proxy *proxy)
{
    pthread_mutex_lock(&proxy->lock);
    struct pair *pair;
    LIST_FOREACH (pair, &proxy->pairs, link)
        pair->held = true;
    pthread_mutex_unlock(&proxy->lock);
}

static bool any_is_awaited(const struct proxy *proxy)
{
    const struct pair *pair;
    LIST_FOREACH (pair, &proxy->pairs, link)
        if (pair->awaited)
            return true;
    return false;
}

void proxy_release(struct proxy *proxy)
{
    pthread_mutex_lock(&proxy->lock);
    struct pair *pair;
    LIST_FOREACH (pair, &proxy->pairs, link) {
        pair->awaited = pair->held && pair->ends[CLIENT].ended;
        pair->held = false;
    }
    eventfd_write(proxy->wake_fd, 1);
    while (any_is_awaited(proxy) && !proxy->frozen)
        pthread_cond_wait(&proxy->turned, &proxy->lock);
    await_turn_and_unlock(proxy);
}
