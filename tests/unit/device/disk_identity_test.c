/* Comparing identities, and telling two disks apart by reading. */
#include "daemon/state/identity_json.h"
#include "tests/lib/fakes/engine_rig.h"
#include "tests/lib/fixtures/fixtures.h"
#include "transports/device/tell_apart.h"

#include <string.h>

#define SIZE (4 * MIB)
#define NAA(byte)                                                                       \
    .designators = { { .code_set = 1, .type = 3, .len = 8, .value = { 0x30, byte } } }, \
    .designator_count = 1
#define DISK(...)                                         \
    {                                                     \
        __VA_ARGS__, .block_len = 512, .size_bytes = SIZE \
    }
#define PART(number, at)                                                              \
    {                                                                                 \
        .key = "block:" #number, .size_bytes = MIB, .base = { "block:1", (at), SIZE } \
    }
/* It is built on PART(2, MIB). */
#define VOLUME                                                                 \
    {                                                                          \
        .key = "block:9", .size_bytes = MIB / 2,                               \
        .members = { "block:2", "block:1@1048576+1048576" }, .member_count = 2 \
    }

static void pairs_compare_alike_in_either_order(void **state)
{
    (void)state;
    static const struct {
        struct identity a, b;
        enum sameness answer;
        enum evidence evidence;
    } cases[] = {
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)),
          DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)), DISKS_SAME, EVIDENCE_NAME },
        { DISK(.key = "fc:1/1", .subsystem = "a", NAA(1)),
          DISK(.key = "fc:2/1", .subsystem = "a", NAA(1)), DISKS_SAME, EVIDENCE_NAME },
        { DISK(.key = "fc:1/1", .subsystem = "a", NAA(1), .serial = "x"),
          DISK(.key = "fc:1/2", .subsystem = "a", NAA(1), .serial = "y"), DISKS_UNKNOWN,
          EVIDENCE_NAME },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)),
          DISK(.key = "iscsi:t/1", .subsystem = "b", NAA(1)), DISKS_UNKNOWN, EVIDENCE_NAME },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)),
          DISK(.key = "iscsi:u/1", .subsystem = "b", NAA(1)), DISKS_UNKNOWN, EVIDENCE_DESIGNATOR },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)),
          DISK(.key = "iscsi:t/1", .subsystem = "b", NAA(2)), DISKS_DIFFERENT, EVIDENCE_NONE },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", .serial = "x"),
          DISK(.key = "iscsi:t/1", .subsystem = "b", .serial = "y"), DISKS_DIFFERENT,
          EVIDENCE_NONE },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)),
          { .key = "iscsi:u/1", .subsystem = "b", NAA(1), .block_len = 512, .size_bytes = MIB },
          DISKS_DIFFERENT,
          EVIDENCE_NONE },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)),
          { .key = "iscsi:u/1", .subsystem = "b", NAA(1), .block_len = 4096, .size_bytes = SIZE },
          DISKS_UNKNOWN,
          EVIDENCE_SIZE },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)), DISK(.key = "file:1:1"),
          DISKS_UNKNOWN, EVIDENCE_SIZE },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)), DISK(.key = "block:1", NAA(1)),
          DISKS_UNKNOWN, EVIDENCE_DESIGNATOR },
        { DISK(.key = "file:1:1"), DISK(.key = "file:1:2"), DISKS_DIFFERENT, EVIDENCE_NONE },
        { DISK(.key = "file:1:1", .mark = "old"), DISK(.key = "file:1:1", .mark = "new"),
          DISKS_DIFFERENT, EVIDENCE_NONE },
        { DISK(.key = "file:1:1"), DISK(.key = "block:7", .base = { "file:1:1", 0, SIZE }),
          DISKS_SAME, EVIDENCE_NAME },
        { DISK(.key = "block:1"), PART(2, MIB), DISKS_UNKNOWN, EVIDENCE_NAME },
        { PART(3, 2 * MIB), PART(2, MIB), DISKS_DIFFERENT, EVIDENCE_NONE },
        { DISK(.key = "block:9", .members = { "block:1" }, .member_count = 1), PART(2, MIB),
          DISKS_UNKNOWN, EVIDENCE_NAME },
        { VOLUME, PART(2, MIB), DISKS_UNKNOWN, EVIDENCE_NAME },
        { VOLUME, DISK(.key = "block:1"), DISKS_UNKNOWN, EVIDENCE_NAME },
        { VOLUME, PART(3, 2 * MIB), DISKS_DIFFERENT, EVIDENCE_NONE },
        { { .key = "iscsi:t/1", .subsystem = "a", NAA(1), .size_bytes = MIB },
          PART(3, 2 * MIB),
          DISKS_UNKNOWN,
          EVIDENCE_SIZE },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)), DISK(.key = "block:1", NAA(2)),
          DISKS_UNKNOWN, EVIDENCE_SIZE },
        { DISK(.key = "block:2", NAA(1)), DISK(.key = "block:1", NAA(2)), DISKS_DIFFERENT,
          EVIDENCE_NONE },
    };
    for (size_t i = 0; i < 2 * COUNT_OF(cases); i++) {
        const struct identity *a = &cases[i / 2].a, *b = &cases[i / 2].b;
        struct identity saved;
        json_t *json = identity_to_json(a);
        assert_true(identity_from_json(json, &saved));
        json_decref(json);
        struct identity_match match = i % 2 ? identity_compare(&saved, b) : identity_compare(b, a);
        if (match.answer != cases[i / 2].answer || match.evidence != cases[i / 2].evidence)
            fail_msg("case %zu: %s", i / 2, match.reason);
    }
}

static void a_partition_overlaps_its_disk_where_it_lies(void **state)
{
    (void)state;
    static const struct identity disk = DISK(.key = "block:1"), part = PART(2, MIB);
    assert_int_equal(identity_compare_ranges(&disk, 0, MIB, &part, 0, MIB).answer, DISKS_DIFFERENT);
    assert_int_equal(identity_compare_ranges(&disk, 1, MIB, &part, 0, MIB).answer, DISKS_SAME);
}

static void a_recorded_disk_is_recognised(void **state)
{
    (void)state;
    static const struct {
        struct identity known, found;
        enum sameness answer;
    } cases[] = {
        { DISK(.key = "fc:1/1", .subsystem = "a", NAA(1)),
          DISK(.key = "fc:2/1", .subsystem = "a", NAA(1)), DISKS_SAME },
        { DISK(.key = "fc:1/1", .subsystem = "a", NAA(1)),
          DISK(.key = "fc:2/1", .subsystem = "b", NAA(1)), DISKS_DIFFERENT },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1)),
          DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(2)), DISKS_DIFFERENT },
        { DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1), .serial = "x"),
          DISK(.key = "iscsi:t/1", .subsystem = "a", NAA(1), .serial = "y"), DISKS_DIFFERENT },
        { DISK(.key = "block:1", .mark = "device w from 0"),
          DISK(.key = "block:2", .mark = "device w from 0"), DISKS_SAME },
        { DISK(.key = "block:1", .mark = "device 7:0 number 1 of boot a from 0"),
          DISK(.key = "block:1", .mark = "device 7:0 number 2 of boot a from 0"), DISKS_DIFFERENT },
        { DISK(.key = "block:1", .mark = "device 7:0 number 1 of boot a from 0"),
          DISK(.key = "block:1", .mark = "device 7:0 number 1 of boot b from 0"), DISKS_UNKNOWN },
        { DISK(.key = "file:1:5", .mark = "inode 5 on 8:1"),
          DISK(.key = "file:2:5", .mark = "inode 5 on 8:17"), DISKS_UNKNOWN },
        { DISK(.key = "file:1:5", .mark = "inode 5 on 8:1"),
          DISK(.key = "file:1:51", .mark = "inode 51 on 8:1"), DISKS_DIFFERENT },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct identity_match match = identity_recognise(&cases[i].known, &cases[i].found);
        if (match.answer != cases[i].answer)
            fail_msg("case %zu: %s", i, match.reason);
    }
}

static bool searched;

static void on_searched(struct tell_apart *search)
{
    (void)search;
    searched = true;
}

/* Returns how the two compare afterwards. With @one_disk, somebody keeps changing it. */
static enum sameness search_with_difference_at(uint64_t at, bool thorough, bool one_disk)
{
    static struct fake_device fakes[2];
    uint8_t *bytes[] = { new_pattern(SIZE, 1), new_pattern(SIZE, 1) };
    struct engine_rig rig;
    engine_rig_init(&rig, 1);
    for (size_t i = 0; i < 2; i++) {
        fake_disk_init(&fakes[i], &rig.world, i ? "b" : "a", bytes[one_disk ? 0 : i], SIZE, 512);
        fakes[i].device.info.identity.serial[0] = '\0';
        fakes[i].device.info.read_only = true;
        fake_device_open(&fakes[i]);
    }
    bytes[1][at] ^= 1;
    struct tell_apart search = { .devices = { &fakes[0].device, &fakes[1].device },
                                 .len_bytes = SIZE,
                                 .thorough = thorough,
                                 .done = on_searched };
    searched = false;
    tell_apart_start(&search);
    for (uint64_t steps = 0; !searched && loop_step(rig.world.loop); steps++)
        if (one_disk)
            put_be(bytes[0], 8, steps);
    enum sameness answer = device_compare(&fakes[0].device, &fakes[1].device).answer;
    assert_true(searched);
    assert_null(search.failed);
    assert_int_equal(search.differ, answer == DISKS_DIFFERENT);
    for (size_t i = 0; i < 2; i++)
        fake_device_close(&fakes[i]);
    engine_rig_done(&rig);
    return answer;
}

static void only_a_steady_difference_tells_disks_apart(void **state)
{
    (void)state;
    assert_int_equal(search_with_difference_at(0, false, false), DISKS_DIFFERENT);
    assert_int_equal(search_with_difference_at(SIZE - 1, false, false), DISKS_UNKNOWN);
    assert_int_equal(search_with_difference_at(SIZE - 1, true, false), DISKS_DIFFERENT);
    assert_int_equal(search_with_difference_at(0, true, true), DISKS_UNKNOWN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(pairs_compare_alike_in_either_order),
        cmocka_unit_test(a_partition_overlaps_its_disk_where_it_lies),
        cmocka_unit_test(a_recorded_disk_is_recognised),
        cmocka_unit_test(only_a_steady_difference_tells_disks_apart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
