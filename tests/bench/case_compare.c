/* Comparing two disks, and copying what differs. */
#include <inttypes.h>
#include <jansson.h>
#include <stdlib.h>

#include "tests/bench/cases.h"
#include "tests/bench/rivals.h"

/* One run of changed bytes in each hundred, on no round address. */
#define CHANGE_BYTES (64 * KIB)
#define CHANGE_STRIDE (100 * CHANGE_BYTES)
#define FIRST_CHANGE (12 * KIB)

static uint64_t changed_bytes, most_written_bytes;

static void make_equal(struct runner *runner)
{
    pattern_write(runner->path, 0, runner->len_bytes, SEED_DATA);
}

static void make_changes(struct runner *runner)
{
    make_equal(runner);
    changed_bytes = 0;
    for (uint64_t at = FIRST_CHANGE; at + CHANGE_BYTES <= runner->len_bytes; at += CHANGE_STRIDE) {
        pattern_write(runner->path, at, CHANGE_BYTES, SEED_STALE);
        changed_bytes += CHANGE_BYTES;
    }
}

static void run_changes(struct runner *runner)
{
    json_t *result = json_loads(child_run_ok(runner->context), 0, NULL);
    const json_t *written = json_object_get(result, "bytes_written");

    assert_true(json_is_integer(written));
    most_written_bytes = max_u64(most_written_bytes, (uint64_t)json_integer_value(written));
    json_decref(result);
}

/* Both tools exit with 0 only if they find the disks equal. */
static struct runner *add_compare(struct race *race, const struct pair *pair,
                                  const struct xcopyd *xcopyd)
{
    struct runner *runner = add_command(
        race, pair, "xcopyctl compare",
        xcopyctl_argv(xcopyd, ARGV("compare", pair->source.url, pair->destination.url)));

    runner->prepare = make_equal;
    return runner;
}

static struct runner *add_changes(struct race *race, const struct pair *pair,
                                  const struct xcopyd *xcopyd)
{
    struct runner *runner =
        add_command(race, pair, "xcopyctl copy --changes",
                    xcopyctl_argv(xcopyd, ARGV("copy", "--changes", "--json", pair->source.url,
                                               pair->destination.url)));

    runner->prepare = make_changes;
    runner->run = run_changes;
    return runner;
}

void bench_compare(void)
{
    struct pair pair = pair_start(scaled_size(1), false);
    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAYS);
    struct race race = { 0 };
    struct runner *ours = add_compare(&race, &pair, xcopyd);
    struct runner *qemu_img = add_command(&race, &pair, "qemu-img compare",
                                          ARGV("qemu-img", "compare", "-f", "raw", "-F", "raw",
                                               pair.source.url, pair.destination.url));

    qemu_img->prepare = make_equal;
    race_run(&race);
    report_at_least("speed against qemu-img compare", time_ratio(qemu_img, ours), "x", 1.3);
    xcopyd_stop(xcopyd);
}

void bench_changes(void)
{
    struct pair pair = pair_start(scaled_size(1), false);
    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAYS);
    struct race race = { 0 };
    struct runner *changes = add_changes(&race, &pair, xcopyd);
    struct runner *compare = add_compare(&race, &pair, xcopyd);

    race_run(&race);
    report_at_most("time against compare", time_ratio(changes, compare), "x", 1.1);
    report_at_most("bytes written against those that differ",
                   (double)most_written_bytes / (double)changed_bytes, "x", 1.1);
    xcopyd_stop(xcopyd);
}

/* The read speed is that at which a comparison gets through each of the two disks. */
void bench_slow_writes(void)
{
    struct pair pair = pair_start(scaled_size(2), false);
    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAYS);
    struct race reading = { 0 }, race = { 0 };
    struct runner *compare = add_compare(&reading, &pair, xcopyd);

    race_run(&reading);
    uint64_t write_rate = (uint64_t)((double)pair.len_bytes / median(compare->seconds) / 10);
    setenv("XCOPYD_WRITE_RATE", scratch_text("%" PRIu64, write_rate), 1);
    setenv("LD_PRELOAD", build_path("tests/bench/disk_faults.so"), 1);
    pair.destination_array = tgt_start(NULL);
    unsetenv("LD_PRELOAD");
    pair.destination =
        tgt_add_disk(pair.destination_array, (struct tgt_disk){ .path = pair.destination.path });

    struct runner *changes = add_changes(&race, &pair, xcopyd);
    struct runner *full =
        add_command(&race, &pair, "xcopyctl copy",
                    xcopyctl_argv(xcopyd, ARGV("copy", pair.source.url, pair.destination.url)));
    race_run(&race);
    report("the limit on writes", (double)write_rate / MIB, "MiB/s");
    report_at_least("speed against a full copy", time_ratio(full, changes), "x", 5);
    xcopyd_stop(xcopyd);
}
