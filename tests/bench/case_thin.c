#include <fcntl.h>
#include <unistd.h>

#include "tests/bench/cases.h"
#include "tests/bench/rivals.h"

/* The source has one MiB of data in each STRIDE. The destination starts with stale data in the
 * middle of every tenth gap, and under the first extent. */
#define STRIDE (100 * MIB)

static double worst_allocation;

static void make_stale(struct runner *runner)
{
    uint64_t size = image_size(runner->path);

    pattern_create(runner->path, size, 0);
    pattern_write(runner->path, 0, MIB, SEED_STALE);
    for (uint64_t at = STRIDE / 2; at < size; at += 10 * STRIDE)
        pattern_write(runner->path, at, MIB, SEED_STALE);
}

static void verify_thin(struct runner *runner)
{
    uint64_t size = image_size(runner->path);
    int fd = open(runner->path, O_RDONLY | O_CLOEXEC);

    assert_true(fd >= 0);
    for (uint64_t at = 0; at < size; at += STRIDE)
        assert_image_pattern(runner->path, at, MIB, SEED_DATA, at);
    for (off_t data = 0; (data = lseek(fd, data, SEEK_DATA)) >= 0;) {
        uint64_t at = round_down((uint64_t)data, MIB);

        if (at % STRIDE != 0)
            assert_image_pattern(runner->path, at, MIB, 0, 0);
        data = (off_t)(at + MIB);
    }
    close(fd);
}

static void verify_ours(struct runner *runner)
{
    double allocation = (double)image_allocated_bytes(runner->path) / (double)runner->len_bytes;

    verify_thin(runner);
    if (allocation > worst_allocation)
        worst_allocation = allocation;
}

static void make_thin(struct runner *runner, void (*verify)(struct runner *runner))
{
    runner->prepare = make_stale;
    runner->verify = verify;
}

void bench_thin(void)
{
    const struct tgt_disk disk = { .size_bytes = 64 * scaled_size(1), .thin = true };
    struct pair dense = pair_start(round_up(disk.size_bytes, STRIDE) / STRIDE * MIB, false);
    struct pair thin = dense;
    struct race race = { 0 };

    thin.source = tgt_add_disk(thin.source_array, disk);
    thin.destination = tgt_add_disk(thin.destination_array, disk);
    for (uint64_t at = 0; at < disk.size_bytes; at += STRIDE)
        pattern_write(thin.source.path, at, MIB, SEED_DATA);

    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAYS);
    struct runner *ours = add_alias_copy(&race, &thin, xcopyd);
    make_thin(ours, verify_ours);
    make_thin(add_qemu_img(&race, &thin, ""), verify_thin);
    make_thin(add_qemu_img(&race, &thin, "-W -m 4"), verify_thin);
    struct runner *data_alone = add_alias_copy(&race, &dense, xcopyd);
    data_alone->name = "xcopyd, a dense disk with as much data";
    race_run(&race);

    report_at_least("speed against qemu-img's best", time_ratio(race_best(&race, QEMU_IMG), ours),
                    "x", 1);
    report("time against the dense disk", time_ratio(ours, data_alone), "x");
    report_at_most("space in the destination against the source", worst_allocation, "x", 1.05);
    report("peak memory", peak_memory_mib(xcopyd), "MiB");
    xcopyd_stop(xcopyd);
}
