/* Cases in which the benchmark is the host, and sends EXTENDED COPY itself. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/bench/cases.h"
#include "tests/bench/pump.h"
#include "tests/bench/rivals.h"

enum {
    HOST_COUNT = 256,
    /* One share can fit the window, and the first host would be done before another had arrived. */
    SHARES_FOR_EACH = 4,
    INQUIRY_GAP_MS = 5
};

#define SMALL_COPY (4 * KIB)
#define LARGE_SEGMENT (16 * MIB)

struct crowd {
    struct host *hosts[HOST_COUNT + 1]; /* the last only sends INQUIRY */
    unsigned shares_sent[HOST_COUNT];
    double began_s;
    unsigned round;
    double fairness[MAX_ROUNDS], slowest_inquiry_ms[MAX_ROUNDS];
};

static struct host *open_alias_host(const struct xcopyd *xcopyd, const struct pair *pair)
{
    struct host *host = host_open(xcopyd_url(xcopyd, 0));

    host_name_by_alias(host, pair->source.url, pair->destination.url);
    return host;
}

static struct runner *add_runner(struct race *race, const struct pair *pair, const char *name,
                                 void (*run)(struct runner *runner), void *context)
{
    return race_add(race, (struct runner){ .name = name,
                                           .run = run,
                                           .context = context,
                                           .path = pair->destination.path,
                                           .len_bytes = pair->len_bytes });
}

static void run_small_copies(struct runner *runner)
{
    host_copy_in_steps(runner->context, runner->len_bytes, SMALL_COPY);
}

static void run_direct(struct runner *runner)
{
    pump_run(runner->context, runner->len_bytes);
}

void bench_latency(void)
{
    struct pair pair = pair_start(scaled_size(64), false);
    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAYS);
    struct host *host = open_alias_host(xcopyd, &pair);
    struct pump pump = { .sources = { host_open(pair.source.url) },
                         .source_count = 1,
                         .destination = host_open(pair.destination.url),
                         .chunk_bytes = SMALL_COPY,
                         .depth = 1 };
    struct race race = { 0 };

    struct runner *ours = add_runner(&race, &pair, "EXTENDED COPY", run_small_copies, host);
    struct runner *direct = add_runner(&race, &pair, "READ, then WRITE", run_direct, &pump);
    race_run(&race);
    report("time of one copy", median(ours->seconds) * 1e6 * SMALL_COPY / (double)pair.len_bytes,
           "us");
    report_at_most("time against a direct read and write", time_ratio(ours, direct), "x", 1.5);
    report("peak memory", peak_memory_mib(xcopyd), "MiB");
    host_close(pump.sources[0]);
    host_close(pump.destination);
    host_close(host);
    xcopyd_stop(xcopyd);
}

static void run_one_host(struct runner *runner)
{
    for (unsigned i = 0; i < SHARES_FOR_EACH; i++) {
        host_start_copy(runner->context, 0, runner->len_bytes, LARGE_SEGMENT);
        host_finish(runner->context);
    }
}

/* Has each idle host copy its share again. Returns whether any is still at work. */
static bool keep_copying(struct crowd *crowd, uint64_t share)
{
    bool any = false;

    for (size_t i = 0; i < HOST_COUNT; i++) {
        if (!crowd->hosts[i]->busy && crowd->shares_sent[i] < SHARES_FOR_EACH) {
            crowd->shares_sent[i]++;
            host_start_copy(crowd->hosts[i], i * share, share, LARGE_SEGMENT);
        }
        any |= crowd->hosts[i]->busy;
    }
    return any;
}

/* Jain's index of the hosts' speeds: 1 when all are equal, and under 0.1 if served in turn. */
static double fairness(const struct crowd *crowd)
{
    double sum = 0;
    double sum_of_squares = 0;

    for (size_t i = 0; i < HOST_COUNT; i++) {
        double speed = 1 / (crowd->hosts[i]->answered_s - crowd->began_s);

        sum += speed;
        sum_of_squares += speed * speed;
    }
    return sum * sum / (HOST_COUNT * sum_of_squares);
}

static void run_crowd(struct runner *runner)
{
    struct crowd *crowd = runner->context;
    struct host *prober = crowd->hosts[HOST_COUNT];
    double *slowest_ms = &crowd->slowest_inquiry_ms[crowd->round];
    uint64_t share = runner->len_bytes / HOST_COUNT;

    memset(crowd->shares_sent, 0, sizeof(crowd->shares_sent));
    crowd->began_s = now_s();
    keep_copying(crowd, share);
    host_start_inquiry(prober);
    while (keep_copying(crowd, share) || prober->busy) {
        if (now_s() - crowd->began_s > PATIENCE_S)
            fixture_fail("some copies got no answer");
        if (!prober->busy && (now_s() - prober->answered_s) * 1000 >= INQUIRY_GAP_MS)
            host_start_inquiry(prober);
        hosts_turn(crowd->hosts, COUNT_OF(crowd->hosts), INQUIRY_GAP_MS);
        double inquiry_ms = (prober->answered_s - prober->sent_s) * 1000;
        if (inquiry_ms > *slowest_ms)
            *slowest_ms = inquiry_ms;
    }
    crowd->fairness[crowd->round++] = fairness(crowd);
}

void bench_hosts(void)
{
    struct pair pair = pair_start(scaled_size(1), false);
    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAYS);
    struct crowd crowd = { 0 };
    struct race race = { 0 };

    for (size_t i = 0; i < COUNT_OF(crowd.hosts); i++)
        crowd.hosts[i] = open_alias_host(xcopyd, &pair);
    struct runner *one = add_runner(&race, &pair, "one host", run_one_host, crowd.hosts[0]);
    struct runner *all = add_runner(&race, &pair, "256 hosts, a share each", run_crowd, &crowd);
    one->repeats = all->repeats = SHARES_FOR_EACH;
    one->daemon = all->daemon = xcopyd;
    race_run(&race);
    report_at_least("throughput against one copy", time_ratio(one, all), "x", 0.9);
    report_at_least("fairness (Jain's index)", median(crowd.fairness), "", 0.9);
    report_at_most("slowest INQUIRY of a round", median(crowd.slowest_inquiry_ms), "ms", 50);
    report_at_most("peak memory", peak_memory_mib(xcopyd), "MiB", 256);
    for (size_t i = 0; i < COUNT_OF(crowd.hosts); i++)
        host_close(crowd.hosts[i]);
    xcopyd_stop(xcopyd);
}

static void run_large_copies(struct runner *runner)
{
    host_copy_in_steps(runner->context, runner->len_bytes, LARGE_SEGMENT);
}

static struct host *open_designator_host(const char *source_url, const char *destination_url)
{
    struct host *host = host_open(destination_url);

    host_name_by_designator(host, source_url, destination_url);
    return host;
}

/* Both copy managers serve the same two files, which lio.sh has made. */
static void race_lio(const char *lio_url)
{
    const char *source = "/dev/shm/lio0";
    struct pair pair = { .destination.path = "/dev/shm/lio1", .len_bytes = image_size(source) };
    struct race race = { 0 };

    pattern_write(source, 0, pair.len_bytes, SEED_DATA);
    struct xcopyd *xcopyd =
        xcopyd_start("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n", source, pair.destination.path);
    struct host *our_host = open_designator_host(xcopyd_url(xcopyd, 1), xcopyd_url(xcopyd, 2));
    struct host *lio_host =
        open_designator_host(scratch_text("%s/0", lio_url), scratch_text("%s/1", lio_url));
    struct runner *ours = add_runner(&race, &pair, "xcopyd (emulated)", run_large_copies, our_host);
    struct runner *lio = add_runner(&race, &pair, "LIO (emulated)", run_large_copies, lio_host);
    race_run(&race);
    report("speed against LIO, on an emulated processor", time_ratio(lio, ours), "x");
    host_close(our_host);
    host_close(lio_host);
    xcopyd_stop(xcopyd);
}

void bench_lio(void)
{
    const char *lio_url = getenv("XCOPYD_LIO_URL");
    const char *tree = getenv("XCOPYD_SOURCE");

    if (lio_url) {
        race_lio(lio_url);
        return;
    }
    if (!tree)
        fixture_fail("set XCOPYD_SOURCE to the source folder");
    const char *guest = scratch_text("%s/tests/lib/guest", tree);
    execl(guest, guest, scratch_text("%s/tests/bench/lio.sh", tree),
          build_path("tests/bench/bench"),
          scratch_text("%ju", (uintmax_t)min_u64(scaled_size(4), 512 * MIB)),
          scratch_text("%u", settings.rounds), (char *)NULL);
    fixture_fail("cannot run %s", guest);
}
