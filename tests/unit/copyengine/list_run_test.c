/* Segments that are not plain moves, and how each kind of failure is reported. */
#include "tests/lib/fakes/engine_rig.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/wire/copy_list.h"

#include <string.h>

#define ROOM (8 * MIB)
#define assert_sense(result, ...)                                      \
    do {                                                               \
        struct reply reply_ = reply_from_result((result).scsi_result); \
        assert_hex(reply_.sense, reply_.sense_len, __VA_ARGS__);       \
    } while (0)
#define MEDIUM_ERROR "02 70 00 03 00000000 0a 00000000 1100 00 000000"
#define HAND_BACK "15 00 001c 0000 0001 1111111111111111 2222222222222222 0002 0001 00000000"

/* The IDs, whose descriptors stand at 10h, 30h, 50h and 70h. */
enum {
    DISK,
    OTHER_DISK,
    TAPE,
    OTHER_TAPE,
    DEVICES
};

struct running {
    struct xcopy_list list;
    struct list_run *run;
    struct copy_watch watch;
};

static struct engine_rig rig;
static struct fake_device fakes[DEVICES];
static uint8_t media[DEVICES][ROOM];

static int open_devices(void **state)
{
    (void)state;
    static const char *const names[] = { "disk", "other disk", "tape", "other tape" };
    engine_rig_init(&rig, 1);
    rig.world.jitter_ms = 3;
    for (size_t i = 0; i < DEVICES; i++) {
        fill_randomly(&rig.world.dice, media[i], ROOM);
        if (i < TAPE)
            fake_disk_init(&fakes[i], &rig.world, names[i], media[i], ROOM / (i + 1), 512);
        else
            fake_tape_init(&fakes[i], &rig.world, names[i], media[i], ROOM);
        fake_device_open(&fakes[i]);
    }
    return 0;
}

static int close_devices(void **state)
{
    (void)state;
    for (size_t i = 0; i < DEVICES; i++)
        fake_device_close(&fakes[i]);
    engine_rig_done(&rig);
    return 0;
}

static void start(struct running *running, struct view segments)
{
    struct copy_list list = { .segments = segments };
    for (unsigned i = 0; i < DEVICES; i++)
        list_add_cscd(&list, i < TAPE ? cscd_disk(i, 0, 0) : cscd_tape(i, 0, 0));
    assert_int_equal(xcopy_list_parse(list_bytes(&list), false, false, &running->list).status, 0);
    for (size_t i = 0; i < DEVICES; i++)
        running->list.cscds[i].device = running->list.cscds[i].used ? &fakes[i].device : NULL;
    assert_int_equal(xcopy_list_check_devices(&running->list, NULL).status, 0);
    running->run = list_run_new(&running->list);
    struct copy_options options = copy_watch_options(&running->watch, &rig);
    running->watch.copy = copy_start_plan(rig.engine, list_run_plan(running->run), &options);
}

static struct copy_result finish(struct running *running)
{
    copy_watch_wait(&running->watch);
    list_run_free(running->run);
    xcopy_list_done(&running->list);
    return running->watch.result;
}

static struct copy_result run(struct view segments)
{
    struct running running;
    start(&running, segments);
    return finish(&running);
}

#define LOAD_TAPE(...) load_tape((uint32_t[]){ __VA_ARGS__ }, sizeof((uint32_t[]){ __VA_ARGS__ }))

static void load_tape(const uint32_t *objects, size_t size)
{
    memcpy(fakes[TAPE].tape.objects, objects, size);
    fakes[TAPE].tape.count = size / sizeof(*objects);
}

static void a_failed_read_leaves_everything_below_it_written(void **state)
{
    (void)state;
    fakes[DISK].bad_lba = 5000;
    struct copy_result result = run(joined(segment_blocks(DISK, OTHER_DISK, 8, 0, 8000),
                                           segment_blocks(DISK, OTHER_DISK, 6000, 0, 0)));
    assert_sense(result, "f0 00 0a 000003e8 1d 12 00 0001 0d01 00 800010 " MEDIUM_ERROR);
    assert_int_equal(result.progress.bytes_done, 5008 * 512);
    assert_true(memcmp(media[DISK], media[OTHER_DISK], 5000 * 512) == 0);
}

static void a_source_is_not_overwritten_before_its_copy_is_safe(void **state)
{
    (void)state;
    static uint8_t before[4096];
    memcpy(before, media[DISK], sizeof(before));
    fakes[OTHER_DISK].bad_lba = 1;
    fakes[OTHER_DISK].latency_ms = 100;
    struct copy_result result = run(
        joined(segment_blocks(DISK, OTHER_DISK, 8, 0, 1), segment_blocks(DISK, DISK, 8, 100, 0)));
    assert_sense(result, "70 00 0a 00000000 1d 00 12 0000 0d01 00 800030 " MEDIUM_ERROR);
    assert_memory_equal(media[DISK], before, sizeof(before));
}

static void faults_without_a_status_have_codes_of_their_own(void **state)
{
    (void)state;
    static const unsigned cases[][2] = {
        { FAULT_UNDERRUN, 0x0d04 },
        { FAULT_OVERRUN, 0x0d05 },
        { FAULT_UNREACHABLE, 0x0d02 },
        { FAULT_UNANSWERED, 0x0d01 },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        rig.world.fault = cases[i][0];
        rig.world.failing_request = rig.world.started + 1;
        assert_sense(run(segment_blocks(DISK, OTHER_DISK, 1, 0, 0)),
                     "70 00 0a 00000000 0a 00000000 %04x 00 800010", cases[i][1]);
    }
}

static void a_bad_segment_is_refused_at_its_field_with_no_io(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        { "02 00 0018 0000 0009 0000 0001 00*16", "0804 00 a00006" },
        { "02 00 0018 0000 0001 0000 0002 0000000000003fff 00*8", "0000 00 a0000c" },
        { "02 00 0018 0000 0001 0000 0002 00*8 ffffffffffffffff", "0000 00 a00014" },
        { "02 00 0018 0000 0001 0000 0001 0080000000000000 00*8", "0000 00 a0000c" },
        { "02 00 0018 0000 0002 0000 0001 00*16", "260c 00 a00006" },
        { "02 00 0018 c000 0001 0000 0001 00*16", "0d02 00 000000" },
        { "02 04 0018 0000 0001 0000 0001 00*16", "2616 00 000000" },
        { "00 00 0014 0000 0002 00 0003e8 0000 0002 00*8", "260a 00 a0000e" },
        { "00 00 0014 0000 0002 00 000000 0000 0002 00*8", "2600 00 a00009" },
        { "03 00 0010 0002 0002 00 000001 00 000001 00000001", "260c 00 a00006" },
        { "04 00 0010 0000 0002 00 000001 00000000 00000001", "260b 00 a0000c" },
        { "0a 00 001c 0000 0001 00000001 00*16 0200 0000", "2600 00 a0001c" },
        { "10 00 0008 0000 0001 00 000001", "260c 00 a00006" },
        { "13 00 0008 0000 0001 00000000", "260c 00 a00004" },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_sense(run(hex("%s", cases[i][0])), "70 00 0a 00000000 0a 00000000 %s", cases[i][1]);
    assert_int_equal(rig.world.started, 0);
}

static void null_devices_flush_or_drop_what_is_left(void **state)
{
    (void)state;
    struct view leave_24 = hex("00 01 0014 0000 0002 00 0003e8 0000 0002 00*8");
    assert_int_equal(run(joined(leave_24, hex("06 00 000c c001 0000 00*8"))).ending, COPY_DONE);
    assert_int_equal(run(joined(leave_24, segment_to_tape(0xc000, TAPE, 24, 0, 0))).ending,
                     COPY_DONE);
    assert_int_equal(fakes[TAPE].tape.count, 3);
    assert_memory_equal(media[TAPE], media[DISK], 1000);
    assert_memory_equal(media[TAPE] + 1000, media[DISK], 1024);
}

static void a_filemark_or_a_short_record_gives_an_exact_residual(void **state)
{
    (void)state;
    LOAD_TAPE(2048, 2048, FAKE_FILEMARK, 2048, 1100, 2048);
    struct view restore = segment_from_tape(TAPE, DISK, 2048, 16, 0);
    assert_sense(run(restore), "f0 00 0a 00000008 1d 12 00 0000 0d01 00 800050"
                               "02 f0 00 80 00000800 0a 00000000 0001 00 000000");
    assert_memory_equal(media[DISK], media[TAPE], 4096);
    assert_sense(run(restore), "f0 00 0a 0000000a 1d 12 00 0000 0d01 00 800050"
                               "02 f0 00 20 000003b4 0a 00000000 0000 00 000000");
    assert_memory_equal(media[DISK], media[TAPE] + 4096, 3072);
    assert_int_equal(fakes[TAPE].tape.position, 5);
}

static void the_early_warning_counts_its_record_and_stops_the_copy(void **state)
{
    (void)state;
    fakes[TAPE].tape.warning_at = 2;
    assert_sense(run(joined(segment_to_tape(DISK, TAPE, 1024, 20, 0), segment_filemarks(TAPE, 1))),
                 "f0 00 0a 00001c00 1d 00 12 0000 0d01 00 800050"
                 "02 f0 00 40 00000000 0a 00000000 0002 00 000000");
    assert_int_equal(fakes[TAPE].tape.count, 3);
}

static void disk_reads_run_ahead_of_the_drive_across_filemarks(void **state)
{
    (void)state;
    fakes[DISK].latency_ms = 50;
    fakes[TAPE].latency_ms = 20;
    rig.world.jitter_ms = 0;
    struct view segments = { 0 };
    for (unsigned i = 0; i < 8; i++)
        segments = joined(segments, joined(segment_to_tape(DISK, TAPE, 262144, 1024, i * 1024),
                                           segment_filemarks(TAPE, 1)));
    uint64_t began_ms = engine_rig_now_ms(&rig);
    assert_int_equal(run(segments).ending, COPY_DONE);
    /* On the simulated clock: one read, and then the drive never waits. */
    assert_int_equal(engine_rig_now_ms(&rig) - began_ms, 50 + 24 * 20);
}

static void one_copy_at_a_time_uses_a_drive(void **state)
{
    (void)state;
    struct running first, cancelled, second;
    start(&first, segment_to_tape(DISK, TAPE, 512, 10, 0));
    start(&cancelled, segment_filemarks(TAPE, 1));
    start(&second, segment_to_tape(OTHER_DISK, TAPE, 512, 10, 0));
    copy_cancel(cancelled.watch.copy);
    assert_int_equal(finish(&cancelled).ending, COPY_CANCELLED);
    assert_false(first.watch.ended);
    assert_int_equal(finish(&second).ending, COPY_DONE);
    assert_int_equal(finish(&first).ending, COPY_DONE);
    assert_int_equal(fakes[TAPE].tape.count, 20);
    assert_memory_equal(media[TAPE], media[DISK], 5120);
    assert_memory_equal(media[TAPE] + 5120, media[OTHER_DISK], 5120);
}

static void a_tape_image_keeps_records_and_filemarks(void **state)
{
    (void)state;
    LOAD_TAPE(7, 1048576, FAKE_FILEMARK, 300, FAKE_FILEMARK, FAKE_FILEMARK, 9, FAKE_FILEMARK);
    const struct fake_tape *copy = &fakes[OTHER_TAPE].tape;
    assert_int_equal(run(hex("13 00 0008 0002 0003 00000002")).progress.bytes_done, 1048883);
    assert_int_equal(copy->count, 6);
    assert_int_equal(run(hex("13 00 0008 0002 0003 00000000")).ending, COPY_DONE);
    assert_int_equal(copy->count, 8);
    assert_memory_equal(copy->objects, fakes[TAPE].tape.objects, 8 * sizeof(uint32_t));
    assert_true(memcmp(media[TAPE], media[OTHER_TAPE], copy->at_bytes) == 0);
}

static void a_tape_image_does_not_cut_a_record_that_is_too_long(void **state)
{
    (void)state;
    LOAD_TAPE(7, 1048577);
    assert_int_equal(run(hex("13 00 0008 0002 0003 00000000")).scsi_result.code, 0x0d01);
    assert_int_equal(fakes[OTHER_TAPE].tape.count, 1);
}

static void a_block_image_stops_at_the_end_of_either_disk(void **state)
{
    (void)state;
    assert_int_equal(
        run(hex("16 00 0018 0000 0001 00*8 0000000000000010 00000000")).progress.bytes_done,
        ROOM / 2 - 8192);
    assert_true(memcmp(media[DISK], media[OTHER_DISK] + 8192, ROOM / 2 - 8192) == 0);
    assert_int_equal(
        run(hex("16 00 0018 0000 0001 0000000000003ffe 00*8 00000009")).progress.bytes_done, 1024);
    assert_int_equal(run(hex("16 00 0018 0000 0001 00*16 00000009")).progress.bytes_done, 9 * 512);
}

static void commands_reach_the_device_as_the_segment_says(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        { "07 00 0008 0002 0000 01 000000", "00 00 000000 00 00*4" },
        { "07 00 0008 0002 0000 00 000000", "12 00 000000 00 00*4" },
        { "10 00 0008 0000 0002 01 000003", "10 01 000003 00 00*4" },
        { "11 00 0008 0000 0002 01 fffffe", "11 01 fffffe 00 00*4" },
        { "12 00 0008 0000 0002 01020304", "2b 00 00 01020304 00 00 00" },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_equal(run(hex("%s", cases[i][0])).ending, COPY_DONE);
        assert_hex(fakes[TAPE].tape.last_cdb, 10, "%s", cases[i][1]);
    }
    assert_int_equal(run(hex("14 00 0018 0000 0001 11*8 22*8 00*4")).ending, COPY_DONE);
    assert_hex(fakes[OTHER_DISK].tape.last_cdb, 10, "5f 00 00 0000 00000018 00");
    assert_hex(fakes[OTHER_DISK].tape.last_data, 24, "11*8 22*8 00*8");
}

static void a_reservation_goes_back_last_and_also_after_a_later_failure(void **state)
{
    (void)state;
    const uint8_t *cdb = fakes[OTHER_DISK].tape.last_cdb;
    struct view failing = segment_blocks(DISK, OTHER_DISK, 1, 100, 0);
    fakes[DISK].bad_lba = 100;
    assert_int_equal(run(joined(failing, hex(HAND_BACK))).scsi_result.specific, 0);
    assert_int_equal(cdb[0], 0);

    struct copy_result result = run(joined(hex(HAND_BACK), failing));
    assert_true(result.scsi_result.code == 0x0d01 && result.scsi_result.specific == 1);
    assert_hex(cdb, 10, "5f 07 00 0000 00000018 00");
    assert_hex(fakes[OTHER_DISK].tape.last_data, 24, "11*8 22*8 0002 0001 00000000");

    rig.world.fault = FAULT_STATUS;
    rig.world.failing_request = rig.world.started + 3;
    result = run(joined(hex(HAND_BACK), segment_blocks(DISK, OTHER_DISK, 1, 0, 0)));
    assert_sense(result, "70 00 0a 00000000 1d 00 12 0000 0d01 00 800030 " MEDIUM_ERROR);
    assert_memory_equal(media[DISK], media[OTHER_DISK], 512);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_failed_read_leaves_everything_below_it_written,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(a_source_is_not_overwritten_before_its_copy_is_safe,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(faults_without_a_status_have_codes_of_their_own,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(a_bad_segment_is_refused_at_its_field_with_no_io,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(null_devices_flush_or_drop_what_is_left, open_devices,
                                        close_devices),
        cmocka_unit_test_setup_teardown(a_filemark_or_a_short_record_gives_an_exact_residual,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(the_early_warning_counts_its_record_and_stops_the_copy,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(disk_reads_run_ahead_of_the_drive_across_filemarks,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(one_copy_at_a_time_uses_a_drive, open_devices,
                                        close_devices),
        cmocka_unit_test_setup_teardown(a_tape_image_keeps_records_and_filemarks, open_devices,
                                        close_devices),
        cmocka_unit_test_setup_teardown(a_tape_image_does_not_cut_a_record_that_is_too_long,
                                        open_devices, close_devices),
        cmocka_unit_test_setup_teardown(a_block_image_stops_at_the_end_of_either_disk, open_devices,
                                        close_devices),
        cmocka_unit_test_setup_teardown(commands_reach_the_device_as_the_segment_says, open_devices,
                                        close_devices),
        cmocka_unit_test_setup_teardown(a_reservation_goes_back_last_and_also_after_a_later_failure,
                                        open_devices, close_devices),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
