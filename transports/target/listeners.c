/* The listening sockets. One whose address stays is kept across a change of ports. */
#include "transports/support/log.h"
#include "transports/target/target_state.h"

#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static void accept_failed(struct acceptor *acceptor, int error)
{
    const struct listener *listener = CONTAINER_OF(acceptor, struct listener, acceptor);
    log_warning("cannot accept a connection on %s: %s", netaddr_text(&listener->port.listen).text,
                strerror(-error));
}

static int take_connection(struct acceptor *acceptor)
{
    struct listener *listener = CONTAINER_OF(acceptor, struct listener, acceptor);
    struct sockaddr_storage from = { 0 };
    socklen_t len = sizeof from;
    int fd = accept4(acceptor->fd, (struct sockaddr *)&from, &len, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0)
        return -errno;
    struct netaddr peer = netaddr_from_sockaddr((struct sockaddr *)&from);
    target_accept(listener->target, &listener->port, fd, &peer);
    return 0;
}

static int open_socket(const struct netaddr *address)
{
    struct sockaddr_storage storage;
    socklen_t len = netaddr_to_sockaddr(address, &storage);
    int on = 1;

    int fd = socket(address->family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    if (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) < 0 ||
        (address->family == AF_INET6 &&
         setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &on, sizeof on) < 0) ||
        bind(fd, (struct sockaddr *)&storage, len) < 0 || listen(fd, SOMAXCONN) < 0) {
        int error = -errno;
        close(fd);
        return error;
    }
    return fd;
}

static int listener_new(struct target *target, const struct target_port *port,
                        struct listener_list *list)
{
    int fd = open_socket(&port->listen);
    if (fd < 0)
        return fd;
    struct listener *listener = calloc(1, sizeof *listener);
    int error = listener ? acceptor_start(&listener->acceptor, target->loop, fd) : -ENOMEM;
    if (error) {
        free(listener);
        close(fd);
        return error;
    }
    listener->target = target;
    listener->port = *port;
    listener->acceptor.take = take_connection;
    listener->acceptor.failed = accept_failed;
    target->open_listeners++;
    TAILQ_INSERT_TAIL(list, listener, link);
    return 0;
}

static void on_closed(uv_handle_t *handle)
{
    struct listener *listener = CONTAINER_OF(handle, struct listener, acceptor.poll);
    listener->target->open_listeners--;
    target_part_gone(listener->target);
    free(listener);
}

void listeners_close(struct listener_list *listeners)
{
    for (struct listener *listener; (listener = TAILQ_FIRST(listeners));) {
        TAILQ_REMOVE(listeners, listener, link);
        acceptor_close(&listener->acceptor, on_closed);
    }
}

static struct listener *find(const struct listener_list *listeners, const struct netaddr *address)
{
    struct listener *listener;
    TAILQ_FOREACH (listener, listeners, link) {
        if (netaddr_equal(&listener->port.listen, address))
            break;
    }
    return listener;
}

/* A listener on 127.0.0.1:3260 would block its successor on 0.0.0.0:3260. Shut down, it no longer
 * does, but stays bound, so that it can be put back. */
static void stand_aside(const struct target *target, const struct target_port *ports, size_t count,
                        uint16_t tcp_port)
{
    const struct listener *old;
    TAILQ_FOREACH (old, &target->listeners, link) {
        bool stays = false;
        for (size_t i = 0; i < count; i++)
            stays |= netaddr_equal(&ports[i].listen, &old->port.listen);
        if (!stays && old->port.listen.port == tcp_port)
            shutdown(old->acceptor.fd, SHUT_RD);
    }
}

static void put_back(const struct target *target)
{
    const struct listener *old;
    TAILQ_FOREACH (old, &target->listeners, link) {
        if (listen(old->acceptor.fd, SOMAXCONN) < 0)
            log_error("cannot listen on %s again: %s", netaddr_text(&old->port.listen).text,
                      strerror(errno));
    }
}

int listeners_replace(struct target *target, const struct target_port *ports, size_t count,
                      struct errmsg *errmsg)
{
    struct listener_list spare = TAILQ_HEAD_INITIALIZER(spare);

    for (size_t i = 0; i < count; i++) {
        bool repeated = false;
        for (size_t j = 0; j < i; j++)
            repeated |= netaddr_equal(&ports[j].listen, &ports[i].listen);
        if (!repeated && find(&target->listeners, &ports[i].listen))
            continue;
        stand_aside(target, ports, count, ports[i].listen.port);
        int error = listener_new(target, &ports[i], &spare);
        if (error) {
            listeners_close(&spare);
            put_back(target);
            return errmsg_set(errmsg, error, "cannot listen on %s for port %u: %s",
                              netaddr_text(&ports[i].listen).text, ports[i].id, uv_strerror(error));
        }
    }

    TAILQ_CONCAT(&spare, &target->listeners, link);
    for (size_t i = 0; i < count; i++) {
        struct listener *listener = find(&spare, &ports[i].listen);
        TAILQ_REMOVE(&spare, listener, link);
        TAILQ_INSERT_TAIL(&target->listeners, listener, link);
        listener->port = ports[i];
    }
    listeners_close(&spare);
    return 0;
}
