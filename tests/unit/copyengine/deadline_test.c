/* A copy with a deadline, wound down as WRITE USING TOKEN does it, on a simulated clock. */
#include "tests/lib/fakes/engine_rig.h"
#include "tests/lib/fixtures/fixtures.h"

#define DISK_BYTES GIB
#define WIND_DOWN_MS 2500
#define DEADLINE_MS 3600

struct trial {
    uint64_t bytes_per_ms; /* of the destination */
    unsigned latency_ms;
    uint64_t len_bytes;
    bool zeros, offloads, no_deadline;
    bool twins, told_apart;

    struct copy_watch watch;
    struct timer wind_down;
    uint64_t took_ms;
};

static void on_wind_down(struct timer *timer)
{
    copy_wind_down(CONTAINER_OF(timer, struct trial, wind_down)->watch.copy);
}

static void open_disk(struct fake_device *disk, struct engine_rig *rig, const char *name,
                      const struct trial *trial)
{
    fake_disk_init(disk, &rig->world, name, NULL, DISK_BYTES, 512);
    disk->latency_ms = trial->latency_ms;
    disk->copies = trial->offloads;
    disk->device.info.max_zero_blocks = UINT32_MAX;
    disk->device.info.identity.designators[0] =
        (struct designator){ .type = 3, .len = 8, .value = { 0x30 } };
    disk->device.info.identity.designator_count = trial->twins;
    fake_device_open(disk);
}

static struct trial run(struct trial trial)
{
    static struct fake_device from, to;
    struct engine_rig rig;
    engine_rig_init(&rig, 1);
    open_disk(&from, &rig, "from", &trial);
    open_disk(&to, &rig, "to", &trial);
    if (trial.told_apart)
        device_note_different(&from.device, &to.device);
    to.bytes_per_ms = trial.bytes_per_ms;

    struct location source = { .device = &from.device };
    struct transfer transfer = {
        .sources = &source,
        .source_count = !trial.zeros,
        .destination = { .device = &to.device, .at_bytes = 4096 },
        .len_bytes = trial.len_bytes,
    };
    uint64_t began_ms = engine_rig_now_ms(&rig);
    struct copy_options options = copy_watch_options(&trial.watch, &rig);
    options.deadline_ns = trial.no_deadline ? 0 : (began_ms + DEADLINE_MS) * NS_PER_MS;
    trial.watch.copy = copy_start(rig.engine, &transfer, 1, &options);
    timer_start(rig.world.loop, &trial.wind_down, WIND_DOWN_MS, on_wind_down);
    copy_watch_wait(&trial.watch);
    timer_stop(&trial.wind_down);
    trial.took_ms = trial.watch.ended_ms - began_ms;

    fake_device_close(&from);
    fake_device_close(&to);
    engine_rig_done(&rig);
    return trial;
}

static void a_slow_destination_ends_in_time_and_is_kept_busy(void **state)
{
    (void)state;
    for (uint64_t speed = 200; speed <= 200000; speed *= 10) {
        for (int way = 0; way < 3; way++) {
            struct trial trial = run((struct trial){ .bytes_per_ms = speed,
                                                     .latency_ms = 1,
                                                     .len_bytes = DISK_BYTES - MIB,
                                                     .zeros = way == 1,
                                                     .offloads = way == 2 });
            assert_int_equal(trial.watch.result.ending, COPY_WOUND_DOWN);
            assert_in_range(trial.took_ms, WIND_DOWN_MS, DEADLINE_MS);
            assert_true(trial.watch.result.progress.bytes_done >= speed * WIND_DOWN_MS / 2);
        }
    }
}

static void a_deadline_costs_a_far_link_only_a_few_round_trips(void **state)
{
    (void)state;
    struct trial far = { .bytes_per_ms = 1000000, .latency_ms = 10, .len_bytes = 128 * MIB };
    struct trial careful = run(far);
    far.no_deadline = true;

    assert_int_equal(careful.watch.result.ending, COPY_DONE);
    assert_in_range(careful.took_ms, 1, run(far).took_ms + 4 * far.latency_ms);
}

static void twins_wind_down_only_once_they_are_told_apart(void **state)
{
    (void)state;
    struct trial twins = { .bytes_per_ms = 2000, .len_bytes = 32 * MIB, .twins = true };
    assert_int_equal(run(twins).watch.result.ending, COPY_DONE);

    twins.told_apart = true;
    twins = run(twins);
    assert_int_equal(twins.watch.result.ending, COPY_WOUND_DOWN);
    assert_in_range(twins.took_ms, WIND_DOWN_MS, DEADLINE_MS);
    assert_true(twins.watch.result.progress.bytes_done > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_slow_destination_ends_in_time_and_is_kept_busy),
        cmocka_unit_test(a_deadline_costs_a_far_link_only_a_few_round_trips),
        cmocka_unit_test(twins_wind_down_only_once_they_are_told_apart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
