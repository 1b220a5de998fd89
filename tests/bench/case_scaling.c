/* Each quantity is tried once and tenfold, on a daemon of its own so that the peaks are apart. */
#include "tests/bench/cases.h"
#include "tests/bench/host.h"
#include "tests/bench/rivals.h"

enum {
    TENFOLD = 10,
    FEW_SEGMENTS = 100,
    LIST_REPEATS = 10,
    FEW_LUNS = 25
};

#define SMALL_COPY (4 * KIB)
/* "Linear" and "flat", with room for noise. */
#define LINEAR_TIME 11.0
#define FLAT_MEMORY 1.25

struct trial {
    const struct pair *pair;
    unsigned factor;
    struct xcopyd *xcopyd;
    struct host *host; /* or NULL */
};

static void connect_trial(struct trial *trial)
{
    trial->xcopyd = xcopyd_start(LOOPBACK_ARRAYS);
    trial->host = host_open(xcopyd_url(trial->xcopyd, 0));
    host_name_by_alias(trial->host, trial->pair->source.url, trial->pair->destination.url);
}

static void run_one_list(struct runner *runner)
{
    struct trial *trial = runner->context;

    host_start_copy(trial->host, 0, runner->len_bytes, 16 * MIB);
    host_finish(trial->host);
}

static struct runner more_bytes(struct trial *trial)
{
    uint64_t len = scaled_size(TENFOLD) * trial->factor;

    connect_trial(trial);
    return (struct runner){ .name = scratch_text("a copy of %ju MiB", (uintmax_t)(len / MIB)),
                            .run = run_one_list,
                            .len_bytes = len };
}

static void run_small_segments(struct runner *runner)
{
    struct trial *trial = runner->context;

    for (unsigned i = 0; i < LIST_REPEATS; i++) {
        host_start_copy(trial->host, 0, runner->len_bytes, SMALL_COPY);
        host_finish(trial->host);
    }
}

static struct runner more_segments(struct trial *trial)
{
    unsigned count = FEW_SEGMENTS * trial->factor;

    connect_trial(trial);
    return (struct runner){ .name = scratch_text("%d lists of %u segments", LIST_REPEATS, count),
                            .run = run_small_segments,
                            .len_bytes = count * SMALL_COPY };
}

static void run_start_and_copy(struct runner *runner)
{
    struct trial *trial = runner->context;
    unsigned last = FEW_LUNS * trial->factor;

    xcopyd_restart(trial->xcopyd);
    struct host *host = host_open(xcopyd_url(trial->xcopyd, last));
    host_name_by_designator(host, xcopyd_url(trial->xcopyd, last - 1),
                            xcopyd_url(trial->xcopyd, last));
    host_copy_in_steps(host, runner->len_bytes, runner->len_bytes);
    host_close(host);
}

static struct runner more_luns(struct trial *trial)
{
    unsigned count = FEW_LUNS * trial->factor;
    const char *config = "";

    for (unsigned lun = 1; lun < count - 1; lun++)
        config = scratch_text("%s[lun %u]\ndevice = @DIR@/%u.img\nsize = 1M\n", config, lun, lun);
    trial->xcopyd =
        xcopyd_start("%s[lun %u]\ndevice = %s\n[lun %u]\ndevice = %s\n", config, count - 1,
                     trial->pair->source.url, count, trial->pair->destination.url);
    return (struct runner){ .name = scratch_text("a restart and a copy, with %u LUNs", count),
                            .run = run_start_and_copy,
                            .len_bytes = MIB };
}

static void run_copies_and_list(struct runner *runner)
{
    struct trial *trial = runner->context;

    host_copy_in_steps(trial->host, runner->len_bytes, SMALL_COPY);
    XCOPYCTL_OK(trial->xcopyd, "jobs");
}

static struct runner more_history(struct trial *trial)
{
    uint64_t count = max_u64(scaled_size(2) / MIB, 10) * trial->factor;

    connect_trial(trial);
    return (struct runner){ .name = scratch_text("%ju more copies, then xcopyctl jobs",
                                                 (uintmax_t)count),
                            .run = run_copies_and_list,
                            .len_bytes = count * SMALL_COPY };
}

static void race_tenfold(const struct pair *pair, const char *quantity,
                         struct runner (*set_up)(struct trial *trial))
{
    struct trial trials[] = { { pair, .factor = 1 }, { pair, .factor = TENFOLD } };
    struct race race = { 0 };

    for (size_t i = 0; i < COUNT_OF(trials); i++) {
        struct runner *runner = race_add(&race, set_up(&trials[i]));

        runner->context = &trials[i];
        runner->path = pair->destination.path;
    }
    race_run(&race);
    report_at_most(scratch_text("time for ten times the %s", quantity),
                   time_ratio(&race.runners[1], &race.runners[0]), "x", LINEAR_TIME);
    double peak_mib = peak_memory_mib(trials[1].xcopyd);
    report_at_most(scratch_text("peak memory for it (%.1f MiB)", peak_mib),
                   peak_mib / peak_memory_mib(trials[0].xcopyd), "x", FLAT_MEMORY);
    for (size_t i = 0; i < COUNT_OF(trials); i++) {
        if (trials[i].host)
            host_close(trials[i].host);
        xcopyd_stop(trials[i].xcopyd);
    }
}

void bench_scaling(void)
{
    struct pair pair = pair_start(TENFOLD * scaled_size(TENFOLD), false);

    race_tenfold(&pair, "size", more_bytes);
    race_tenfold(&pair, "segments", more_segments);
    race_tenfold(&pair, "LUNs", more_luns);
    race_tenfold(&pair, "history", more_history);
}
