#include <string.h>

#include "tests/bench/cases.h"
#include "tests/bench/pump.h"
#include "tests/bench/rivals.h"

enum {
    BY_TGT,
    BY_FILE_LUN,
    BY_REMOTE_LUN,
    ROUTE_COUNT
};

static const char *const route_names[ROUTE_COUNT] = { "tgt", "file LUN", "remote LUN" };

static const struct load {
    const char *name;
    uint32_t chunk_bytes;
    unsigned depth;
    unsigned size_divisor;
    bool scattered, writes;
} loads[] = {
    { "4 KiB random reads", 4 * KIB, 32, 16, .scattered = true },
    { "4 KiB random writes", 4 * KIB, 32, 16, .scattered = true, .writes = true },
    { "1 MiB sequential reads", MIB, 4, 2, .writes = false },
    { "1 MiB sequential writes", MIB, 4, 2, .writes = true },
};

static void run_load(struct runner *runner)
{
    pump_run(runner->context, runner->len_bytes);
}

static void clear_image(struct runner *runner)
{
    const struct pump *pump = runner->context;

    memset(pump->image, 0, runner->len_bytes);
}

static void verify_image(struct runner *runner)
{
    const struct pump *pump = runner->context;

    assert_pattern(pump->image, runner->len_bytes, SEED_DATA, 0);
}

static void race_load(const struct load *load, struct host *const hosts[ROUTE_COUNT],
                      const char *path, uint8_t *image)
{
    uint64_t len = scaled_size(load->size_divisor);
    struct pump pumps[ROUTE_COUNT];
    struct race race = { 0 };

    pattern_fill(image, len, SEED_DATA, 0);
    for (size_t i = 0; i < ROUTE_COUNT; i++) {
        pumps[i] = (struct pump){ .sources = { hosts[i] },
                                  .source_count = load->writes ? 0 : 1,
                                  .destination = load->writes ? hosts[i] : NULL,
                                  .chunk_bytes = load->chunk_bytes,
                                  .depth = load->depth,
                                  .scattered = load->scattered,
                                  .image = image };
        race_add(&race, (struct runner){ .name = scratch_text("%s, %s", load->name, route_names[i]),
                                         .run = run_load,
                                         .context = &pumps[i],
                                         .path = path,
                                         .len_bytes = len,
                                         .prepare = load->writes ? NULL : clear_image,
                                         .verify = load->writes ? NULL : verify_image });
    }
    race_run(&race);
    const struct runner *by = race.runners;
    report_at_least("speed of a file LUN against tgt", time_ratio(&by[BY_TGT], &by[BY_FILE_LUN]),
                    "x", 1);
    report("speed through a remote LUN against direct", time_ratio(&by[BY_TGT], &by[BY_REMOTE_LUN]),
           "x");
}

void bench_luns(void)
{
    uint64_t len = scaled_size(2);
    struct tgt_lun disk =
        tgt_add_disk(tgt_start(NULL), (struct tgt_disk){ .size_bytes = len, .seed = SEED_DATA });
    struct xcopyd *of_file = xcopyd_start("[lun 1]\ndevice = %s\n", disk.path);
    struct xcopyd *of_remote = xcopyd_start("[lun 1]\ndevice = %s\n", disk.url);
    struct host *const hosts[ROUTE_COUNT] = {
        [BY_TGT] = host_open(disk.url),
        [BY_FILE_LUN] = host_open(xcopyd_url(of_file, 1)),
        [BY_REMOTE_LUN] = host_open(xcopyd_url(of_remote, 1)),
    };
    uint8_t *image = scratch_alloc(len);

    for (size_t i = 0; i < COUNT_OF(loads); i++)
        race_load(&loads[i], hosts, disk.path, image);
    report("peak memory, file LUN", peak_memory_mib(of_file), "MiB");
    report("peak memory, remote LUN", peak_memory_mib(of_remote), "MiB");
    for (size_t i = 0; i < ROUTE_COUNT; i++)
        host_close(hosts[i]);
    xcopyd_stop(of_file);
    xcopyd_stop(of_remote);
}
