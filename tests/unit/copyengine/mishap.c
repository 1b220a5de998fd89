#include "tests/unit/copyengine/mishap.h"

#include "tests/lib/fixtures/fixtures.h"

#include <inttypes.h>
#include <stdlib.h>

static struct {
    enum mishap mishap;
    struct copy_watch *watch;
    uint64_t at_request, allocations_left;
    bool cancelled;
    struct timer timer;
} now;

static uint64_t running_seed;

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__wrap_malloc(size_t size);
void *__wrap_calloc(size_t count, size_t size);

static bool allocation_fails(void)
{
    return now.allocations_left > 0 && --now.allocations_left == 0;
}

void *__wrap_malloc(size_t size)
{
    return allocation_fails() ? NULL : __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return allocation_fails() ? NULL : __real_calloc(count, size);
}

void mishap_fail_allocation(uint64_t nth)
{
    now.allocations_left = nth;
}

static void interrupt(void)
{
    if (!now.watch->copy)
        return;
    now.cancelled = now.mishap != MISHAP_WIND_DOWN;
    if (now.cancelled)
        copy_cancel(now.watch->copy);
    else
        copy_wind_down(now.watch->copy);
}

static void on_timer(struct timer *timer)
{
    (void)timer;
    interrupt();
}

static void on_starting(struct fake_world *world, struct io *io)
{
    (void)io;
    assert_false(now.cancelled);
    if (now.mishap == MISHAP_CANCEL_IN_A_CALLBACK && world->started == now.at_request)
        interrupt();
}

static bool ending_suits(enum mishap mishap, enum copy_ending ending)
{
    static const enum copy_ending caused[MISHAP_KINDS] = {
        [MISHAP_FAULT] = COPY_DEVICE_FAILED,
        [MISHAP_NO_MEMORY] = COPY_NO_MEMORY,
        [MISHAP_CANCEL_IN_A_CALLBACK] = COPY_CANCELLED,
        [MISHAP_CANCEL_ON_A_TIMER] = COPY_CANCELLED,
        [MISHAP_WIND_DOWN] = COPY_WOUND_DOWN,
    };
    return ending == COPY_DONE || ending == COPY_REFUSED || ending == caused[mishap];
}

void mishap_run(enum mishap mishap, struct copy_watch *watch)
{
    struct fake_world *world = &watch->rig->world;
    struct dice *dice = &world->dice;
    now.mishap = mishap;
    now.watch = watch;
    now.cancelled = false;
    now.at_request = 1 + dice_up_to(dice, DICE_PICK(dice, 3, 12, 60));
    now.allocations_left = mishap == MISHAP_NO_MEMORY ? now.at_request : 0;
    world->starting = on_starting;
    world->failing_request = mishap == MISHAP_FAULT ? now.at_request : 0;
    world->fault = (enum io_fault)DICE_PICK(dice, FAULT_STATUS, FAULT_UNDERRUN, FAULT_OVERRUN,
                                            FAULT_UNREACHABLE, FAULT_UNANSWERED, FAULT_STALE);
    if (mishap == MISHAP_CANCEL_ON_A_TIMER || mishap == MISHAP_WIND_DOWN)
        timer_start(world->loop, &now.timer, dice_up_to(dice, DICE_PICK(dice, 5, 40, 900)),
                    on_timer);

    copy_watch_wait(watch);
    now.allocations_left = 0;
    timer_stop(&now.timer);
    assert_int_equal(watch->in_flight_at_end, 0);
    if (!ending_suits(mishap, watch->result.ending))
        fail_msg("mishap %d led to: %s", mishap, watch->result.errmsg.text);
    assert_int_equal(scsi_is_good(&watch->result.scsi_result), watch->result.ending == COPY_DONE);
}

static void name_failed_seed(void)
{
    if (running_seed)
        print_error("run it again with XCOPYD_SEED=%" PRIu64 "\n", running_seed);
}

void for_each_seed(uint64_t usual, void (*run)(uint64_t seed))
{
    uint64_t only = env_number("XCOPYD_SEED", 0),
             last = only ? only : env_number("XCOPYD_SEEDS", usual);
    assert_int_equal(atexit(name_failed_seed), 0);
    for (running_seed = only ? only : 1; running_seed <= last; running_seed++)
        run(running_seed);
    running_seed = 0;
}
