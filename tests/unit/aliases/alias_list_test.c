#include "tests/unit/aliases/checks.h"

#define HEADER "\0\0\0\0\0\0\0\0"
/* clang-format off */
#define NAME_7  "\0\0\0\0\0\0\0\x07" "\x05\0\0\x00" "\0\0\0\x08" "iqn.a:b\0"
#define OTHER_7 "\0\0\0\0\0\0\0\x07" "\x05\0\0\x00" "\0\0\0\x0c" "iqn.other\0\0\0"
#define WWPN_2  "\0\0\0\0\0\0\0\x02" "\x00\0\0\x00" "\0\0\0\x08" "\x50\x06\x01\x60\x3b\x20\x19\xd4"
#define SRP_BIG "\xff\xfe\xfd\xfc\xfb\xfa\xf9\xf8" "\x04\0\0\x01" "\0\0\0\x04" "junk"
#define NULL_7  "\0\0\0\0\0\0\0\x07" "\x80\0\0\x00" "\0\0\0\0"
/* clang-format on */

static int make_list(void **state)
{
    *state = alias_list_new();
    return *state ? 0 : -1;
}

static int free_list(void **state)
{
    alias_list_free(*state);
    return 0;
}

static void assert_report(const struct alias_list *list, struct view expected)
{
    struct builder report = { 0 };
    alias_list_report(list, &report);
    assert_int_equal(report.len, expected.len);
    assert_memory_equal(report.data, expected.data, expected.len);
    builder_done(&report);
}

static void an_empty_list_reports_a_bare_header(void **state)
{
    assert_report(*state, BYTES("\0\0\0\x04\0\0\0\0"));
    assert_report(NULL, BYTES("\0\0\0\x04\0\0\0\0"));
    assert_good(alias_list_change(*state, BYTES(""), false));
    assert_good(alias_list_change(*state, BYTES(HEADER NULL_7), false));
    assert_report(*state, BYTES("\0\0\0\x04\0\0\0\0"));
}

static void entries_are_added_replaced_and_removed_alone(void **state)
{
    assert_good(alias_list_change(*state, BYTES(HEADER NAME_7 WWPN_2), false));
    assert_report(*state, BYTES("\0\0\0\x34\0\0\0\x02" NAME_7 WWPN_2));
    assert_good(alias_list_change(*state, BYTES(HEADER SRP_BIG OTHER_7), false));
    assert_report(*state, BYTES("\0\0\0\x4c\0\0\0\x03" OTHER_7 WWPN_2 SRP_BIG));
    assert_good(alias_list_change(*state, BYTES(HEADER NULL_7), false));
    assert_report(*state, BYTES("\0\0\0\x30\0\0\0\x02" WWPN_2 SRP_BIG));
}

static void the_last_entry_for_a_value_wins(void **state)
{
    assert_good(alias_list_change(*state, BYTES(HEADER NAME_7 NULL_7 OTHER_7), false));
    assert_report(*state, BYTES("\0\0\0\x20\0\0\0\x01" OTHER_7));
    assert_good(alias_list_change(*state, BYTES(HEADER NAME_7 NULL_7), false));
    assert_int_equal(alias_list_count(*state), 0);
}

static void the_length_in_the_header_is_ignored(void **state)
{
    assert_good(alias_list_change(*state, BYTES("\xff\xff\xff\xff\0\0\0\x09" NAME_7), false));
    assert_report(*state, BYTES("\0\0\0\x1c\0\0\0\x01" NAME_7));
}

static void a_list_cut_at_any_byte_changes_nothing(void **state)
{
    struct view whole = BYTES(HEADER OTHER_7 WWPN_2);
    assert_good(alias_list_change(*state, BYTES(HEADER NAME_7), false));
    for (size_t len = 1; len < whole.len; len++) {
        if (len == 8 || len == 8 + 28)
            continue;
        struct view part = cut(whole, len);
        assert_sense(alias_list_change(*state, part, false), 0x051a00);
        free((void *)part.data);
        assert_report(*state, BYTES("\0\0\0\x1c\0\0\0\x01" NAME_7));
    }
}

static void a_bad_entry_is_pointed_at_and_changes_nothing(void **state)
{
    const struct {
        struct view list;
        unsigned byte;
    } cases[] = {
        { BYTES(HEADER NAME_7 "12345678\x10\0\0\0\0\0\0\0"), 32 + 8 },
        { BYTES(HEADER NAME_7 "12345678\x81\0\0\0\0\0\0\0"), 32 + 8 },
        { BYTES(HEADER NAME_7 "12345678\x80\0\0\x01\0\0\0\0"), 32 + 11 },
        { BYTES(HEADER NAME_7 "12345678\x80\0\0\0\0\0\0\x04junk"), 32 + 14 },
        { BYTES(HEADER NAME_7 "12345678\x05\0\0\0\0\0\0\x03iq\0"), 32 + 14 },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct scsi_result result = alias_list_change(*state, cases[i].list, false);
        assert_sense(result, 0x052600);
        assert_int_equal(result.field.area, FIELD_IN_LIST);
        assert_int_equal(result.field.byte, cases[i].byte);
        assert_int_equal(alias_list_count(*state), 0);
    }
}

static void a_list_in_use_takes_no_entry(void **state)
{
    assert_good(alias_list_change(*state, BYTES(HEADER NAME_7), false));
    assert_sense(alias_list_change(*state, BYTES(HEADER WWPN_2), true), 0x050016);
    assert_sense(alias_list_change(*state, BYTES(HEADER NULL_7), true), 0x050016);
    assert_good(alias_list_change(*state, BYTES(HEADER), true));
    assert_good(alias_list_change(*state, BYTES(""), true));
    assert_report(*state, BYTES("\0\0\0\x1c\0\0\0\x01" NAME_7));
}

static void entries_are_described_in_words(void **state)
{
    char text[128];
    assert_good(alias_list_change(*state, BYTES(HEADER NAME_7 WWPN_2 SRP_BIG), false));
    assert_int_equal(alias_list_describe(*state, 0, text, sizeof(text)), 7);
    assert_string_equal(text, "iscsi:///iqn.a:b");
    assert_int_equal(alias_list_describe(*state, 1, text, sizeof(text)), 2);
    assert_string_equal(text, "fc://50:06:01:60:3b:20:19:d4");
    assert_int_equal(alias_list_describe(*state, 2, text, sizeof(text)), 0xfffefdfcfbfaf9f8);
    assert_string_equal(text, "unsupported designation (protocol 04h, format 01h, 4 bytes)");
}

/* A designation of @len bytes of @fill; a null one if @fill is 0. */
static void add_entry(struct builder *list, uint64_t alias, uint8_t fill, size_t len)
{
    if (list->len == 0)
        builder_zeros(list, 8);
    builder_be(list, 8, alias);
    builder_be(list, 4, fill != 0 ? 0x05000000 : 0x80000000);
    builder_be(list, 4, len);
    size_t at = builder_zeros(list, len);
    memset(list->data + at, fill, len);
}

static unsigned apply(struct alias_list *list, struct builder *change)
{
    struct scsi_result result = alias_list_change(list, builder_view(change), false);
    builder_done(change);
    *change = (struct builder){ 0 };
    return sense_of(result);
}

static void the_limit_on_entries_counts_the_result(void **state)
{
    struct builder change = { 0 };
    for (uint64_t alias = 0; alias < 1024; alias++)
        add_entry(&change, alias << 32, 1, 4);
    assert_int_equal(apply(*state, &change), 0);

    add_entry(&change, 0, 2, 4);
    add_entry(&change, 1, 2, 4);
    assert_int_equal(apply(*state, &change), 0x055503);
    struct designation found;
    assert_true(alias_list_find(*state, 0, &found));
    assert_int_equal(found.bytes.data[0], 1);

    add_entry(&change, 1, 2, 4);
    add_entry(&change, 0, 0, 0);
    assert_int_equal(apply(*state, &change), 0);
    assert_int_equal(alias_list_count(*state), 1024);
}

static void the_limit_on_bytes_holds_across_commands(void **state)
{
    struct builder change = { 0 };
    for (uint64_t alias = 0; alias < 15; alias++)
        add_entry(&change, alias, 1, 65532);
    assert_int_equal(apply(*state, &change), 0);
    size_t room = 1024 * 1024 - 8 - 15 * (16 + 65532) - 16;
    add_entry(&change, 15, 1, room + 4);
    assert_int_equal(apply(*state, &change), 0x055503);
    add_entry(&change, 15, 1, room);
    assert_int_equal(apply(*state, &change), 0);
    assert_int_equal(alias_list_count(*state), 16);
}

#define MODEL_VALUES 1500

struct model {
    uint8_t fill[MODEL_VALUES], len[MODEL_VALUES];
};

static uint32_t next_random(uint64_t *seed)
{
    *seed = *seed * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)(*seed >> 33);
}

static uint64_t model_alias(size_t index)
{
    return (uint64_t)index << (index % 4 * 16);
}

static size_t model_count(const struct model *model)
{
    size_t count = 0;
    for (size_t i = 0; i < MODEL_VALUES; i++)
        count += model->fill[i] != 0;
    return count;
}

static void assert_like_model(const struct alias_list *list, const struct model *model)
{
    assert_int_equal(alias_list_count(list), model_count(model));
    for (size_t i = 0; i < MODEL_VALUES; i++) {
        struct designation found;
        assert_int_equal(alias_list_find(list, model_alias(i), &found), model->fill[i] != 0);
        if (model->fill[i] == 0)
            continue;
        assert_int_equal(found.bytes.len, model->len[i]);
        assert_int_equal(found.bytes.data[0], model->fill[i]);
        assert_int_equal(found.bytes.data[found.bytes.len - 1], model->fill[i]);
    }
}

static void random_changes_agree_with_a_plain_array(void **state)
{
    struct model model = { 0 };
    uint64_t seed = 20010515;
    unsigned refused_as_full = 0;
    for (int round = 0; round < 150; round++) {
        struct model next = model;
        struct builder change = { 0 };
        for (uint32_t left = 1 + next_random(&seed) % 200; left > 0; left--) {
            size_t index = next_random(&seed) % MODEL_VALUES;
            bool removes = next_random(&seed) % 10 < 3;
            next.fill[index] = removes ? 0 : (uint8_t)(1 + next_random(&seed) % 255);
            next.len[index] = removes ? 0 : (uint8_t)(4 + next_random(&seed) % 20 * 4);
            add_entry(&change, model_alias(index), next.fill[index], next.len[index]);
        }
        bool is_cut = next_random(&seed) % 8 == 0;
        change.len -= is_cut;
        unsigned expected = is_cut ? 0x051a00 : model_count(&next) > 1024 ? 0x055503 : 0;
        assert_int_equal(apply(*state, &change), expected);
        refused_as_full += expected == 0x055503;
        if (expected == 0)
            model = next;
        assert_like_model(*state, &model);
    }
    assert_true(refused_as_full > 0);
}

static void values_in_a_row_are_all_found_and_no_others(void **state)
{
    for (uint64_t count = 100; count <= 1000; count += 900) {
        struct builder change = { 0 };
        for (uint64_t alias = 0; alias < count; alias++)
            add_entry(&change, alias, 1, 4);
        assert_int_equal(apply(*state, &change), 0);
        struct designation found;
        for (uint64_t alias = 0; alias < 2 * count; alias++)
            assert_int_equal(alias_list_find(*state, alias, &found), alias < count);
    }
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, make_list, free_list)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(an_empty_list_reports_a_bare_header),
        TEST(entries_are_added_replaced_and_removed_alone),
        TEST(the_last_entry_for_a_value_wins),
        TEST(the_length_in_the_header_is_ignored),
        TEST(a_list_cut_at_any_byte_changes_nothing),
        TEST(a_bad_entry_is_pointed_at_and_changes_nothing),
        TEST(a_list_in_use_takes_no_entry),
        TEST(entries_are_described_in_words),
        TEST(the_limit_on_entries_counts_the_result),
        TEST(the_limit_on_bytes_holds_across_commands),
        TEST(random_changes_agree_with_a_plain_array),
        TEST(values_in_a_row_are_all_found_and_no_others),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
