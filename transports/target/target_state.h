/* The target as its own files see it: its listeners, and what its sessions share. */
#pragma once

#include "transports/support/acceptor.h"
#include "transports/target/target.h"

#define TARGET_SCRATCH_BYTES (32 * KIB)

/* A port and its listening socket. */
struct listener {
    TAILQ_ENTRY(listener) link;
    struct target *target;
    struct target_port port;
    struct acceptor acceptor;
};

TAILQ_HEAD(listener_list, listener);

struct target {
    struct loop *loop;
    struct buffer_pool *buffers;
    char name[ISCSI_NAME_SIZE];
    const struct target_ops *ops;
    void *server;
    struct target_limits limits;

    struct listener_list listeners;
    size_t open_listeners; /* including those that libuv has yet to close */

    TAILQ_HEAD(, session) sessions; /* oldest first */
    size_t connection_count;
    size_t reserve_used;
    uint16_t last_tsih;

    /* Deadlines use a clock that only the sweep advances. It costs a command no system call, and
     * does not blame hosts for time in which the daemon did not run. */
    struct timer sweep;
    uint64_t clock_ms;

    struct deferred finishing;
    void (*closed)(void *context);
    void *closed_context;

    /* Every session reads into this, and is done with it before the next one reads. */
    uint8_t scratch[TARGET_SCRATCH_BYTES];
};

/* Hands each PDU of a session to the part that deals with it. */
extern const struct session_ops dispatch_ops;

/* Takes over a connection that @port has accepted. */
void target_accept(struct target *target, const struct target_port *port, int fd,
                   const struct netaddr *peer);
/* A session or a listener has been freed, which target_close() may be waiting for. */
void target_part_gone(struct target *target);

/* Replaces target->listeners, or on failure changes nothing. */
int listeners_replace(struct target *target, const struct target_port *ports, size_t count,
                      struct errmsg *errmsg);
void listeners_close(struct listener_list *listeners);
