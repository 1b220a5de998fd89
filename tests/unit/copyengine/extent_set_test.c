#include "copyengine/extents/extent_set.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/unit/copyengine/mishap.h"

#include <errno.h>
#include <string.h>

#define UNITS 12000
#define MOST_PAGES 256
#define PAGE_BYTES 4096

/* Stands in for a database table. */
static struct table {
    struct {
        uint64_t key;
        size_t len; /* 0 for a free row */
        uint8_t blob[PAGE_BYTES];
    } rows[MOST_PAGES];
} table;

static void store(void *context, const struct extent_page *page)
{
    (void)context;
    size_t row = 0;
    for (size_t i = 0; i < MOST_PAGES; i++) {
        if (table.rows[i].key >= page->key && table.rows[i].key < page->end_key)
            table.rows[i].len = 0;
        row = table.rows[i].len == 0 ? i : row;
    }
    assert_true(table.rows[row].len == 0 && page->blob_bytes < PAGE_BYTES);
    table.rows[row].key = page->key;
    table.rows[row].len = page->blob_bytes;
    memcpy(table.rows[row].blob, page->blob, page->blob_bytes);
}

static void count_page(void *context, const struct extent_page *page)
{
    (void)page;
    ++*(size_t *)context;
}

/* Also checks the order, the count and the total. */
static void to_bitmap(const struct extent_set *set, uint64_t unit, bool *bits)
{
    memset(bits, 0, UNITS);
    uint64_t count = 0, bytes = 0, end = 0;
    EXTENT_SET_FOREACH (extent, set) {
        assert_int_equal(extent_end(extent_set_previous(set, extent.at_bytes)), end);
        assert_int_equal(extent_set_previous(set, extent.at_bytes + 1).len_bytes, 1);
        assert_true(count++ == 0 || extent.at_bytes > end);
        assert_true(extent.at_bytes % unit == 0 && extent.len_bytes % unit == 0);
        memset(bits + extent.at_bytes / unit, 1, extent.len_bytes / unit);
        bytes += extent.len_bytes;
        end = extent_end(extent);
    }
    assert_int_equal(extent_set_count(set), count);
    assert_int_equal(extent_set_bytes(set), bytes);
}

static void check(struct extent_set *set, uint64_t unit, const bool *model)
{
    bool held[UNITS], loaded[UNITS];
    to_bitmap(set, unit, held);
    if (!extent_set_is_coarse(set))
        assert_int_equal(memcmp(held, model, UNITS), 0);
    size_t lost = 0;
    for (size_t i = 0; i < UNITS; i++)
        lost += model[i] && !held[i];
    assert_int_equal(lost, 0);

    extent_set_save(set, store, NULL);
    struct extent_set *again = extent_set_new(EXTENT_SET_EXACT);
    for (size_t i = 0; i < MOST_PAGES; i++)
        assert_int_equal(extent_set_load(again, table.rows[i].blob, table.rows[i].len), 0);
    to_bitmap(again, unit, loaded);
    assert_int_equal(memcmp(held, loaded, UNITS), 0);
    extent_set_free(again);
}

/* The table keeps the rows of the seed before, which the first save must replace. */
static void run_against_a_bitmap(uint64_t seed)
{
    struct dice dice = { seed };
    size_t bound = DICE_PICK(&dice, EXTENT_SET_EXACT, EXTENT_SET_EXACT, 1, 9, 1000);
    uint64_t unit = DICE_PICK(&dice, 1, 512, UINT64_C(1) << 48);
    bool model[UNITS] = { 0 };
    struct extent_set *set = extent_set_new(bound);
    for (int round = 0; round < 30; round++) {
        uint64_t longest = DICE_PICK(&dice, 1, 1, 1, 3, 40, 3000), adds_in_8 = dice_up_to(&dice, 8);
        for (uint64_t n = longest > 3 ? 2 : DICE_PICK(&dice, 1, 50, 2000); n > 0; n--) {
            uint64_t len = dice_up_to(&dice, longest), at = dice_up_to(&dice, UNITS - len);
            if (!extent_set_is_coarse(set)) {
                assert_int_equal(extent_set_covers(set, at * unit, len * unit),
                                 !memchr(model + at, 0, len));
                assert_int_equal(extent_set_overlaps(set, at * unit, len * unit),
                                 !!memchr(model + at, 1, len));
            }
            bool adds = dice_up_to(&dice, 7) < adds_in_8;
            mishap_fail_allocation(dice_one_in(&dice, 3));
            int rc = (adds ? extent_set_add : extent_set_remove)(set, at * unit, len * unit);
            mishap_fail_allocation(0);
            assert_true(rc == 0 || (rc == -ENOMEM && bound == EXTENT_SET_EXACT));
            if (rc == 0)
                memset(model + at, adds, len);
            assert_true(extent_set_count(set) <= bound);
        }
        if (dice_one_in(&dice, 10)) {
            extent_set_save(set, count_page, &(size_t){ 0 });
            extent_set_mark_unsaved(set);
        }
        check(set, unit, model);
        assert_false(bound == EXTENT_SET_EXACT && extent_set_is_coarse(set));
    }
    extent_set_free(set);
}

static void a_set_and_its_saved_pages_agree_with_a_bitmap(void **state)
{
    (void)state;
    for_each_seed(60, run_against_a_bitmap);
}

static void a_bounded_set_fills_its_smallest_gaps(void **state)
{
    (void)state;
    struct extent_set *set = extent_set_new(3), *other = extent_set_new(EXTENT_SET_EXACT);
    const uint64_t starts[] = { 0, GIB, GIB + 1024, 2 * GIB };
    for (size_t i = 0; i < COUNT_OF(starts); i++)
        extent_set_add(other, starts[i], 512);
    assert_int_equal(extent_set_add_all(set, other), 0);
    assert_true(extent_set_is_coarse(set));
    assert_int_equal(extent_set_remove_all(set, other), 0);
    assert_int_equal(extent_set_bytes(set), 512);
    assert_int_equal(extent_set_next(set, GIB + 600).at_bytes, GIB + 600);
    assert_int_equal(extent_set_next(set, UINT64_MAX).len_bytes, 0);
    extent_set_clear(set);
    assert_false(extent_set_count(set) > 0 || extent_set_is_coarse(set));
    extent_set_free(set);
    extent_set_free(other);
}

static void a_million_extents_are_small_and_a_save_costs_what_changed(void **state)
{
    (void)state;
    const uint64_t count = 1 << 20, stride = 64 * MIB;
    struct extent_set *set = extent_set_new(EXTENT_SET_EXACT);
    for (uint64_t i = 0; i < count; i++)
        extent_set_add(set, i * 648391 % count * stride, 4096);
    assert_int_equal(extent_set_count(set), count);
    size_t pages = 0;
    extent_set_save(set, count_page, &pages);
    assert_in_range(pages * PAGE_BYTES, 16 * MIB, 36 * MIB); /* a page is as large in memory */
    pages = 0;
    extent_set_remove(set, 1000 * stride, 512);
    extent_set_save(set, count_page, &pages);
    assert_in_range(pages, 1, 2);
    extent_set_free(set);
}

static void a_page_has_a_fixed_format_and_damage_is_refused(void **state)
{
    (void)state;
    uint8_t blob[16] = { 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0 };
    struct extent_set *set = extent_set_new(EXTENT_SET_EXACT);
    assert_int_equal(extent_set_load(set, blob, 15), -EBADMSG);
    assert_int_equal(extent_set_load(set, blob, 16), 0);
    blob[0] = 0x80;
    assert_int_equal(extent_set_load(set, blob, 16), -EBADMSG);
    assert_true(extent_set_covers(set, 4 * GIB, 512) && extent_set_bytes(set) == 512);
    extent_set_free(set);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_set_and_its_saved_pages_agree_with_a_bitmap),
        cmocka_unit_test(a_bounded_set_fills_its_smallest_gaps),
        cmocka_unit_test(a_million_extents_are_small_and_a_save_costs_what_changed),
        cmocka_unit_test(a_page_has_a_fixed_format_and_damage_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
