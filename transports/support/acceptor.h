/* Watches a listening socket, and rests when a connection cannot be taken.
 *
 * uv_listen() would retry a failing accept() for ever, without returning to the loop. */
#pragma once

#include "transports/support/loop.h"

#include <uv.h>

/* Zero it, and set the callbacks before the loop runs again. */
struct acceptor {
    /* Accepts one connection on @fd. Returns 0 or a negative errno. */
    int (*take)(struct acceptor *acceptor);
    void (*failed)(struct acceptor *acceptor, int error);

    struct loop *loop;
    int fd;
    uv_poll_t poll;
    struct timer retry;
};

/* Returns 0, and then owns @fd, or a negative errno. */
int acceptor_start(struct acceptor *acceptor, struct loop *loop, int fd);
/* Closes the socket now. The acceptor may be freed once @closed is called with its @poll. */
void acceptor_close(struct acceptor *acceptor, uv_close_cb closed);
