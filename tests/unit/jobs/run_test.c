/* The job runner on a simulated clock, between disks whose write cache can be lost. */
#include "daemon/jobs/run.h"
#include "tests/lib/fixtures/fixtures.h"
#include "transports/device/device_ops.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SIZE (4 * MIB)
#define RATE (256 * KIB)
#define SOURCE_SEED 1
#define PREFILL_SEED 2
#define FLUSH_MS 400

struct cached_disk {
    struct device device;
    uint8_t *cache, *medium, *flushing;
    enum io_fault fault; /* of every request */
    bool flush_fails;
    uint64_t bytes_written;
    struct io *flush;
    struct timer flush_timer;
};

static struct bench {
    struct loop *loop;
    struct buffer_pool *buffers;
    struct job_env env;
    struct resolver *resolvers[2];
    struct cached_disk source, destination;
    struct job_spec *spec;
    struct run *run;
    struct deferred saving;
    bool saves_fail, tampered, ended;
    uint64_t saved_bytes, saved_ns, longest_gap_ns;
    enum job_state ending;
    struct errmsg errmsg;
} bench;

/* It vouches only for the writes that had ended when it began. */
static void finish_flush(struct timer *timer)
{
    struct cached_disk *disk = CONTAINER_OF(timer, struct cached_disk, flush_timer);
    if (disk->flush_fails)
        disk->flush->reply =
            reply_from_result(scsi_check_condition(KEY_MEDIUM_ERROR, ASC_WRITE_ERROR));
    else
        memcpy(disk->medium, disk->flushing, SIZE);
    device_part_done(disk->flush, disk->flush_fails ? FAULT_STATUS : FAULT_NONE, 0);
}

static void disk_start(struct device *device, struct io *io)
{
    struct cached_disk *disk = CONTAINER_OF(device, struct cached_disk, device);
    uint8_t *at = disk->cache + io->part.lba * device->info.block_len;
    size_t len = io->part.blocks * device->info.block_len;
    enum io_fault fault = disk->fault;
    if (fault == FAULT_NONE && io->part.op == IO_FLUSH) {
        memcpy(disk->flushing, disk->cache, SIZE);
        disk->flush = io;
        timer_start(bench.loop, &disk->flush_timer, FLUSH_MS, finish_flush);
        return;
    }
    if (fault == FAULT_NONE && io->part.op == IO_READ) {
        memcpy(io->part.data, at, len);
    } else if (fault == FAULT_NONE && io->part.op == IO_WRITE) {
        memcpy(at, io->part.data, len);
        disk->bytes_written += len;
    } else if (fault == FAULT_NONE) {
        fault = FAULT_UNSUPPORTED;
    }
    device_part_done(io, fault, 0);
}

static void disk_destroy(struct device *device)
{
    struct cached_disk *disk = CONTAINER_OF(device, struct cached_disk, device);
    free(disk->cache);
    free(disk->medium);
    free(disk->flushing);
}

static void disk_init(struct cached_disk *disk, const char *name, uint32_t seed)
{
    static const struct device_ops ops = { .start = disk_start, .destroy = disk_destroy };
    struct device_info *info = &disk->device.info;
    disk->cache = malloc(SIZE);
    disk->medium = malloc(SIZE);
    disk->flushing = malloc(SIZE);
    pattern_fill(disk->cache, SIZE, seed, 0);
    memcpy(disk->medium, disk->cache, SIZE);
    *info =
        (struct device_info){ .block_len = 512, .blocks = SIZE / 512, .max_transfer_blocks = 128 };
    text_copy(info->name, sizeof(info->name), name);
    text_copy(info->identity.key, sizeof(info->identity.key), name);
    text_copy(info->identity.subsystem, sizeof(info->identity.subsystem), name);
    /* Equal on both, as on two stock arrays. */
    info->identity.designators[info->identity.designator_count++] =
        designator_naa((const uint8_t *)"01234567", 8);
    assert_int_equal(device_init(&disk->device, bench.loop, &ops), 0);
}

static void lose_power(struct cached_disk *disk)
{
    memcpy(disk->cache, disk->medium, SIZE);
    memcpy(disk->flushing, disk->medium, SIZE);
    disk->device.interruptions++;
}

static int find_lun(void *context, const struct locator *locator, const struct device *found,
                    struct device **device, struct errmsg *errmsg)
{
    (void)context;
    struct cached_disk *disk =
        locator->lun == lun_from_number(1) ? &bench.source : &bench.destination;
    *device = &disk->device;
    (void)found;
    return disk->fault ? errmsg_set(errmsg, -EAGAIN, "it is away") : 0;
}

static void saved(struct deferred *saving)
{
    (void)saving;
    run_saved(bench.run, bench.saves_fail ? &(struct errmsg){ "the disk is full" } : NULL);
}

/* Every test checks at every checkpoint that what it records is on the medium. */
static void save(void *context)
{
    (void)context;
    const struct job_spec *spec = bench.spec;
    if (!bench.tampered)
        assert_pattern(bench.destination.medium + spec->disks[1].at_bytes,
                       job_spec_bytes_flushed(spec), SOURCE_SEED, spec->disks[0].at_bytes);
    uint64_t now_ns = loop_now_ns(bench.loop);
    if (bench.saved_ns)
        bench.longest_gap_ns = max_u64(bench.longest_gap_ns, now_ns - bench.saved_ns);
    bench.saved_ns = now_ns;
    bench.saved_bytes = job_spec_bytes_flushed(spec);
    loop_defer(bench.loop, &bench.saving, saved);
}

static void ended(void *context, enum job_state ending, const struct errmsg *errmsg)
{
    (void)context;
    bench.run = NULL;
    bench.ended = true;
    bench.ending = ending;
    bench.errmsg = *errmsg;
}

static void start(void)
{
    static const struct run_events events = { .save = save, .ended = ended };
    bench.ended = false;
    bench.run = run_start(&bench.env, bench.spec, &events);
    assert_non_null(bench.run);
}

static void ring(struct timer *timer)
{
    (void)timer;
}

static void pass_ms(uint64_t ms)
{
    struct timer alarm = { 0 };
    timer_start(bench.loop, &alarm, ms, ring);
    while (timer_armed(&alarm))
        loop_step(bench.loop);
}

static void expect_ending(enum job_state ending, const char *words)
{
    assert_true(loop_run_until(bench.loop, &bench.ended));
    assert_contains(bench.errmsg.text, words);
    assert_int_equal(bench.ending, ending);
}

static void expect_whole_copy(void)
{
    expect_ending(JOB_DONE, "");
    assert_pattern(bench.destination.medium, SIZE, SOURCE_SEED, 0);
}

static void start_and_stop_after_ms(uint64_t ms)
{
    start();
    pass_ms(ms);
    run_stop(bench.run);
    expect_ending(JOB_PAUSED, "");
}

static int set_up(void **state)
{
    (void)state;
    bench = (struct bench){ .loop = loop_new_simulated(), .spec = job_spec_new(&copy_kind, 1) };
    bench.buffers = buffer_pool_new(bench.loop, BUFFER_MIN_BUDGET);
    bench.env = (struct job_env){ .loop = bench.loop,
                                  .engine = engine_new(bench.loop, bench.buffers),
                                  .resolvers = bench.resolvers,
                                  .find_lun = find_lun };
    struct fabric *fabric = fabric_new();
    bench.resolvers[0] = bench.resolvers[1] =
        resolver_new(bench.loop, fabric, &(struct resolver_settings){ 0 });
    fabric_unref(fabric);
    disk_init(&bench.source, "source", SOURCE_SEED);
    disk_init(&bench.destination, "destination", PREFILL_SEED);
    bench.spec->disks[0].name = strdup("lun:1");
    bench.spec->disks[1].name = strdup("lun:2");
    bench.spec->rate_bytes = RATE;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    job_spec_free(bench.spec);
    engine_free(bench.env.engine);
    resolver_free(bench.resolvers[0]);
    device_unref(&bench.source.device);
    device_unref(&bench.destination.device);
    buffer_pool_free(bench.buffers);
    loop_free(bench.loop);
    return 0;
}

static void checkpoints_come_often_and_record_only_flushed_data(void **state)
{
    (void)state;
    uint64_t began_ns = loop_now_ns(bench.loop);
    start();
    expect_whole_copy();
    assert_int_equal(bench.saved_bytes, SIZE);
    assert_int_equal(bench.destination.bytes_written, SIZE);
    assert_in_range(bench.longest_gap_ns, NS_PER_S, 3 * NS_PER_S);
    assert_in_range((loop_now_ns(bench.loop) - began_ns) / NS_PER_S, SIZE / RATE - 1,
                    SIZE / RATE + 1);
}

static void a_cache_lost_between_checkpoints_is_written_again(void **state)
{
    (void)state;
    start();
    pass_ms(5700);
    lose_power(&bench.destination);
    expect_whole_copy();
    assert_in_range(bench.destination.bytes_written, SIZE + 1, SIZE + 5 * RATE);
}

static void a_cache_lost_during_the_last_flush_is_written_again(void **state)
{
    (void)state;
    bench.spec->rate_bytes = 0;
    start();
    while (!timer_armed(&bench.destination.flush_timer))
        loop_step(bench.loop);
    pass_ms(FLUSH_MS - 1);
    lose_power(&bench.destination);
    expect_whole_copy();
}

static void a_destination_that_keeps_restarting_still_gets_its_copy(void **state)
{
    (void)state;
    start();
    for (int i = 0; i < 200 && !bench.ended; i++) {
        pass_ms(1500);
        lose_power(&bench.destination);
    }
    assert_true(bench.ended);
    expect_whole_copy();
}

static void an_outage_of_either_disk_is_waited_out(void **state)
{
    (void)state;
    struct cached_disk *disks[] = { &bench.source, &bench.destination };
    start();
    for (size_t i = 0; i < COUNT_OF(disks); i++) {
        pass_ms(5500);
        disks[i]->fault = FAULT_UNREACHABLE;
        pass_ms(600000);
        assert_false(bench.ended);
        assert_string_equal(run_status(bench.spec, bench.run).phase, "waiting");
        lose_power(disks[i]);
        disks[i]->fault = FAULT_NONE;
    }
    expect_whole_copy();
    assert_in_range(bench.destination.bytes_written, SIZE, SIZE + 5 * RATE);
}

static void a_waiting_run_can_be_stopped(void **state)
{
    (void)state;
    start();
    pass_ms(3000);
    bench.destination.fault = FAULT_UNREACHABLE;
    pass_ms(10000);
    run_stop(bench.run);
    expect_ending(JOB_PAUSED, "");
}

static void a_failed_flush_fails_the_job_and_moves_no_checkpoint(void **state)
{
    (void)state;
    bench.destination.flush_fails = true;
    start();
    expect_ending(JOB_FAILED, "write error");
    assert_int_equal(job_spec_bytes_flushed(bench.spec), 0);
}

static void nothing_is_written_until_the_job_is_saved(void **state)
{
    (void)state;
    bench.saves_fail = true;
    start();
    expect_ending(JOB_FAILED, "cannot save the job: the disk is full");
    assert_int_equal(bench.destination.bytes_written, 0);
}

static void it_can_be_stopped_at_any_step(void **state)
{
    (void)state;
    bench.spec->verify = true;
    bench.spec->rate_bytes = 8 * RATE;
    for (unsigned steps = 0; bench.ending != JOB_DONE || !bench.ended; steps++) {
        start();
        for (unsigned i = 0; i < steps && !bench.ended; i++)
            loop_step(bench.loop);
        if (!bench.ended)
            run_stop(bench.run);
        assert_true(loop_run_until(bench.loop, &bench.ended));
        assert_int_not_equal(bench.ending, JOB_FAILED);
        lose_power(&bench.destination);
    }
    expect_whole_copy();
    assert_int_equal(job_spec_bytes_verified(bench.spec), SIZE);
}

static void it_resumes_only_onto_the_same_disks(void **state)
{
    (void)state;
    start_and_stop_after_ms(5000);
    uint64_t written = bench.destination.bytes_written;
    struct device *devices[] = { &bench.source.device, &bench.destination.device };
    for (size_t i = 0; i < 4 * COUNT_OF(devices); i++) {
        static const char *const words[] = { "designators", "its size", "block size",
                                             "another unit" };
        struct device_info *info = &devices[i / 4]->info;
        struct device_info before = *info;
        info->identity.designators[0].value[7] ^= i % 4 == 0;
        info->blocks -= i % 4 == 1;
        info->identity.block_len <<= i % 4 == 2;
        info->identity.key[0] = i % 4 == 3 ? 'x' : info->identity.key[0];
        start();
        expect_ending(JOB_FAILED, words[i % 4]);
        *info = before;
    }
    /* Another disk that looks just the same. */
    pattern_fill(bench.destination.cache, SIZE, 3, 0);
    start();
    expect_ending(JOB_FAILED, "not the same disks");
    assert_int_equal(bench.destination.bytes_written, written);

    lose_power(&bench.destination);
    start();
    expect_whole_copy();
}

static void a_source_that_is_swapped_under_a_running_job_is_noticed(void **state)
{
    (void)state;
    start();
    pass_ms(5000);
    pattern_fill(bench.source.medium, SIZE, 3, 0);
    lose_power(&bench.source);
    expect_ending(JOB_FAILED, "not the same disks");
}

static void verification_names_the_first_differing_block_and_resume_repairs(void **state)
{
    (void)state;
    bench.spec->verify = true;
    start();
    pass_ms(12000);
    bench.destination.cache[1000 * 512 + 77] ^= 1;
    bench.destination.cache[3000 * 512] ^= 1;
    bench.tampered = true;
    expect_ending(JOB_FAILED, "block 1000 of lun:2, at byte 512077");
    assert_contains(bench.errmsg.text, "in all 1.0 KiB differ");

    start();
    expect_whole_copy();
    assert_int_equal(bench.destination.bytes_written, SIZE + 1024);
    assert_int_equal(job_spec_bytes_verified(bench.spec), SIZE);
}

static void a_disk_that_grows_or_gains_a_designator_costs_no_progress(void **state)
{
    (void)state;
    struct device_info *info = &bench.destination.device.info;
    bench.spec->len_bytes = SIZE / 2;
    info->blocks /= 2;
    start_and_stop_after_ms(5000);
    info->blocks *= 2;
    info->identity.size_bytes = SIZE;
    info->identity.designators[info->identity.designator_count++] =
        designator_naa((const uint8_t *)"76543210", 8);
    start();
    expect_ending(JOB_DONE, "");
    assert_int_equal(bench.destination.bytes_written, SIZE / 2);
    assert_pattern(bench.destination.medium, SIZE / 2, SOURCE_SEED, 0);
    assert_int_equal(json_array_size(bench.spec->warnings), 0);
}

static void shifted_ranges_on_look_alike_disks_get_checkpoints(void **state)
{
    (void)state;
    bench.spec->disks[1].at_bytes = 4096;
    bench.spec->len_bytes = SIZE - 8192;
    start_and_stop_after_ms(8000);
    assert_in_range(job_spec_bytes_flushed(bench.spec), 6 * RATE, 10 * RATE);
    start();
    expect_ending(JOB_DONE, "");
    assert_pattern(bench.destination.medium, 4096, PREFILL_SEED, 0);
    assert_pattern(bench.destination.medium + 4096, SIZE - 8192, SOURCE_SEED, 0);
    assert_pattern(bench.destination.medium + SIZE - 4096, 4096, PREFILL_SEED, SIZE - 4096);
}

static void look_alike_disks_with_equal_content_are_told_apart(void **state)
{
    (void)state;
    memcpy(bench.destination.cache, bench.source.cache, SIZE);
    bench.spec->disks[0].at_bytes = 512;
    start();
    expect_ending(JOB_DONE, "");
    assert_pattern(bench.destination.medium, SIZE - 512, SOURCE_SEED, 512);
    assert_pattern(bench.source.cache, SIZE, SOURCE_SEED, 0);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(checkpoints_come_often_and_record_only_flushed_data),
        TEST(a_cache_lost_between_checkpoints_is_written_again),
        TEST(a_cache_lost_during_the_last_flush_is_written_again),
        TEST(a_destination_that_keeps_restarting_still_gets_its_copy),
        TEST(an_outage_of_either_disk_is_waited_out),
        TEST(a_waiting_run_can_be_stopped),
        TEST(a_failed_flush_fails_the_job_and_moves_no_checkpoint),
        TEST(nothing_is_written_until_the_job_is_saved),
        TEST(it_can_be_stopped_at_any_step),
        TEST(it_resumes_only_onto_the_same_disks),
        TEST(verification_names_the_first_differing_block_and_resume_repairs),
        TEST(a_disk_that_grows_or_gains_a_designator_costs_no_progress),
        TEST(a_source_that_is_swapped_under_a_running_job_is_noticed),
        TEST(shifted_ranges_on_look_alike_disks_get_checkpoints),
        TEST(look_alike_disks_with_equal_content_are_told_apart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
