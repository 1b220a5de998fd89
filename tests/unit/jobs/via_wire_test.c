#include "daemon/cli/via/wire.h"
#include "tests/lib/fixtures/fixtures.h"

#include <errno.h>
#include <string.h>

/* @bytes is a string literal. */
#define assert_built(builder, bytes)                                    \
    do {                                                                \
        assert_int_equal((builder)->len, sizeof(bytes) - 1);            \
        assert_memory_equal((builder)->data, bytes, sizeof(bytes) - 1); \
        builder_done(builder);                                          \
    } while (0)

static struct builder alias_list_for(const char *name)
{
    struct builder list = { 0 };
    struct locator locator;
    assert_int_equal(locator_parse(name, &locator, NULL), 0);
    alias_append(&list, 2, &locator);
    return list;
}

/* clang-format off */
static void aliases_take_every_form(void **state)
{
    (void)state;
    struct builder list = alias_list_for("iscsi:///iqn.a/1");
    assert_built(&list, "\0\0\0\x1c\0\0\0\0" "\0\0\0\0\0\0\0\2" "\5\0\0\0\0\0\0\x08" "iqn.a\0\0\0");
    list = alias_list_for("iscsi://192.0.2.1/iqn.a/1");
    assert_built(&list, "\0\0\0\x28\0\0\0\0" "\0\0\0\0\0\0\0\2" "\5\0\0\1\0\0\0\x14" "iqn.a\0\0\0"
                        "\xc0\0\2\1" "\0\0\x0c\xbc\0\0\0\6");
    list = alias_list_for("iscsi://host:258/iqn.a/1");
    assert_built(&list, "\0\0\0\x28\0\0\0\0" "\0\0\0\0\0\0\0\2" "\5\0\0\2\0\0\0\x14"
                        "iqn.a\0host\0\0" "\0\0\1\2\0\0\0\6");
    list = alias_list_for("iscsi://[::1]/iqn.a/1");
    assert_built(&list, "\0\0\0\x34\0\0\0\0" "\0\0\0\0\0\0\0\2" "\5\0\0\3\0\0\0\x20" "iqn.a\0\0\0"
                        "\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\1" "\0\0\x0c\xbc\0\0\0\6");
    list = alias_list_for("fc://50:06:01:60:3b:20:19:d4/1");
    assert_built(&list, "\0\0\0\x1c\0\0\0\0" "\0\0\0\0\0\0\0\2" "\0\0\0\0\0\0\0\x08"
                        "\x50\x06\x01\x60\x3b\x20\x19\xd4");
}

static void a_list_has_two_descriptors_and_its_segments(void **state)
{
    (void)state;
    struct encoded_cscd source = cscd_for_alias(1, lun_from_number(3));
    struct encoded_cscd destination;
    struct designator naa = designator_naa((const uint8_t *)"01234567", 8);
    assert_true(cscd_for_designator(&naa, &destination));
    cscd_set_block_len(&source, 512);
    cscd_set_block_len(&destination, 4096);
    struct builder list = { 0 };
    extended_copy_begin(&list, false, 7, LIST_PRIORITY, (struct encoded_cscd[]){ source, destination });
    extended_copy_add(&list, SEGMENT_BLOCKS, UINT64_C(0x100000001), 2, 0xfff8);
    extended_copy_add(&list, SEGMENT_BYTES, 3, 4, 1024);
    assert_memory_equal(io_extended_copy(&list).command.cdb,
                        "\x83\0\0\0\0\0\0\0\0\0\0\0\0\x8c\0\0", 16);
    assert_built(&list, "\7\x11\0\x40\0\0\0\0\0\0\0\x3c\0\0\0\0"
                        "\xe6\0\0\0" "\0\3\0\0\0\0\0\0" "\0\0\0\0\0\0\0\1" "\0\0\0\0\0\0\0\0" "\0\0\2\0"
                        "\xe4\0\0\0" "\1\3\0\x08" "01234567" "\0\0\0\0\0\0\0\0\0\0\0\0" "\0\0\x10\0"
                        "\2\0\0\x18\0\0\0\1" "\0\0\xff\xf8" "\0\0\0\1\0\0\0\1" "\0\0\0\0\0\0\0\2"
                        "\x0a\0\0\x1c\0\0\0\1" "\0\0\4\0" "\0\0\0\0\0\0\0\3" "\0\0\0\0\0\0\0\4" "\0\0\0\0");
}
/* clang-format on */

static void limits_are_the_tightest_and_need_block_segments(void **state)
{
    (void)state;
    const uint8_t data[] = {
        [9] = 2, [11] = 100, [15] = 160, [17] = 0x10, [36] = 3, [43] = 2, [44] = 0xe6, [45] = 0x02
    };
    struct copy_limits limits;
    for (size_t len = 0; len < sizeof(data); len++)
        assert_int_equal(limits_parse((struct view){ data, len }, &limits), -ENOTSUP);
    assert_int_equal(limits_parse((struct view){ data, sizeof(data) }, &limits), 0);
    assert_int_equal(limits.segments, 3);
    assert_int_equal(limits.concurrent, 3);
    assert_int_equal(limits.segment_bytes, MIB);
    assert_true(limits.has_aliases);
    assert_false(limits.has_byte_segments || limits.without_list_id);
}

static const char *explain(const uint8_t *sense, size_t len)
{
    struct reply reply = reply_from(STATUS_CHECK_CONDITION, (struct view){ sense, len });
    struct scsi_result result = reply_decode(&reply);
    return scratch_text("%s", explain_result(&result, "M", "S", "D").text);
}

static void sense_data_is_put_in_words(void **state)
{
    (void)state;
    uint8_t unreachable[18] = {
        0x70, [2] = 0x0a, [7] = 10, [12] = 0x0d, 2, [15] = 0x80, [17] = 16
    };
    assert_contains(explain(unreachable, 18), "M cannot reach the source S");
    unreachable[17] = 48;
    assert_contains(explain(unreachable, 18), "M cannot reach the destination D");
    unreachable[17] = 80;
    assert_contains(explain(unreachable, 18), "M did not copy");

    const uint8_t failed[37] = { 0x70,     [2] = 0x0a, [7] = 29,    [8] = 18,  [12] = 0x0d, 1,
                                 [18] = 2, 0x70,       [21] = 0x03, [26] = 10, [31] = 0x11 };
    assert_contains(explain(failed, sizeof(failed)), "the source S answered: medium error");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(aliases_take_every_form),
        cmocka_unit_test(a_list_has_two_descriptors_and_its_segments),
        cmocka_unit_test(limits_are_the_tightest_and_need_block_segments),
        cmocka_unit_test(sense_data_is_put_in_words),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
