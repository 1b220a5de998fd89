/* The parameter lists of MODE SELECT and UNMAP, cut and corrupted. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/commands/block/unmap_list.h"
#include "daemon/commands/primary/mode_pages.h"

#include <cmocka.h>

static const struct mode_subject disk = { .has_medium = true, .block_len = 512, .blocks = 2048 };

/* The header, a block descriptor, the control page with D_SENSE and SWP, and the exceptions page.
 */
static const uint8_t mode_list[] = "\x00\x00\x00\x08"
                                   "\x00\x00\x08\x00\x00\x00\x02\x00"
                                   "\x0a\x0a\x06\x10\x08\x40\x00\x00\xff\xff\x00\x00"
                                   "\x1c\x0a\x08\x00\x00\x00\x00\x00\x00\x00\x00\x00";
#define MODE_LIST_LEN (sizeof(mode_list) - 1)

/* Blocks 1 to 2, and 16 to 19. */
static const uint8_t unmap_list[] = "\x00\x26\x00\x20\x00\x00\x00\x00"
                                    "\0\0\0\0\0\0\0\x01\0\0\0\x02\0\0\0\0"
                                    "\0\0\0\0\0\0\0\x10\0\0\0\x04\0\0\0\0";
#define UNMAP_LIST_LEN (sizeof(unmap_list) - 1)

static const struct unmap_limits limits = { .capacity_blocks = 20,
                                            .max_blocks = 6,
                                            .max_ranges = 2 };

/* On the heap, so that the sanitizer sees a read past the end. */
static uint8_t *copy_of(const uint8_t *bytes, size_t len)
{
    uint8_t *copy = malloc(len ? len : 1);

    assert_non_null(copy);
    return memcpy(copy, bytes, len);
}

static void a_mode_list_that_is_cut_changes_nothing(void **state)
{
    (void)state;
    for (size_t len = 0; len <= MODE_LIST_LEN; len++) {
        uint8_t *list = copy_of(mode_list, len);
        struct mode_settings settings = { 0 };
        struct scsi_result result =
            mode_list_parse(&disk, (struct view){ list, len }, false, &settings);
        bool whole = len == 0 || len == 12 || len == 24 || len == 36;

        assert_int_equal(result.code, whole ? 0 : 0x1a00);
        assert_int_equal(settings.descriptor_sense, whole && len >= 24);
        assert_int_equal(settings.write_protected, whole && len >= 24);
        free(list);
    }
}

static void a_mode_list_may_change_only_what_is_changeable(void **state)
{
    (void)state;
    static const struct {
        size_t at;
        uint8_t flip;
        int byte, bit;
    } cases[] = {
        { 3, 0x0c, 3, NO_BIT }, { 6, 0x01, 4, NO_BIT }, { 10, 0x12, 9, NO_BIT },
        { 12, 0x40, 12, 6 },    { 12, 0x20, 12, 5 },    { 13, 0x01, 13, NO_BIT },
        { 17, 0x40, 17, 6 },    { 14, 0x20, 14, 5 },    { 35, 0x01, 35, 0 },
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint8_t *list = copy_of(mode_list, MODE_LIST_LEN);
        struct mode_settings settings = { 0 };

        list[cases[i].at] ^= cases[i].flip;

        struct scsi_result result =
            mode_list_parse(&disk, (struct view){ list, MODE_LIST_LEN }, false, &settings);

        assert_int_equal(result.code, 0x2600);
        assert_int_equal(result.field.byte, cases[i].byte);
        assert_int_equal(result.field.bit, cases[i].bit);
        assert_false(settings.descriptor_sense);
        free(list);
    }
}

static void an_unmap_list_that_is_cut_is_refused(void **state)
{
    (void)state;
    struct view ranges;
    struct unmap_range range;

    for (size_t len = 1; len < UNMAP_LIST_LEN; len++) {
        uint8_t *list = copy_of(unmap_list, len);

        assert_int_equal(unmap_list_parse((struct view){ list, len }, &limits, &ranges).code,
                         0x1a00);
        free(list);
    }
    assert_int_equal(
        unmap_list_parse((struct view){ unmap_list, UNMAP_LIST_LEN }, &limits, &ranges).status, 0);
    assert_true(unmap_range_take(&ranges, &range) && range.lba == 1 && range.blocks == 2);
    assert_true(unmap_range_take(&ranges, &range) && range.lba == 16 && range.blocks == 4);
    assert_false(unmap_range_take(&ranges, &range));
}

static void an_unmap_list_is_checked_for_lying_lengths(void **state)
{
    (void)state;
    uint8_t *list = copy_of(unmap_list, UNMAP_LIST_LEN);
    struct view whole = { list, UNMAP_LIST_LEN }, ranges;

    list[3] = 0x1f;
    assert_int_equal(unmap_list_parse(whole, &limits, &ranges).status, 0);
    assert_int_equal(ranges.len, 16);
    list[1] = 0x15;
    assert_int_equal(unmap_list_parse(whole, &limits, &ranges).code, 0x2600);
    list[1] = 0x26;
    memset(list + 8, 0xff, 8);
    assert_int_equal(unmap_list_parse(whole, &limits, &ranges).code, 0x2100);
    free(list);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_mode_list_that_is_cut_changes_nothing),
        cmocka_unit_test(a_mode_list_may_change_only_what_is_changeable),
        cmocka_unit_test(an_unmap_list_that_is_cut_is_refused),
        cmocka_unit_test(an_unmap_list_is_checked_for_lying_lengths),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
