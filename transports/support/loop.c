#include "transports/support/loop.h"

#include <sched.h>
#include <stdlib.h>
#include <uv.h>

/* Calls that keep deferring themselves must not keep sockets and timers waiting. */
#define CALLS_PER_ROUND 256
#define BUSY_POLL_NS 200000
#define MOST_BUSY_POLLS_SKIPPED 1024

struct loop {
    TAILQ_HEAD(, deferred) calls;
    TAILQ_HEAD(timer_list, timer) timers; /* soonest first */
    bool simulated;
    uint64_t simulated_ns;

    uv_loop_t uv;
    uv_check_t after_poll; /* runs what I/O callbacks deferred, without another system call */
    uv_idle_t awake;       /* active while calls are queued, so that the poll does not sleep */
    uv_timer_t alarm;
    uint64_t alarm_ns; /* 0 while the alarm is off */
    struct busy_poll {
        uint64_t end_ns; /* 0 while the loop may sleep */
        bool polled;
        unsigned to_skip, penalty;
    } busy_poll;
    struct loop *next_abandoned;
};

static struct loop *abandoned;

static void run_calls(struct loop *loop)
{
    for (int i = 0; i < CALLS_PER_ROUND && !TAILQ_EMPTY(&loop->calls); i++) {
        struct deferred *call = TAILQ_FIRST(&loop->calls);
        deferred_cancel(call);
        call->run(call);
    }
}

static void fire_timers(struct loop *loop)
{
    uint64_t now_ns = loop_now_ns(loop);
    struct timer *timer;
    while ((timer = TAILQ_FIRST(&loop->timers)) && timer->due_ns <= now_ns) {
        timer_stop(timer);
        if (timer->fire)
            timer->fire(timer);
    }
}

static void on_after_poll(uv_check_t *handle)
{
    run_calls(CONTAINER_OF(handle, struct loop, after_poll));
}

/* This and the alarm run before the poll. Stopping keeps the poll from sleeping before the caller
 * of loop_step() has seen what they did. */
static void on_awake(uv_idle_t *handle)
{
    run_calls(CONTAINER_OF(handle, struct loop, awake));
    uv_stop(handle->loop);
}

static void set_alarm(struct loop *loop);

static void on_alarm(uv_timer_t *handle)
{
    struct loop *loop = CONTAINER_OF(handle, struct loop, alarm);
    loop->alarm_ns = 0;
    fire_timers(loop);
    set_alarm(loop);
    uv_stop(handle->loop);
}

/* An alarm that is early is left alone: most timers are stopped long before they are due. */
static void set_alarm(struct loop *loop)
{
    const struct timer *first = TAILQ_FIRST(&loop->timers);
    if (loop->simulated)
        return;
    if (!first) {
        uv_timer_stop(&loop->alarm);
        loop->alarm_ns = 0;
    } else if (loop->alarm_ns == 0 || first->due_ns < loop->alarm_ns) {
        uint64_t wait_ns = first->due_ns - min_u64(first->due_ns, uv_hrtime());
        uv_update_time(&loop->uv);
        uv_timer_start(&loop->alarm, on_alarm, wait_ns / NS_PER_MS + 1, 0);
        loop->alarm_ns = first->due_ns;
    }
}

struct loop *loop_new_simulated(void)
{
    struct loop *loop = calloc(1, sizeof(*loop));
    if (!loop)
        return NULL;
    TAILQ_INIT(&loop->calls);
    TAILQ_INIT(&loop->timers);
    loop->simulated = true;
    loop->simulated_ns = NS_PER_S;
    return loop;
}

struct loop *loop_new(void)
{
    struct loop *loop = loop_new_simulated();
    if (!loop || uv_loop_init(&loop->uv) < 0) {
        free(loop);
        return NULL;
    }
    loop->simulated = false;
    uv_idle_init(&loop->uv, &loop->awake);
    uv_timer_init(&loop->uv, &loop->alarm);
    uv_check_init(&loop->uv, &loop->after_poll);
    uv_check_start(&loop->after_poll, on_after_poll);
    uv_unref((uv_handle_t *)&loop->after_poll);
    return loop;
}

static void note_closing(uv_handle_t *handle, void *closing)
{
    *(bool *)closing |= uv_is_closing(handle) != 0;
}

static void finish_closing(struct loop *loop)
{
    for (;;) {
        bool closing = false;
        uv_walk(&loop->uv, note_closing, &closing);
        if (!closing && TAILQ_EMPTY(&loop->calls))
            return;
        uv_run(&loop->uv, UV_RUN_NOWAIT);
    }
}

void loop_free(struct loop *loop)
{
    if (!loop)
        return;
    while (!TAILQ_EMPTY(&loop->calls))
        run_calls(loop);
    if (!loop->simulated) {
        finish_closing(loop);
        uv_close((uv_handle_t *)&loop->after_poll, NULL);
        uv_close((uv_handle_t *)&loop->awake, NULL);
        uv_close((uv_handle_t *)&loop->alarm, NULL);
        finish_closing(loop);
        /* A worker that is stuck in a system call still refers to the loop. */
        if (uv_loop_close(&loop->uv) < 0) {
            loop->next_abandoned = abandoned;
            abandoned = loop;
            return;
        }
    }
    free(loop);
}

struct uv_loop_s *loop_uv(struct loop *loop)
{
    return loop->simulated ? NULL : &loop->uv;
}

uint64_t loop_now_ns(const struct loop *loop)
{
    return loop->simulated ? loop->simulated_ns : uv_hrtime();
}

static bool step_simulated(struct loop *loop)
{
    if (!TAILQ_EMPTY(&loop->calls)) {
        run_calls(loop);
    } else if (!TAILQ_EMPTY(&loop->timers)) {
        loop->simulated_ns = max_u64(loop->simulated_ns, TAILQ_FIRST(&loop->timers)->due_ns);
        fire_timers(loop);
    }
    return !TAILQ_EMPTY(&loop->calls) || !TAILQ_EMPTY(&loop->timers);
}

void loop_expect_event(struct loop *loop)
{
    struct busy_poll *busy_poll = &loop->busy_poll;
    if (busy_poll->polled)
        busy_poll->penalty /= 2;
    busy_poll->polled = false;
    if (busy_poll->to_skip > 0)
        busy_poll->to_skip--;
    else
        busy_poll->end_ns = loop_now_ns(loop) + BUSY_POLL_NS;
}

/* Each wait that was in vain makes the next ones rarer, so a slow array costs next to nothing. */
static bool busy_polls(struct busy_poll *busy_poll)
{
    if (busy_poll->end_ns == 0)
        return false;
    busy_poll->polled = uv_hrtime() < busy_poll->end_ns;
    if (busy_poll->polled) {
        sched_yield();
        return true;
    }
    busy_poll->end_ns = 0;
    busy_poll->penalty = (unsigned)min_u64(4 * busy_poll->penalty + 1, MOST_BUSY_POLLS_SKIPPED);
    busy_poll->to_skip = busy_poll->penalty;
    return false;
}

bool loop_step(struct loop *loop)
{
    if (loop->simulated)
        return step_simulated(loop);
    return uv_run(&loop->uv, busy_polls(&loop->busy_poll) ? UV_RUN_NOWAIT : UV_RUN_ONCE) != 0;
}

bool loop_run_until(struct loop *loop, const bool *flag)
{
    while (!*flag && loop_step(loop))
        continue;
    return *flag;
}

void loop_defer(struct loop *loop, struct deferred *call, void (*run)(struct deferred *))
{
    if (call->loop)
        return;
    call->loop = loop;
    call->run = run;
    TAILQ_INSERT_TAIL(&loop->calls, call, link);
    if (!loop->simulated)
        uv_idle_start(&loop->awake, on_awake);
}

void deferred_cancel(struct deferred *call)
{
    struct loop *loop = call->loop;
    if (!loop)
        return;
    TAILQ_REMOVE(&loop->calls, call, link);
    call->loop = NULL;
    if (!loop->simulated && TAILQ_EMPTY(&loop->calls))
        uv_idle_stop(&loop->awake);
}

/* Timers are either short waits or long deadlines, so the nearer end of the list is close. */
static void insert_timer(struct loop *loop, struct timer *timer)
{
    struct timer *next = TAILQ_FIRST(&loop->timers);
    struct timer *previous = TAILQ_LAST(&loop->timers, timer_list);
    if (!previous || previous->due_ns <= timer->due_ns) {
        TAILQ_INSERT_TAIL(&loop->timers, timer, link);
    } else if (timer->due_ns <= next->due_ns + (previous->due_ns - next->due_ns) / 2) {
        while (next->due_ns <= timer->due_ns)
            next = TAILQ_NEXT(next, link);
        TAILQ_INSERT_BEFORE(next, timer, link);
    } else {
        while (previous->due_ns > timer->due_ns)
            previous = TAILQ_PREV(previous, timer_list, link);
        TAILQ_INSERT_AFTER(&loop->timers, previous, timer, link);
    }
}

void timer_start(struct loop *loop, struct timer *timer, uint64_t delay_ms,
                 void (*fire)(struct timer *))
{
    const uint64_t longest_ms = UINT64_MAX / 4 / NS_PER_MS;
    if (timer->loop)
        TAILQ_REMOVE(&timer->loop->timers, timer, link);
    timer->loop = loop;
    timer->fire = fire;
    /* Never due at once, or a timer that restarts itself would hold up the loop. */
    timer->due_ns = loop_now_ns(loop) + max_u64(min_u64(delay_ms, longest_ms) * NS_PER_MS, 1);
    insert_timer(loop, timer);
    set_alarm(loop);
}

void timer_stop(struct timer *timer)
{
    struct loop *loop = timer->loop;
    if (!loop)
        return;
    TAILQ_REMOVE(&loop->timers, timer, link);
    timer->loop = NULL;
    if (TAILQ_EMPTY(&loop->timers))
        set_alarm(loop);
}
