/* How copies use and share links. Times are those of the simulated clock, and so are exact. */
#include "tests/lib/fakes/engine_rig.h"
#include "tests/lib/fixtures/fixtures.h"

#include <string.h>

#define HUGE_BYTES (64 * GIB)
#define ROOM (8 * MIB)

struct job {
    struct location source;
    struct transfer transfer;
    struct copy_watch watch;
};

static struct engine_rig rig;
static struct fake_device from, to, sibling;
static uint8_t from_bytes[ROOM], to_bytes[ROOM];

/* Disks without data on a link of 1 MiB a millisecond. */
static int open_disks(void **state)
{
    (void)state;
    engine_rig_init(&rig, 1);
    fake_disk_init(&from, &rig.world, "from", NULL, HUGE_BYTES, 512);
    fake_disk_init(&to, &rig.world, "to", NULL, HUGE_BYTES, 512);
    fake_disk_init(&sibling, &rig.world, "sibling", NULL, HUGE_BYTES, 512);
    text_copy(sibling.device.info.identity.subsystem, ARRAY_NAME_SIZE, "from");
    from.bytes_per_ms = to.bytes_per_ms = MIB;
    fake_device_open(&from);
    fake_device_open(&to);
    fake_device_open(&sibling);
    return 0;
}

static int close_disks(void **state)
{
    (void)state;
    fake_device_close(&from);
    fake_device_close(&to);
    fake_device_close(&sibling);
    engine_rig_done(&rig);
    return 0;
}

static void give_disks_data(void)
{
    fill_randomly(&rig.world.dice, from.bytes = from_bytes, ROOM);
    fill_randomly(&rig.world.dice, to.bytes = to_bytes, ROOM);
    from.device.info.blocks = to.device.info.blocks = ROOM / 512;
}

static void prepare(struct job *job, struct fake_device *source, uint64_t len_bytes)
{
    job->source = (struct location){ .device = &source->device };
    job->transfer = (struct transfer){ .sources = &job->source,
                                       .source_count = 1,
                                       .destination = { .device = &to.device },
                                       .len_bytes = len_bytes };
}

static void launch(struct job *job, unsigned priority, uint64_t rate_bytes)
{
    struct copy_options options = copy_watch_options(&job->watch, &rig);
    options.priority = priority;
    options.rate_bytes = rate_bytes;
    job->watch.copy = copy_start(rig.engine, &job->transfer, 1, &options);
}

static void start(struct job *job, struct fake_device *source, uint64_t len_bytes,
                  unsigned priority)
{
    prepare(job, source, len_bytes);
    launch(job, priority, 0);
}

static uint64_t ms_until_done(struct job *job)
{
    uint64_t began_ms = engine_rig_now_ms(&rig);
    copy_watch_wait(&job->watch);
    assert_int_equal(job->watch.result.ending, COPY_DONE);
    return job->watch.ended_ms - began_ms;
}

static struct copy_result run(struct job *job)
{
    launch(job, PRIORITY_NORMAL, 0);
    copy_watch_wait(&job->watch);
    return job->watch.result;
}

static uint64_t cancel(struct job *job)
{
    copy_cancel(job->watch.copy);
    copy_watch_wait(&job->watch);
    return job->watch.result.progress.bytes_done;
}

static void the_window_grows_until_a_slow_device_is_kept_busy(void **state)
{
    (void)state;
    struct job job;
    from.latency_ms = to.latency_ms = 10;
    start(&job, &from, 8 * GIB, PRIORITY_NORMAL);
    /* With the first window of 4 MiB it would take 45 seconds. */
    assert_in_range(ms_until_done(&job), 8192, 10000);
}

static void the_window_shrinks_again_when_the_link_turns_out_near(void **state)
{
    (void)state;
    struct job job;
    from.device.info.round_trip_us = 20000;
    start(&job, &from, 8 * GIB, PRIORITY_NORMAL);
    while (copy_progress(job.watch.copy).bytes_done < 6 * GIB)
        loop_step(rig.world.loop);
    assert_in_range(buffer_pool_in_use(rig.buffers), 1, 9 * MIB);
    ms_until_done(&job);
}

static void many_copies_share_one_window_evenly_and_let_a_small_one_through(void **state)
{
    (void)state;
    static struct job jobs[256], small;
    for (size_t i = 0; i < COUNT_OF(jobs); i++)
        start(&jobs[i], &from, GIB, PRIORITY_NORMAL);
    /* The first has the disks to itself for a moment, and keeps that window as a head start. */
    while (copy_progress(jobs[1].watch.copy).bytes_done < 20 * MIB)
        loop_step(rig.world.loop);
    assert_in_range(buffer_pool_in_use(rig.buffers), 1, 17 * MIB);
    start(&small, &from, 4096, PRIORITY_NORMAL);
    assert_in_range(ms_until_done(&small), 0, 20);
    assert_in_range(copy_progress(jobs[0].watch.copy).bytes_done, 18 * MIB, 26 * MIB);
    for (size_t i = 1; i < COUNT_OF(jobs); i++)
        assert_in_range(copy_progress(jobs[i].watch.copy).bytes_done, 18 * MIB, 22 * MIB);
    for (size_t i = 0; i < COUNT_OF(jobs); i++)
        cancel(&jobs[i]);
}

static void a_higher_priority_gets_more_but_not_all(void **state)
{
    (void)state;
    struct job urgent, patient;
    start(&patient, &from, GIB, 7);
    start(&urgent, &from, 512 * MIB, 0);
    ms_until_done(&urgent);
    assert_in_range(cancel(&patient), 32 * MIB, 192 * MIB);
}

static void a_hanging_disk_does_not_stop_its_neighbours(void **state)
{
    (void)state;
    struct job stuck, healthy;
    sibling.hangs = true;
    start(&stuck, &sibling, GIB, PRIORITY_NORMAL);
    loop_step(rig.world.loop);
    start(&healthy, &from, 256 * MIB, PRIORITY_NORMAL);
    assert_in_range(ms_until_done(&healthy), 256, 1000);
    assert_int_equal(cancel(&stuck), 0);
}

static void a_rate_limit_is_kept(void **state)
{
    (void)state;
    struct job job;
    prepare(&job, &from, 100 * MIB);
    launch(&job, PRIORITY_NORMAL, 10 * MIB);
    assert_in_range(ms_until_done(&job), 9850, 10050);
}

static void transfers_that_do_not_conflict_run_side_by_side(void **state)
{
    (void)state;
    struct location sources[32];
    struct transfer transfers[32];
    for (uint64_t i = 0; i < 32; i++) {
        sources[i] = (struct location){ .device = &from.device, .at_bytes = i * MIB };
        transfers[i] = (struct transfer){ .sources = &sources[i],
                                          .source_count = 1,
                                          .destination = location_after(&sources[i], GIB),
                                          .len_bytes = 4096 };
    }
    struct job job;
    from.latency_ms = 10;
    struct copy_options options = copy_watch_options(&job.watch, &rig);
    job.watch.copy = copy_start(rig.engine, transfers, 32, &options);
    assert_int_equal(ms_until_done(&job), 20);
}

static void check_memory(struct fake_world *world, struct io *io)
{
    (void)world;
    (void)io;
    assert_in_range(buffer_pool_in_use(rig.buffers), 1, 32 * MIB);
}

static void the_most_sources_need_no_more_memory_than_a_few(void **state)
{
    (void)state;
    static struct location sources[TRANSFER_MAX_SOURCES];
    for (size_t i = 0; i < COUNT_OF(sources); i++)
        sources[i] = (struct location){ .device = &from.device, .at_bytes = i * 512 };
    give_disks_data();
    rig.world.starting = check_memory;
    struct job job = { .transfer = { .sources = sources,
                                     .source_count = COUNT_OF(sources),
                                     .destination = { .device = &to.device },
                                     .len_bytes = 6 * MIB } };
    assert_int_equal(run(&job).ending, COPY_DONE);
    for (size_t at = 0; at < 6 * MIB; at += 99991) {
        uint8_t sum = 0;
        for (size_t i = 0; i < COUNT_OF(sources); i++)
            sum ^= from_bytes[at + i * 512];
        assert_int_equal(to_bytes[at], sum);
    }
}

static void holes_are_not_read_and_only_promised_zeros_are_trusted(void **state)
{
    (void)state;
    struct job job;
    give_disks_data();
    memset(from_bytes + MIB, 0, 6 * MIB);
    from.device.info.thin = true;
    to.device.info.max_zero_blocks = UINT32_MAX;
    prepare(&job, &from, ROOM);
    assert_int_equal(run(&job).progress.bytes_by_method[METHOD_READ_WRITE], ROOM);
    assert_int_equal(rig.world.started_by_op[IO_MAP], 0);

    to.device.info.thin = true;
    assert_int_equal(run(&job).progress.bytes_by_method[METHOD_ZEROED], 6 * MIB);
    assert_int_equal(rig.world.started_by_op[IO_READ], 24); /* 8 of 1 MiB, then 16 of 512 KiB */

    from.device.info.holes_read_zero = true;
    memset(to_bytes, 0xee, ROOM);
    rig.world.started_by_op[IO_READ] = 0;
    assert_int_equal(run(&job).progress.bytes_by_method[METHOD_ZEROED], 6 * MIB);
    assert_int_equal(rig.world.started_by_op[IO_READ], 4); /* of 512 KiB */
    assert_true(memcmp(from_bytes, to_bytes, ROOM) == 0);
}

#define PART (5 * MIB)

/* Each is { source disk, its part, destination disk, its part }. Only the first part has data. */
static void copy_parts(const unsigned moves[][4], size_t count)
{
    static uint8_t bytes[2][3 * PART], model[2][3 * PART];
    struct fake_device *disks[] = { &from, &to };
    struct location sources[3];
    struct transfer transfers[3];
    struct copy_watch watch;
    memset(bytes[0], 0, sizeof(bytes[0]));
    fill_randomly(&rig.world.dice, from.bytes = bytes[0], PART);
    fill_randomly(&rig.world.dice, to.bytes = bytes[1], 3 * PART);
    from.device.info.blocks = to.device.info.blocks = 3 * PART / 512;
    memcpy(model, bytes, sizeof(model));
    for (size_t i = 0; i < count; i++) {
        const unsigned *move = moves[i];
        struct location destination = { .device = &disks[move[2]]->device,
                                        .at_bytes = move[3] * PART };
        sources[i] =
            (struct location){ .device = &disks[move[0]]->device, .at_bytes = move[1] * PART };
        transfers[i] = (struct transfer){
            .sources = &sources[i], .source_count = 1, .destination = destination, .len_bytes = PART
        };
        memcpy(model[move[2]] + move[3] * PART, model[move[0]] + move[1] * PART, PART);
    }
    struct copy_options options = copy_watch_options(&watch, &rig);
    watch.copy = copy_start(rig.engine, transfers, count, &options);
    copy_watch_wait(&watch);
    assert_int_equal(watch.result.ending, COPY_DONE);
    assert_true(memcmp(bytes, model, sizeof(model)) == 0);
}

static void one_map_serves_several_steps_unless_the_copy_writes_ahead(void **state)
{
    (void)state;
    static const unsigned plain[][4] = { { 0, 0, 1, 0 }, { 0, 1, 1, 1 }, { 0, 2, 1, 2 } };
    static const unsigned by_the_step[][4] = { { 0, 0, 0, 2 }, { 0, 1, 1, 1 }, { 0, 2, 1, 2 } };
    static const unsigned from_before[][4] = { { 1, 2, 0, 1 }, { 0, 0, 1, 0 }, { 0, 1, 1, 1 } };
    from.device.info.thin = from.device.info.holes_read_zero = true;
    copy_parts(plain, COUNT_OF(plain));
    assert_int_equal(rig.world.started_by_op[IO_MAP], 1);
    copy_parts(by_the_step, COUNT_OF(by_the_step));
    copy_parts(from_before, COUNT_OF(from_before));
}

static void an_array_is_handed_a_copy_unless_it_overlaps_or_is_declined(void **state)
{
    (void)state;
    struct job job;
    give_disks_data();
    from.copies = to.copies = true;
    prepare(&job, &from, ROOM);
    assert_int_equal(run(&job).progress.bytes_by_method[METHOD_OFFLOADED], ROOM);
    assert_int_equal(rig.world.started_by_op[IO_READ], 0);

    uint64_t handed_over = rig.world.started_by_op[IO_COPY];
    prepare(&job, &to, 4 * MIB);
    job.transfer.destination.at_bytes = 512;
    assert_int_equal(run(&job).progress.bytes_by_method[METHOD_READ_WRITE], 4 * MIB);
    assert_true(memcmp(from_bytes, to_bytes + 512, 4 * MIB) == 0);
    assert_int_equal(rig.world.started_by_op[IO_COPY], handed_over);

    to.declines_copy = true;
    prepare(&job, &from, ROOM);
    assert_int_equal(run(&job).progress.bytes_by_method[METHOD_READ_WRITE], ROOM);
    assert_int_equal(rig.world.started_by_op[IO_COPY], handed_over + 1);
    assert_true(memcmp(from_bytes, to_bytes, ROOM) == 0);
}

/* The fake may or may not heed a cancel, so this takes several tries. */
static void a_cancel_is_not_blamed_on_a_disk_that_declines_xpwrite(void **state)
{
    (void)state;
    give_disks_data();
    to.declines_xor = true;
    for (int i = 0; i < 20; i++) {
        struct job job;
        to.device.info.can_xor_write = true;
        rig.world.started_by_op[IO_XOR_WRITE] = 0;
        prepare(&job, &from, 4 * KIB);
        job.transfer.mode = TRANSFER_XOR_INTO;
        launch(&job, PRIORITY_NORMAL, 0);
        while (rig.world.started_by_op[IO_XOR_WRITE] == 0)
            assert_true(loop_step(rig.world.loop));
        assert_int_equal(cancel(&job), 0);
        assert_int_equal(job.watch.result.ending, COPY_CANCELLED);
    }
}

static void a_comparison_ends_at_the_first_difference(void **state)
{
    (void)state;
    struct job job;
    give_disks_data();
    rig.world.jitter_ms = 50;
    memcpy(to_bytes, from_bytes, ROOM);
    to_bytes[3000001] ^= 1;
    to_bytes[3200000] ^= 1;
    prepare(&job, &from, ROOM);
    job.transfer.mode = TRANSFER_COMPARE;
    assert_int_equal(run(&job).ending, COPY_MISMATCH);
    assert_int_equal(job.watch.result.progress.bytes_done, 3000001);
    assert_int_equal(rig.world.started_by_op[IO_WRITE], 0);
}

static void what_no_order_can_do_is_refused(void **state)
{
    (void)state;
    const struct location sources[] = { { .device = &to.device },
                                        { .device = &to.device, .at_bytes = 1024 } };
    struct job job = { .transfer = { .sources = sources,
                                     .source_count = 2,
                                     .destination = { .device = &to.device, .at_bytes = 512 },
                                     .len_bytes = 2 * MIB } };
    assert_int_equal(run(&job).ending, COPY_REFUSED);
    prepare(&job, &from, HUGE_BYTES + 1);
    assert_int_equal(run(&job).ending, COPY_REFUSED);
    assert_int_equal(rig.world.started, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(the_window_grows_until_a_slow_device_is_kept_busy,
                                        open_disks, close_disks),
        cmocka_unit_test_setup_teardown(the_window_shrinks_again_when_the_link_turns_out_near,
                                        open_disks, close_disks),
        cmocka_unit_test_setup_teardown(
            many_copies_share_one_window_evenly_and_let_a_small_one_through, open_disks,
            close_disks),
        cmocka_unit_test_setup_teardown(a_higher_priority_gets_more_but_not_all, open_disks,
                                        close_disks),
        cmocka_unit_test_setup_teardown(a_hanging_disk_does_not_stop_its_neighbours, open_disks,
                                        close_disks),
        cmocka_unit_test_setup_teardown(a_rate_limit_is_kept, open_disks, close_disks),
        cmocka_unit_test_setup_teardown(transfers_that_do_not_conflict_run_side_by_side, open_disks,
                                        close_disks),
        cmocka_unit_test_setup_teardown(the_most_sources_need_no_more_memory_than_a_few, open_disks,
                                        close_disks),
        cmocka_unit_test_setup_teardown(holes_are_not_read_and_only_promised_zeros_are_trusted,
                                        open_disks, close_disks),
        cmocka_unit_test_setup_teardown(one_map_serves_several_steps_unless_the_copy_writes_ahead,
                                        open_disks, close_disks),
        cmocka_unit_test_setup_teardown(an_array_is_handed_a_copy_unless_it_overlaps_or_is_declined,
                                        open_disks, close_disks),
        cmocka_unit_test_setup_teardown(a_cancel_is_not_blamed_on_a_disk_that_declines_xpwrite,
                                        open_disks, close_disks),
        cmocka_unit_test_setup_teardown(a_comparison_ends_at_the_first_difference, open_disks,
                                        close_disks),
        cmocka_unit_test_setup_teardown(what_no_order_can_do_is_refused, open_disks, close_disks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
