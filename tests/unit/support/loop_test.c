/* The loop and the workers. */
#include "tests/lib/fakes/dice.h"
#include "tests/lib/fixtures/fixtures.h"
#include "transports/support/workers.h"

#include <semaphore.h>

struct probe {
    struct timer timer;
    struct deferred call;
    struct work work;
    struct loop *loop;
    sem_t *gate;
    bool ran, done;
    unsigned turn;
};

static unsigned turns;
static uint64_t last_due_ns;

static void on_timer(struct timer *timer)
{
    struct probe *probe = CONTAINER_OF(timer, struct probe, timer);
    assert_true(timer->due_ns >= last_due_ns && loop_now_ns(probe->loop) >= timer->due_ns);
    last_due_ns = timer->due_ns;
    probe->done = true;
}

static void defer_again(struct deferred *call)
{
    loop_defer(CONTAINER_OF(call, struct probe, call)->loop, call, defer_again);
}

static void on_call(struct deferred *call)
{
    CONTAINER_OF(call, struct probe, call)->done = true;
}

static void run_work(struct work *work)
{
    struct probe *probe = CONTAINER_OF(work, struct probe, work);
    if (probe->gate)
        sem_wait(probe->gate);
    probe->ran = true;
}

static void on_work_done(struct work *work)
{
    struct probe *probe = CONTAINER_OF(work, struct probe, work);
    probe->done = true;
    probe->turn = ++turns;
}

static void submit(struct workers *workers, struct probe *probe, sem_t *gate)
{
    *probe = (struct probe){ .work = { .run = run_work, .done = on_work_done }, .gate = gate };
    work_submit(workers, &probe->work);
}

static void timers_fire_in_order_unless_stopped(void **state)
{
    (void)state;
    struct loop *loops[] = { loop_new(), loop_new_simulated() };
    for (size_t kind = 0; kind < COUNT_OF(loops); kind++) {
        struct probe probes[100] = { 0 };
        struct dice dice = { 1 };
        last_due_ns = 0;
        for (size_t i = 0; i < 2 * COUNT_OF(probes); i++) {
            probes[i % 100].loop = loops[kind];
            timer_start(loops[kind], &probes[i % 100].timer, dice_up_to(&dice, 30), on_timer);
        }
        for (size_t i = 0; i < COUNT_OF(probes); i += 3)
            timer_stop(&probes[i].timer);
        while (loop_step(loops[kind]))
            continue;
        for (size_t i = 0; i < COUNT_OF(probes); i++)
            assert_int_equal(probes[i].done, i % 3 != 0);
        loop_free(loops[kind]);
    }
}

static void a_call_that_keeps_deferring_itself_does_not_starve_timers(void **state)
{
    (void)state;
    struct probe probe = { .loop = loop_new() };
    last_due_ns = 0;
    loop_defer(probe.loop, &probe.call, defer_again);
    timer_start(probe.loop, &probe.timer, 2, on_timer);
    assert_true(loop_run_until(probe.loop, &probe.done));
    deferred_cancel(&probe.call);
    loop_free(probe.loop);
}

static void running_until_a_flag_does_not_sleep_on_a_later_timer(void **state)
{
    (void)state;
    struct probe soon = { .loop = loop_new() }, late = { .loop = soon.loop };
    timer_start(soon.loop, &late.timer, 60000, on_timer);
    loop_defer(soon.loop, &soon.call, on_call);
    assert_true(loop_run_until(soon.loop, &soon.done));
    assert_false(late.done);
    timer_stop(&late.timer);
    loop_free(soon.loop);
}

static void polling_for_an_event_that_stays_away_ends_in_sleep(void **state)
{
    (void)state;
    struct probe probe = { .loop = loop_new() };
    unsigned steps = 0;
    last_due_ns = 0;
    timer_start(probe.loop, &probe.timer, 200, on_timer);
    for (loop_expect_event(probe.loop); !probe.done; steps++)
        loop_step(probe.loop);
    /* No step with two system calls takes less than 100 ns. */
    assert_in_range(steps, 1, 2000);
    loop_free(probe.loop);
}

static void a_stuck_set_of_workers_holds_up_only_its_own_work(void **state)
{
    (void)state;
    struct loop *loop = loop_new();
    struct workers *stuck = workers_new(loop, "stuck", 1), *other = workers_new(loop, "other", 1);
    sem_t gate;
    sem_init(&gate, 0, 0);
    struct probe first, cancelled, last, elsewhere;
    submit(stuck, &first, &gate);
    submit(stuck, &cancelled, NULL);
    submit(stuck, &last, NULL);
    submit(other, &elsewhere, NULL);
    work_cancel(stuck, &cancelled.work);
    workers_free(stuck);
    assert_false(cancelled.done);

    assert_true(loop_run_until(loop, &elsewhere.done) && loop_run_until(loop, &cancelled.done));
    assert_true(cancelled.work.skipped && !cancelled.ran && !first.done && !last.done);
    sem_post(&gate);
    assert_true(loop_run_until(loop, &last.done));
    assert_true(first.ran && last.ran && first.turn < last.turn);
    workers_free(other);
    loop_free(loop);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(timers_fire_in_order_unless_stopped),
        cmocka_unit_test(a_call_that_keeps_deferring_itself_does_not_starve_timers),
        cmocka_unit_test(running_until_a_flag_does_not_sleep_on_a_later_timer),
        cmocka_unit_test(polling_for_an_event_that_stays_away_ends_in_sleep),
        cmocka_unit_test(a_stuck_set_of_workers_holds_up_only_its_own_work),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
