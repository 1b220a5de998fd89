/* What a chunk needs before it may read: its time under the rate limit, its turn in the fair queue,
 * and a buffer. A copy's chunks get them in order, so what a chunk has is always about to come
 * back. */
#pragma once

#include "copyengine/pipeline/chunk.h"
#include "copyengine/pipeline/fair_queue.h"
#include "copyengine/rate_limit.h"

/* One for each copy. */
struct admission {
    struct loop *loop;
    struct buffer_pool *buffers;
    struct chunk *chunk; /* the one that is waiting, if any is */
    struct rate_limit rate_limit;
    struct fair_client client;
    struct buffer_wait buffer_wait;
};

void admission_init(struct admission *admission, struct loop *loop, struct buffer_pool *buffers,
                    unsigned priority);
/* Whether @chunk has all that it needs. If not, ask again for the same chunk when its owner is
 * notified. It is cancelled with COPY_NO_MEMORY if no buffer can be had. */
bool admission_request(struct admission *admission, struct chunk *chunk);
/* Gives back what @chunk has or waits for. */
void admission_release(struct admission *admission, struct chunk *chunk);
