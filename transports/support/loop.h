/* The one event loop: its clock, timers and deferred calls.
 *
 * Timers and deferred calls are embedded in their owners, need no close callback and cannot fail
 * to start. They run on libuv in the programs and on a simulated clock in tests. */
#pragma once

#include "transports/support/base.h"

#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_S (1000 * NS_PER_MS)

struct loop;
struct uv_loop_s;

/* Zero these before first use. Stop them before freeing their owner. */
struct deferred {
    TAILQ_ENTRY(deferred) link;
    struct loop *loop; /* set while queued */
    void (*run)(struct deferred *);
};

struct timer {
    TAILQ_ENTRY(timer) link;
    struct loop *loop; /* set while armed */
    uint64_t due_ns;
    void (*fire)(struct timer *);
};

/* Both return NULL when out of memory. A simulated loop has no libuv loop, and its clock jumps to
 * the next timer whenever nothing else is left to do. */
struct loop *loop_new(void);
struct loop *loop_new_simulated(void);
/* Lets closing libuv handles and pending deferred calls finish first. */
void loop_free(struct loop *loop);

struct uv_loop_s *loop_uv(struct loop *loop);
/* Monotonic time. */
uint64_t loop_now_ns(const struct loop *loop);

/* Waits for one round of events. Returns false if nothing is left that could cause one. */
bool loop_step(struct loop *loop);
/* Polls for a moment instead of sleeping, as waking up can take longer than a small request. Call
 * it again when the event has come: that tells the loop that polling pays. */
void loop_expect_event(struct loop *loop);
/* Steps until *@flag is set or nothing is left, and returns *@flag. */
bool loop_run_until(struct loop *loop, const bool *flag);

/* Runs @run once, soon, from the loop. Deferring what is already queued changes nothing. */
void loop_defer(struct loop *loop, struct deferred *call, void (*run)(struct deferred *));
void deferred_cancel(struct deferred *call);

/* Fires once. Starting an armed timer moves it. With no @fire, it only ends a loop_step(). */
void timer_start(struct loop *loop, struct timer *timer, uint64_t delay_ms,
                 void (*fire)(struct timer *));
void timer_stop(struct timer *timer);

static inline bool timer_armed(const struct timer *timer)
{
    return timer->loop != NULL;
}
