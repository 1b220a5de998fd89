/* A port of our own that takes connections and never answers. It shows whether anything connected,
 * and it is what a dead server looks like. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"
#include "transports/support/netaddr.h"

#include <sys/socket.h>

struct trap {
    int socket;
    uint16_t port;
    const char *portal;
    unsigned connections;
};

static inline struct netaddr address_of(const char *portal)
{
    struct endpoint endpoint;
    assert_int_equal(endpoint_parse(portal, 0, &endpoint), 0);
    return endpoint.address;
}

/* @host is an IPv4 loopback address. */
static inline struct trap *trap_open(const char *host, uint16_t port)
{
    struct trap *trap = scratch_alloc(sizeof(*trap));
    trap->port = port != 0 ? port : free_port();
    trap->portal = scratch_text("%s:%u", host, trap->port);
    struct netaddr address = address_of(trap->portal);
    struct sockaddr_storage storage;
    socklen_t len = netaddr_to_sockaddr(&address, &storage);
    const int on = 1;
    trap->socket = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    assert_int_equal(setsockopt(trap->socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)), 0);
    assert_int_equal(bind(trap->socket, (struct sockaddr *)&storage, len), 0);
    assert_int_equal(listen(trap->socket, 128), 0);
    return trap;
}

/* The connections stay open until the program ends. */
static inline unsigned trap_count(struct trap *trap)
{
    while (accept4(trap->socket, NULL, NULL, SOCK_CLOEXEC) >= 0)
        trap->connections++;
    return trap->connections;
}
