#include <time.h>

#include "tests/bench/cases.h"
#include "tests/bench/pump.h"
#include "tests/bench/rivals.h"

enum {
    ARRAY_COUNT = PUMP_MAX_SOURCES,
    MANY_SOURCES = 40,
    MEMORY_BUDGET_MIB = 64,
    SEED_MEMBERS = 10
};

#define CONFIG "memory = %dM\n" LOOPBACK_ARRAYS, MEMORY_BUDGET_MIB

/* Sources whose XOR is SEED_DATA. The first holds SEED_MEMBERS, and the last the parity. */
struct parity_set {
    struct tgt_lun sources[MANY_SOURCES];
    size_t count;
    struct pair pair;
};

static void write_parity(const struct parity_set *set)
{
    static uint64_t parity[MIB / sizeof(uint64_t)];
    static uint64_t member[COUNT_OF(parity)];

    for (uint64_t at = 0; at < set->pair.len_bytes; at += MIB) {
        pattern_fill(parity, MIB, SEED_DATA, at);
        for (size_t i = 0; i + 1 < set->count; i++) {
            image_read(set->sources[i].path, at, member, MIB);
            for (size_t word = 0; word < COUNT_OF(parity); word++)
                parity[word] ^= member[word];
        }
        image_write(set->sources[set->count - 1].path, at, parity, MIB);
    }
}

static struct parity_set make_set(struct tgt *const arrays[ARRAY_COUNT + 1], size_t count,
                                  uint64_t len)
{
    struct parity_set set = { .count = count, .pair.len_bytes = len };

    for (uint32_t i = 0; i < count; i++)
        set.sources[i] =
            tgt_add_disk(arrays[i % ARRAY_COUNT],
                         (struct tgt_disk){ .size_bytes = len, .seed = SEED_MEMBERS + i });
    set.pair.destination =
        tgt_add_disk(arrays[ARRAY_COUNT], (struct tgt_disk){ .size_bytes = len });
    write_parity(&set);
    return set;
}

static struct runner *add_rebuild(struct race *race, const struct parity_set *set,
                                  const struct xcopyd *xcopyd)
{
    const char *const *argv = xcopyctl_argv(xcopyd, ARGV("rebuild"));

    for (size_t i = 0; i < set->count; i++)
        argv = argv_join(argv, ARGV("--from", set->sources[i].url));
    return add_command(race, &set->pair, scratch_text("xcopyctl rebuild, %zu sources", set->count),
                       argv_join(argv, ARGV(set->pair.destination.url)));
}

static void run_pump(struct runner *runner)
{
    pump_run(runner->context, runner->len_bytes);
}

static void verify_first_member(struct runner *runner)
{
    assert_image_pattern(runner->path, 0, runner->len_bytes, SEED_MEMBERS, 0);
}

static void add_pump(struct race *race, const struct parity_set *set, const struct pump *sessions,
                     uint32_t chunk_bytes, unsigned depth)
{
    struct pump *pump = scratch_alloc(sizeof(*pump));

    *pump = *sessions;
    pump->chunk_bytes = chunk_bytes;
    pump->depth = depth;
    race_add(race, (struct runner){
                       .name = scratch_text("bare loop without XOR, %u KiB x %u",
                                            chunk_bytes / 1024, depth),
                       .family = BARE_LOOP,
                       .run = run_pump,
                       .context = pump,
                       .path = set->pair.destination.path,
                       .len_bytes = set->pair.len_bytes,
                       .verify = verify_first_member,
                   });
}

static struct xcopyd *start_with_timer(const char *counter)
{
    struct xcopyd *xcopyd = xcopyd_new();

    pattern_create(counter, sizeof(uint64_t), 0);
    xcopyd_configure(xcopyd, CONFIG);
    xcopyd_launch(xcopyd,
                  ARGV("env", "ASAN_OPTIONS=verify_asan_link_order=0",
                       scratch_text("LD_PRELOAD=%s", build_path("tests/bench/xor_timer.so")),
                       scratch_text("XCOPYD_XOR_COUNTER=%s", counter), build_path("daemon/xcopyd"),
                       "--config", xcopyd->config_path));
    return xcopyd;
}

static double xor_percent(const struct xcopyd *xcopyd, const char *counter)
{
    uint64_t xor_ns;
    clockid_t clock;
    struct timespec used;

    image_read(counter, 0, &xor_ns, sizeof(xor_ns));
    if (xor_ns == 0)
        fixture_fail("the daemon never called xor_gen(), so its XOR was not timed");
    if (clock_getcpuclockid(xcopyd->child->pid, &clock) != 0 || clock_gettime(clock, &used) != 0)
        fixture_fail("cannot read the daemon's processor time");
    return 100 * (double)xor_ns / ((double)used.tv_sec * 1e9 + (double)used.tv_nsec);
}

static void race_bare_loop(const struct parity_set *set)
{
    const char *counter = scratch_path("xor-ns");
    struct xcopyd *xcopyd = start_with_timer(counter);
    struct pump sessions = { .source_count = set->count,
                             .destination = host_open(set->pair.destination.url) };
    struct race race = { 0 };

    for (size_t i = 0; i < set->count; i++)
        sessions.sources[i] = host_open(set->sources[i].url);
    struct runner *ours = add_rebuild(&race, set, xcopyd);
    add_pump(&race, set, &sessions, MIB, 2);
    add_pump(&race, set, &sessions, 256 * KIB, 4);
    race_run(&race);
    report_at_least("speed against the best bare loop",
                    time_ratio(race_best(&race, BARE_LOOP), ours), "x", 0.9);
    report_at_most("XOR's share of the daemon's processor time", xor_percent(xcopyd, counter), "%",
                   10);
    report_at_most("peak memory", peak_memory_mib(xcopyd), "MiB", MEMORY_BUDGET_MIB);
    for (size_t i = 0; i < set->count; i++)
        host_close(sessions.sources[i]);
    host_close(sessions.destination);
    xcopyd_stop(xcopyd);
}

/* The budget is for buffers, so the daemon's size at rest is left out. */
static void measure_memory(const struct parity_set *set)
{
    struct xcopyd *xcopyd = xcopyd_start(CONFIG);
    double at_rest_mib = peak_memory_mib(xcopyd);
    struct race race = { 0 };

    add_rebuild(&race, set, xcopyd);
    race_run(&race);
    report_at_most("memory that it took", peak_memory_mib(xcopyd) - at_rest_mib, "MiB",
                   MEMORY_BUDGET_MIB);
    xcopyd_stop(xcopyd);
}

void bench_rebuild(void)
{
    struct tgt *arrays[ARRAY_COUNT + 1];

    for (size_t i = 0; i < COUNT_OF(arrays); i++)
        arrays[i] = tgt_start(NULL);
    struct parity_set set = make_set(arrays, ARRAY_COUNT, scaled_size(3));
    race_bare_loop(&set);
    set = make_set(arrays, MANY_SOURCES, scaled_size(MANY_SOURCES));
    measure_memory(&set);
}
