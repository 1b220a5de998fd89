#include "copyengine/list/list.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/wire/copy_list.h"

#define ANYWHERE (-1)
#define assert_refused(bytes, lid4, code, byte) check_refused(bytes, lid4, code, byte, __LINE__)
#define assert_accepted(bytes, lid4) assert_refused(bytes, lid4, 0, ANYWHERE)

static void check_refused(struct view bytes, bool lid4, int code, int byte, int line)
{
    struct xcopy_list list;
    struct scsi_result result = xcopy_list_parse(bytes, lid4, false, &list);
    xcopy_list_done(&list);
    if (result.key != (code ? 5 : 0) || result.code != code ||
        (byte != ANYWHERE && result.field.byte != byte))
        fail_msg("line %d: %s at byte %u", line, scsi_describe(&result).text, result.field.byte);
}

/* The segment starts at byte 80, or 112 in LID4. */
static struct copy_list two_disks(bool lid4, struct view segments)
{
    return (struct copy_list){ .lid4 = lid4,
                               .cscds = joined(cscd_disk(1, 1, 512), cscd_disk(2, 1, 512)),
                               .segments = segments };
}

static struct view disk_and_tape(struct view tape, struct view segment)
{
    return list_bytes(
        &(struct copy_list){ .cscds = joined(cscd_disk(1, 1, 512), tape), .segments = segment });
}

static struct view repeated(struct view part, size_t times)
{
    struct view whole = { 0 };
    for (; times > 0; times /= 2, part = joined(part, part))
        if (times % 2)
            whole = joined(whole, part);
    return whole;
}

static void a_list_cut_at_any_byte_is_refused(void **state)
{
    (void)state;
    for (int lid4 = 0; lid4 < 2; lid4++) {
        struct copy_list list = two_disks(lid4, segment_blocks(0, 1, 8, 0, 0));
        list.inline_data = hex("01020304");
        struct view bytes = list_bytes(&list);
        assert_accepted(bytes, lid4);
        while (bytes.len-- > 0)
            assert_refused(bytes, lid4, 0x1a00, ANYWHERE);
    }
}

static void lengths_that_lie_are_refused(void **state)
{
    (void)state;
    struct copy_list list = two_disks(false, segment_blocks(0, 1, 8, 0, 0));
    struct view good = list_bytes(&list);
    assert_refused(with_byte(good, 3, 0x3f), false, 0x1a00, ANYWHERE);
    assert_refused(with_byte(good, 11, 0x1b), false, 0x1a00, ANYWHERE);
    assert_refused(with_byte(good, 83, 0x14), false, 0x2600, 82);
    assert_refused(with_byte(good, 82, 0xff), false, 0x1a00, ANYWHERE);
    assert_refused(hex("00 00 0040 00000000 ffffffc0 00000000 00*92"), false, 0x1a00, ANYWHERE);
    assert_refused(hex("00 00 0000 00000000 00000000 fffffff0"), false, 0x260b, 12);
    assert_refused(
        disk_and_tape(cscd_tape(2, 1, 0), hex("05 00 0010 0000 0001 00 000004 0005 0000 01020304")),
        false, 0x2600, 92);
}

static void each_limit_holds_at_its_value_and_fails_above(void **state)
{
    (void)state;
    for (size_t over = 0; over < 2; over++) {
        struct copy_list list = { .cscds = repeated(cscd_disk(1, 1, 0), 256 + over) };
        assert_refused(list_bytes(&list), false, over ? 0x2606 : 0, ANYWHERE);
        list = two_disks(false, repeated(segment_blocks(0, 1, 1, 0, 0), 1024 + over));
        assert_refused(list_bytes(&list), false, over ? 0x2608 : 0, ANYWHERE);
        list = (struct copy_list){ .inline_data = hex("00*%zu", 61440 + over) };
        assert_refused(list_bytes(&list), false, over ? 0x260b : 0, ANYWHERE);
        size_t embedded = 61440 - 64 - 16 + 4 * over;
        assert_refused(
            disk_and_tape(cscd_tape(2, 1, 0), hex("05 00 %04zx 0000 0001 00 000004 00000000 00*%zu",
                                                  embedded + 12, embedded)),
            false, over ? 0x1a00 : 0, ANYWHERE);
        assert_refused(
            disk_and_tape(cscd_tape(2, 1, 512), segment_to_tape(0, 1, 2048 + (unsigned)over, 0, 0)),
            false, over ? 0x2600 : 0, over ? 89 : ANYWHERE);
    }
}

static void what_is_not_supported_is_refused(void **state)
{
    (void)state;
    struct copy_list list = two_disks(false, segment_blocks(0, 1, 8, 0, 0));
    struct view good = list_bytes(&list);
    static const uint8_t cscds[] = { 0x00, 0xe0, 0xe3, 0xe9, 0xeb, 0xfe, 0xff };
    static const uint8_t segments[] = { 0x17, 0x18, 0xbe, 0xbf, 0xe4 };
    for (size_t i = 0; i < sizeof(cscds); i++)
        assert_refused(with_byte(good, 48, cscds[i]), false, 0x2607, 48);
    for (size_t i = 0; i < sizeof(segments); i++)
        assert_refused(with_byte(good, 80, segments[i]), false, 0x2609, 80);
    assert_refused(with_byte(good, 1, 0x08), false, 0x2600, 1);
    assert_refused(with_byte(good, 49, 0x05), false, 0x2600, 49);
    assert_refused(disk_and_tape(cscd_disk(2, 1, 0), segment_to_tape(0, 1, 512, 1, 0)), false,
                   0x2609, 80);
    assert_refused(disk_and_tape(cscd_disk(2, 1, 0), hex("03 00 0010 0000 0001 00*12")), false,
                   0x2609, 80);
}

static void fields_that_contradict_each_other_are_refused(void **state)
{
    (void)state;
    struct view segment = segment_to_tape(0, 1, 512, 1, 0);
    assert_refused(disk_and_tape(with_byte(cscd_tape(2, 1, 0), 28, 1), segment), false, 0x2600, 76);
    assert_refused(disk_and_tape(with_byte(cscd_tape(2, 1, 512), 28, 0), segment), false, 0x2600,
                   76);
    assert_refused(
        disk_and_tape(cscd_tape(2, 1, 0), hex("04 00 0010 0000 0001 00 000004 00000002 00000000")),
        false, 0x2600, 92);

    struct copy_list list = two_disks(false, with_byte(segment_blocks(0, 1, 8, 0, 0), 0, 0x0d));
    list.flags = LIST_USAGE_NO_ID;
    assert_refused(list_bytes(&list), false, 0x2600, 80);
    list.id = 1;
    assert_refused(list_bytes(&list), false, 0x2600, 0);

    list = two_disks(true, segment_blocks(0, 1, 8, 0, 0));
    assert_refused(with_byte(list_bytes(&list), 0, 0x02), true, 0x2600, 0);
    assert_refused(with_byte(list_bytes(&list), 3, 0x00), true, 0x2600, 2);
    assert_refused(with_byte(list_bytes(&list), 16, 0x00), true, 0x2600, 16);
    assert_refused(with_byte(list_bytes(&list), 15, 0x03), true, 0x2400, 15);
    assert_refused(with_byte(with_byte(list_bytes(&list), 15, 0x01), 1, 0x18), true, 0x2400, 15);
}

static size_t destination_offset(struct copy_list list)
{
    struct xcopy_list parsed;
    assert_int_equal(xcopy_list_parse(list_bytes(&list), true, false, &parsed).status, 0);
    size_t offset = parsed.segments[0].destination.cscd->offset;
    xcopy_list_done(&parsed);
    return offset;
}

static void lid4_numbering_is_never_guessed(void **state)
{
    (void)state;
    assert_int_equal(destination_offset(two_disks(true, segment_blocks(0, 1, 1, 0, 0))), 80);
    assert_int_equal(destination_offset(two_disks(true, segment_blocks(2, 1, 1, 0, 0))), 48);
    struct copy_list both = two_disks(true, segment_blocks(0, 2, 1, 0, 0));
    struct copy_list neither = two_disks(true, segment_blocks(1, 1, 1, 0, 8));
    struct copy_list no_descriptor = two_disks(true, segment_blocks(0xffff, 0xffff, 1, 0, 8));
    assert_refused(list_bytes(&both), true, 0x2600, 116);
    assert_refused(list_bytes(&neither), true, 0x2600, 116);
    assert_accepted(list_bytes(&no_descriptor), true);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_list_cut_at_any_byte_is_refused),
        cmocka_unit_test(lengths_that_lie_are_refused),
        cmocka_unit_test(each_limit_holds_at_its_value_and_fails_above),
        cmocka_unit_test(what_is_not_supported_is_refused),
        cmocka_unit_test(fields_that_contradict_each_other_are_refused),
        cmocka_unit_test(lid4_numbering_is_never_guessed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
