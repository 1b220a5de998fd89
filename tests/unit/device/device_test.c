#include "tests/lib/fakes/engine_rig.h"
#include "tests/lib/fixtures/fixtures.h"
#include "transports/device/update.h"

#include <string.h>

#define DISK_BYTES (4 * MIB)

static struct engine_rig rig;
static struct fake_device paths[2];
static uint8_t medium[DISK_BYTES], data[DISK_BYTES];
static unsigned completions;

/* Two paths to one disk, with different block lengths. */
static int open_paths(void **state)
{
    (void)state;
    engine_rig_init(&rig, 1);
    rig.world.jitter_ms = 5;
    pattern_fill(medium, DISK_BYTES, 1, 0);
    for (size_t i = 0; i < 2; i++) {
        fake_disk_init(&paths[i], &rig.world, "disk", medium, DISK_BYTES, i ? 4096 : 512);
        fake_device_open(&paths[i]);
    }
    completions = 0;
    return 0;
}

static int close_paths(void **state)
{
    (void)state;
    fake_device_close(&paths[0]);
    fake_device_close(&paths[1]);
    engine_rig_done(&rig);
    return 0;
}

static void settle(void)
{
    while (loop_step(rig.world.loop))
        continue;
}

static void on_done(struct io *io)
{
    (void)io;
    completions++;
}

static struct io run(enum io_op op, uint64_t lba, uint64_t blocks)
{
    struct io io = { .op = op, .lba = lba, .blocks = blocks, .data = data, .done = on_done };
    completions = 0;
    device_submit(&paths[0].device, &io);
    assert_int_equal(completions, 0);
    settle();
    assert_int_equal(completions, 1);
    return io;
}

static void requests_are_split_and_a_failure_tells_how_far_they_came(void **state)
{
    (void)state;
    paths[0].device.info.max_transfer_blocks = 7;
    paths[0].bad_lba = 33;
    struct io io = run(IO_READ, 10, 100);
    assert_int_equal(io.fault, FAULT_STATUS);
    assert_int_equal(io.done_bytes, 23 * 512);
    assert_int_equal(rig.world.started, 4);
    assert_pattern(data, 23 * 512, 1, 10 * 512);
    assert_string_equal(
        io_describe(&paths[0].device, &io).text,
        "disk: reading at block 33: medium error: unrecovered read error (03/11/00)");
}

static void bad_requests_never_reach_the_driver(void **state)
{
    (void)state;
    assert_int_equal(run(IO_READ, 8192, 1).reply.sense[12], 0x21);
    assert_int_equal(run(IO_WRITE, UINT64_MAX, 2).reply.sense[12], 0x21);
    assert_int_equal(run(IO_XOR_WRITE, 0, 1).fault, FAULT_UNSUPPORTED);
    paths[0].device.info.read_only = true;
    assert_int_equal(run(IO_ZERO, 0, 1).reply.sense[12], 0x27);
    paths[0].device.stale = true;
    assert_int_equal(run(IO_READ, 0, 1).fault, FAULT_STALE);
    assert_int_equal(rig.world.started, 0);
}

static void zeros_are_written_when_the_device_declines(void **state)
{
    (void)state;
    paths[0].device.info.max_zero_blocks = 100;
    paths[0].declines_zero = true;
    assert_int_equal(run(IO_ZERO, 1, 5000).fault, FAULT_NONE);
    assert_int_equal(rig.world.started_by_op[IO_ZERO], 1);
    assert_pattern(medium, 512, 1, 0);
    assert_pattern(medium + 512, 5000 * 512, 0, 0);
    assert_pattern(medium + 5001 * 512, 512, 1, 5001 * 512);
}

static uint8_t *increment(struct update *update)
{
    update->old[0]++;
    return update->old;
}

static void on_updated(struct update *update)
{
    completions += update->io.fault == FAULT_NONE;
}

static void updates_through_two_paths_lose_nothing(void **state)
{
    (void)state;
    static struct update updates[50];
    medium[4096] = 0;
    for (size_t i = 0; i < COUNT_OF(updates); i++) {
        updates[i] = (struct update){ .lba = i % 2 ? 1 : 8,
                                      .blocks = 1,
                                      .old = data + i * 4096,
                                      .change = increment,
                                      .done = on_updated };
        update_start(&paths[i % 2].device, &updates[i]);
    }
    update_cancel(&updates[7]);
    settle();
    assert_int_equal(updates[7].io.fault, FAULT_CANCELLED);
    assert_int_equal(completions, 49);
    assert_int_equal(medium[4096], 49);
}

static void on_locked(struct range_lock *lock)
{
    (void)lock;
    assert_int_equal(completions, 1);
}

static void a_range_lock_waits_for_earlier_requests_and_stops_later_ones(void **state)
{
    (void)state;
    struct io before = { .op = IO_READ, .blocks = 1, .data = data, .done = on_done };
    struct io behind = before, cancelled = before;
    struct range_lock lock = { 0 };
    device_submit(&paths[0].device, &before);
    device_lock_range(&paths[1].device, &lock, 0, 1, on_locked);
    device_submit(&paths[0].device, &behind);
    device_submit(&paths[0].device, &cancelled);
    settle();
    assert_int_equal(run(IO_READ, 8, 1).fault, FAULT_NONE);
    device_cancel(&cancelled);
    range_unlock(&lock);
    settle();
    assert_int_equal(completions, 3);
    assert_int_equal(cancelled.fault, FAULT_CANCELLED);
    assert_int_equal(rig.world.started, 3);
}

static bool on_writing(struct write_watch *watch, const struct write_notice *write)
{
    assert_true(write->at_bytes == 1024 && write->len_bytes == 512);
    assert_pattern(medium + 1024, 512, 1, 1024);
    write_watch_stop(watch);
    return true;
}

static void a_watch_hears_of_a_write_by_another_path_before_it_lands(void **state)
{
    (void)state;
    struct write_watch watch = { 0 };
    device_watch(&paths[1].device, &watch, on_writing);
    run(IO_READ, 0, 8);
    assert_non_null(watch.device);
    run(IO_ZERO, 2, 1);
    assert_null(watch.device);
}

static void equal_designators_prove_one_disk_only_within_a_subsystem(void **state)
{
    (void)state;
    static const char *const names[][2] = { { "a/1", "a" }, { "a/2", "a" }, { "b/1", "b" } };
    static struct fake_device fakes[3];
    for (size_t i = 0; i < 3; i++) {
        struct device_info *info = &fakes[i].device.info;
        fake_disk_init(&fakes[i], &rig.world, names[i][0], NULL, 512, 512);
        text_copy(info->identity.subsystem, sizeof(info->identity.subsystem), names[i][1]);
        info->identity.designators[info->identity.designator_count++] =
            designator_naa((uint8_t[8]){ 0x30 }, 8);
        fake_device_open(&fakes[i]);
    }
    assert_true(device_same_medium(&fakes[0].device, &fakes[1].device));
    assert_false(device_same_medium(&fakes[0].device, &fakes[2].device));
    assert_int_equal(device_compare(&fakes[0].device, &fakes[2].device).answer, DISKS_UNKNOWN);
    assert_int_equal(device_compare(&fakes[0].device, &paths[0].device).answer, DISKS_DIFFERENT);
    for (size_t i = 0; i < 3; i++)
        fake_device_close(&fakes[i]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(requests_are_split_and_a_failure_tells_how_far_they_came,
                                        open_paths, close_paths),
        cmocka_unit_test_setup_teardown(bad_requests_never_reach_the_driver, open_paths,
                                        close_paths),
        cmocka_unit_test_setup_teardown(zeros_are_written_when_the_device_declines, open_paths,
                                        close_paths),
        cmocka_unit_test_setup_teardown(updates_through_two_paths_lose_nothing, open_paths,
                                        close_paths),
        cmocka_unit_test_setup_teardown(
            a_range_lock_waits_for_earlier_requests_and_stops_later_ones, open_paths, close_paths),
        cmocka_unit_test_setup_teardown(a_watch_hears_of_a_write_by_another_path_before_it_lands,
                                        open_paths, close_paths),
        cmocka_unit_test_setup_teardown(equal_designators_prove_one_disk_only_within_a_subsystem,
                                        open_paths, close_paths),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
