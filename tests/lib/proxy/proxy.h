/* A TCP proxy on 127.0.0.1 that can be slow, can count, and can fail in the ways a network does.
 * It runs on threads of its own, so it works while the test blocks. Each call below has taken
 * effect when it returns. */
#pragma once

#include "transports/support/base.h"

struct proxy;

struct proxy_counts {
    uint64_t bytes_to_server, bytes_to_client; /* as they enter the proxy */
    uint64_t connections;                      /* ever accepted */
    uint64_t open_connections;                 /* whose client is still there */
    uint64_t held_bytes;                       /* see proxy_hold() */
};

/* Passes connections on to @server, "ADDRESS:PORT". Listens on @port, or on a free one if that is
 * 0. Aborts the program if it cannot. */
struct proxy *proxy_start(const char *server, uint16_t port);
void proxy_stop(struct proxy *proxy);
uint16_t proxy_port(const struct proxy *proxy);
/* "127.0.0.1:PORT". */
const char *proxy_portal(const struct proxy *proxy);
struct proxy_counts proxy_counts(struct proxy *proxy);

/* Half of it is added in each direction. */
void proxy_set_round_trip(struct proxy *proxy, unsigned round_trip_ms);
/* While frozen it accepts connections and data, but passes nothing on, not even a close. */
void proxy_freeze(struct proxy *proxy, bool frozen);
/* Resets both sides of every connection, and drops what was on its way. Held data stays held. */
void proxy_cut(struct proxy *proxy);
/* While refusing, its port is closed. Open connections go on. */
void proxy_refuse(struct proxy *proxy, bool refusing);

/* From now on, what the clients of the open connections send is kept back, and the server does not
 * learn if they go. Later connections are not affected. */
void proxy_hold(struct proxy *proxy);
/* Delivers the held data, however late. If its client has gone, this waits until the server has
 * read it all and closed, or had dropped the connection before. */
void proxy_release(struct proxy *proxy);
