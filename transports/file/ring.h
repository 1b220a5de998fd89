/* Direct reads and writes of one block device through io_uring, which saves two thread switches for
 * each. The kernel moves a request that would block to a thread of its own. */
#pragma once

#include "transports/support/loop.h"

struct ring;

struct ring_transfer {
    bool writes;
    uint64_t at;
    uint8_t *data;
    uint32_t len;
    /* From the loop, once. @result is the count of bytes, or a negative errno. */
    void (*done)(struct ring_transfer *, int result);
};

/* NULL if the kernel or the sandbox does not allow io_uring. */
struct ring *ring_new(struct loop *loop, int fd);
/* Nothing may be in flight. Accepts NULL. */
void ring_free(struct ring *ring);
/* Returns false, and never calls back, if the ring cannot take it now. */
bool ring_submit(struct ring *ring, struct ring_transfer *transfer);
