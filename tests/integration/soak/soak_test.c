/* Faults during real copies, one after the other. docs/contributing/faults.md says what must hold.
 *
 * The daemon is restarted only in the first half. In the second half one process takes every
 * fault, so that its memory and descriptors can be watched. */
#include "tests/integration/soak/faults.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define USUAL_FAULTS 60
/* The pool keeps the buffers of its busiest moment, and SQLite's cache fills with the history. */
#define GROWTH_ALLOWED_KIB (16 * KIB)

struct usage {
    uint64_t memory_kib;
    size_t descriptors;
};

static struct world world;
static uint64_t seed, struck;
static const struct fault *striking;

/* Every kind comes once before the dice decide. */
static const struct fault *pick_fault(bool may_restart)
{
    if (struck < fault_kinds && may_restart)
        return &faults[struck];
    for (;;) {
        const struct fault *fault = &faults[dice_up_to(&world.dice, fault_kinds - 1)];

        if (dice_up_to(&world.dice, 15) < fault->weight && (may_restart || !fault->restarts_daemon))
            return fault;
    }
}

/* Waits for a random part of the data to pass. Returns false if the copies ended first. */
static bool await_moment(struct round *round, uint64_t traffic_before)
{
    uint64_t moment = traffic_before + dice_up_to(&world.dice, round->traffic_bytes * 3 / 4);
    double began_s = now_s();

    for (unsigned naps = 1; world_traffic_bytes(&world) < moment; naps++) {
        usleep(300);
        if (naps % 32 != 0)
            continue;
        if (!round_poll(round))
            return false;
        child_await(world.daemon->child, began_s, "data to move");
    }
    return round_poll(round);
}

static bool run_round(const struct fault *fault)
{
    struct array *array = &world.arrays[dice_up_to(&world.dice, ARRAYS - 1)];
    uint64_t traffic_before = world_traffic_bytes(&world);
    struct round round;

    for (size_t i = 0; i < ARRAYS; i++)
        proxy_set_round_trip(world.arrays[i].proxy, (unsigned)DICE_PICK(&world.dice, 2, 4, 10));
    round_begin(&round, &world);
    if (!await_moment(&round, traffic_before)) {
        round_finish(&round);
        return false;
    }
    fault->strike(&round, array);
    return true;
}

/* With everything mended, and one session to each array. */
static struct usage measure(void)
{
    const struct child *daemon = world.daemon->child;
    size_t descriptors = SIZE_MAX;

    for (size_t i = 0; i < ARRAYS; i++)
        WAIT_UNTIL((world_revive_arrays(&world),
                    proxy_counts(world.arrays[i].proxy).open_connections == 1));
    /* The least of several counts, since the last control connection takes a moment to close. */
    for (int i = 0; i < 20; i++, usleep(10000))
        descriptors = min_u64(descriptors, child_descriptor_count(daemon));
    struct usage usage = { child_statistic(daemon, "status", "RssAnon"), descriptors };
    print_message("after %" PRIu64 " faults: %" PRIu64 " KiB, %zu descriptors\n", struck,
                  usage.memory_kib, usage.descriptors);
    return usage;
}

static void strike_until(uint64_t count, bool may_restart, unsigned *tally, double *seconds)
{
    for (; struck < count; struck++) {
        double began_s = now_s();

        striking = pick_fault(may_restart);
        for (int tries = 1; !run_round(striking); tries++)
            assert_true(tries < 100);
        tally[striking - faults]++;
        seconds[striking - faults] += now_s() - began_s;
    }
}

static void report(const unsigned *tally, const double *seconds)
{
    const struct work_counts *counts = &work_counts;

    for (size_t i = 0; i < fault_kinds; i++)
        print_message("%5u in %4.0f s  %s\n", tally[i], seconds[i], faults[i].name);
    print_message(
        "completed: %u jobs, %u EXTENDED COPY, %u REBUILD; failures on the way: %u, %u, "
        "%u\n%u reports of progress checked; %u held writes delivered late; %u crashes of tgtd\n",
        counts->completed[WORK_JOB], counts->completed[WORK_EXTENDED_COPY],
        counts->completed[WORK_REBUILD], counts->failed[WORK_JOB],
        counts->failed[WORK_EXTENDED_COPY], counts->failed[WORK_REBUILD], counts->partial_reports,
        late_deliveries, world.array_crashes);
}

static void faults_lose_nothing(void **state)
{
    uint64_t count = env_number("XCOPYD_SOAK_FAULTS", USUAL_FAULTS);
    unsigned *tally = scratch_alloc(fault_kinds * sizeof(*tally));
    double *seconds = scratch_alloc(fault_kinds * sizeof(*seconds));
    (void)state;

    seed = env_number("XCOPYD_SEED", 1);
    world_start(&world, seed);
    strike_until(count / 2, true, tally, seconds);
    strike_until(count * 6 / 10, false, tally, seconds);
    struct usage early = measure();
    for (uint64_t tenths = 8; tenths <= 10; tenths += 2) {
        strike_until(count * tenths / 10, false, tally, seconds);
        struct usage now = measure();
        assert_true(now.descriptors <= early.descriptors);
        assert_true(now.memory_kib <= early.memory_kib + GROWTH_ALLOWED_KIB);
    }
    striking = NULL;
    world_stop(&world);
    for (unsigned disk = 0; disk < DESTINATION; disk++)
        assert_image_pattern(world.disks[disk].path, 0, DISK_BYTES, disk + 1, 0);
    report(tally, seconds);
    assert_true(count < USUAL_FAULTS || late_deliveries > 0);
}

static int name_the_fault(void **state)
{
    (void)state;
    if (striking)
        print_error("at fault %" PRIu64 " of XCOPYD_SEED=%" PRIu64 ": %s\n", struck + 1, seed,
                    striking->name);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(faults_lose_nothing, name_the_fault),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
