/* The listening sockets. One whose address stays is kept across a change of ports. */
#include "transports/support/acceptor.h"
#include "transports/support/log.h"
#include "transports/target/portal.h"

#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

struct listener {
    struct target *target;
    struct target_port port;
    struct acceptor acceptor;
};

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
                        struct listener **out)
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
    *out = listener;
    return 0;
}

static void on_closed(uv_handle_t *handle)
{
    struct listener *listener = CONTAINER_OF(handle, struct listener, acceptor.poll);
    listener->target->open_listeners--;
    target_part_gone(listener->target);
    free(listener);
}

static bool holds(struct listener *const *set, size_t count, const struct listener *listener)
{
    for (size_t i = 0; i < count; i++) {
        if (set[i] == listener)
            return true;
    }
    return false;
}

static void close_all_but(struct listener **set, size_t count, struct listener *const *kept,
                          size_t kept_count)
{
    for (size_t i = 0; i < count; i++) {
        if (!set[i] || holds(kept, kept_count, set[i]))
            continue;
        acceptor_close(&set[i]->acceptor, on_closed);
    }
    free(set);
}

static void keep_unchanged(const struct target *target, const struct target_port *ports,
                           struct listener **wanted, size_t count)
{
    for (size_t old = 0; old < target->port_count; old++) {
        size_t i = 0;
        while (i < count && !netaddr_equal(&ports[i].listen, &target->ports[old].listen))
            i++;
        if (i < count)
            wanted[i] = target->listeners[old];
    }
}

/* A listener on 127.0.0.1:3260 would block its successor on 0.0.0.0:3260. Shut down, it no longer
 * does, but stays bound, so that it can be put back. */
static void stand_aside(const struct target *target, struct listener *const *wanted, size_t count,
                        uint16_t tcp_port)
{
    for (size_t i = 0; i < target->port_count; i++) {
        const struct listener *old = target->listeners[i];
        if (target->ports[i].listen.port == tcp_port && !holds(wanted, count, old))
            shutdown(old->acceptor.fd, SHUT_RD);
    }
}

static void put_back(const struct target *target)
{
    for (size_t i = 0; i < target->port_count; i++) {
        if (listen(target->listeners[i]->acceptor.fd, SOMAXCONN) < 0)
            log_error("cannot listen on %s again: %s", netaddr_text(&target->ports[i].listen).text,
                      strerror(errno));
    }
}

static int open_missing(struct target *target, const struct target_port *ports,
                        struct listener **wanted, size_t count, struct errmsg *errmsg)
{
    for (size_t i = 0; i < count; i++) {
        if (wanted[i])
            continue;
        stand_aside(target, wanted, count, ports[i].listen.port);
        int error = listener_new(target, &ports[i], &wanted[i]);
        if (error)
            return errmsg_set(errmsg, error, "cannot listen on %s for port %u: %s",
                              netaddr_text(&ports[i].listen).text, ports[i].id, uv_strerror(error));
    }
    return 0;
}

int listeners_replace(struct target *target, const struct target_port *ports, size_t count,
                      struct errmsg *errmsg)
{
    struct listener **wanted = calloc(count + 1, sizeof(struct listener *));
    struct target_port *copy = calloc(count + 1, sizeof *copy);
    if (!wanted || !copy) {
        free(wanted);
        free(copy);
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    }

    keep_unchanged(target, ports, wanted, count);
    int error = open_missing(target, ports, wanted, count, errmsg);
    if (error) {
        close_all_but(wanted, count, target->listeners, target->port_count);
        put_back(target);
        free(copy);
        return error;
    }
    for (size_t i = 0; i < count; i++)
        wanted[i]->port = copy[i] = ports[i];
    close_all_but(target->listeners, target->port_count, wanted, count);
    free(target->ports);
    target->listeners = wanted;
    target->ports = copy;
    target->port_count = count;
    return 0;
}

void listeners_close(struct target *target)
{
    close_all_but(target->listeners, target->port_count, NULL, 0);
    free(target->ports);
    target->listeners = NULL;
    target->ports = NULL;
    target->port_count = 0;
}
