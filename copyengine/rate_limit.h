/* Spaces requests out in time, so that they move no more than so many bytes a second. */
#pragma once

#include "transports/support/loop.h"

/* Zero it before use, and stop its timer after. */
struct rate_limit {
    struct timer timer;
    uint64_t due_ns; /* when the next request may go; 0 to forget the earlier ones */
};

/* Whether a request of @len_bytes may go now, in which case it is counted. Otherwise @retry runs
 * when it may. A @rate_bytes of 0 is no limit. */
bool rate_limit_admit(struct rate_limit *limit, struct loop *loop, uint64_t rate_bytes,
                      uint64_t len_bytes, void (*retry)(struct timer *));
