/* Counts things that have yet to end, and calls back when none is left. */
#pragma once

#include "transports/support/loop.h"

/* Zero it before use. Whatever joins adds one to @pending. */
struct wait_group {
    size_t pending;

    struct loop *loop;
    struct deferred call;
    void (*done)(void *context); /* NULL while nobody waits */
    void *context;
};

void wait_group_leave(struct wait_group *group);
/* Calls @done once, later, when nothing is pending. It may free @group. One waiter at a time. */
void wait_group_await(struct wait_group *group, struct loop *loop, void (*done)(void *context),
                      void *context);
/* Harmless while nobody waits. */
void wait_group_cancel(struct wait_group *group);
