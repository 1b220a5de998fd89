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

struct netaddr address_of(const char *portal);

/* @host is an IPv4 loopback address. */
struct trap *trap_open(const char *host, uint16_t port);

/* The connections stay open until the program ends. */
unsigned trap_count(struct trap *trap);
