#include "tests/integration/resolver/trap.h"

struct netaddr address_of(const char *portal)
{
    struct endpoint endpoint;
    assert_int_equal(endpoint_parse(portal, 0, &endpoint), 0);
    return endpoint.address;
}

struct trap *trap_open(const char *host, uint16_t port)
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

unsigned trap_count(struct trap *trap)
{
    while (accept4(trap->socket, NULL, NULL, SOCK_CLOEXEC) >= 0)
        trap->connections++;
    return trap->connections;
}
