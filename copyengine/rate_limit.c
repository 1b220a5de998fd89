#include "copyengine/rate_limit.h"

/* Time that was lost, to timers or a slow device, is made up only this far. */
#define CATCH_UP_NS (100 * NS_PER_MS)

bool rate_limit_admit(struct rate_limit *limit, struct loop *loop, uint64_t rate_bytes,
                      uint64_t len_bytes, void (*retry)(struct timer *))
{
    timer_stop(&limit->timer);
    if (rate_bytes == 0)
        return true;
    uint64_t now_ns = loop_now_ns(loop);
    if (now_ns < limit->due_ns) {
        timer_start(loop, &limit->timer, (limit->due_ns - now_ns) / NS_PER_MS + 1, retry);
        return false;
    }
    uint64_t from_ns = limit->due_ns ? max_u64(limit->due_ns, now_ns - CATCH_UP_NS) : now_ns;
    limit->due_ns = from_ns + len_bytes * NS_PER_S / rate_bytes;
    return true;
}
