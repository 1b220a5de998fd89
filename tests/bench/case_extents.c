/* The extent set alone, in this process. */
#include <sys/resource.h>

#include "copyengine/extents/extent_set.h"
#include "tests/bench/cases.h"
#include "tests/bench/race.h"
#include "tests/lib/fakes/dice.h"

#define DISK_BYTES (64 * KIB * GIB)
#define EXTENTS_PER_MIB_OF_SIZE 1024
#define EXTENT_BYTES (4 * KIB)
#define CHANGES 100

static struct dice dice = { 1 };

static double own_peak_mib(void)
{
    struct rusage usage;

    getrusage(RUSAGE_SELF, &usage);
    return (double)usage.ru_maxrss / KIB;
}

static void scatter(struct extent_set *set, size_t more)
{
    for (size_t count = extent_set_count(set) + more; extent_set_count(set) < count;) {
        uint64_t at = round_down(dice_up_to(&dice, DISK_BYTES - 1), EXTENT_BYTES);

        assert_int_equal(extent_set_add(set, at, EXTENT_BYTES), 0);
    }
}

static void count_page(void *context, const struct extent_page *page)
{
    *(uint64_t *)context += page->blob_bytes;
}

static double saved_kib(struct extent_set *set)
{
    uint64_t bytes = 0;

    extent_set_save(set, count_page, &bytes);
    return (double)bytes / KIB;
}

void bench_extents(void)
{
    size_t count = scaled_size(1) / MIB * EXTENTS_PER_MIB_OF_SIZE;
    struct extent_set *set = extent_set_new(EXTENT_SET_EXACT);
    double before_mib = own_peak_mib(), began_s = now_s();

    assert_non_null(set);
    scatter(set, count);
    report("time to add an extent", (now_s() - began_s) * 1e6 / (double)count, "us");
    report("extents", (double)count / 1e6, "million");
    report_at_most("memory", own_peak_mib() - before_mib, "MiB", 64);
    report("the first checkpoint", saved_kib(set) / KIB, "MiB");
    scatter(set, CHANGES);
    report_at_most("a later one, for each scattered change", saved_kib(set) / CHANGES, "KiB", 8);
    extent_set_free(set);
}
