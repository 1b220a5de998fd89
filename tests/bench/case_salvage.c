/* xcopyctl and ddrescue read one failing file, which nbdfuse serves, into a sparse one. The time is
 * that until the space taken by the latter shows 99% of the good data. */
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/bench/cases.h"
#include "tests/bench/rivals.h"

#define BAD_AREAS_PER_GIB 100
#define BAD_BYTES (4 * KIB) /* as in disk_faults.c */
#define POLL_US 2000
#define STATUS_UNREADABLE 3

static uint64_t areas, stride;
static const char *map_path;
static struct child *rescuer;

static void start_afresh(struct runner *runner)
{
    pattern_create(runner->path, runner->len_bytes, 0);
    unlink(map_path);
}

static void rescue_most(struct runner *runner)
{
    uint64_t wanted_bytes = (runner->len_bytes - areas * BAD_BYTES) / 100 * 99;

    rescuer = child_start(runner->context);
    for (bool running = true; image_allocated_bytes(runner->path) < wanted_bytes; usleep(POLL_US)) {
        if (!running)
            fixture_fail("%s ended early: %s", runner->name, child_wait(rescuer).err);
        running = child_running(rescuer);
    }
}

static void verify_all(struct runner *runner)
{
    while (child_running(rescuer)) /* narrowing down may outlast the patience of child_wait() */
        usleep(POLL_US);
    assert_int_equal(child_wait(rescuer).status, STATUS_UNREADABLE);
    for (uint64_t at = 0; at < runner->len_bytes; at += stride) {
        uint64_t bad = at + stride / 2, after = bad + BAD_BYTES;

        assert_image_pattern(runner->path, at, stride / 2, SEED_DATA, at);
        assert_image_pattern(runner->path, bad, BAD_BYTES, 0, 0);
        assert_image_pattern(runner->path, after, stride / 2 - BAD_BYTES, SEED_DATA, after);
    }
}

/* The rest of its work, sector by sector, would take longer than all the rounds. */
static void stop_ddrescue(struct runner *runner)
{
    child_kill(rescuer);
    assert_image_pattern(runner->path, 0, stride / 4, SEED_DATA, 0);
}

static struct child *serve_failing(const char *image, const char *path)
{
    struct child *child =
        child_start(ARGV("nbdfuse", "--readonly", "-o", "auto_unmount", path, "--command", "env",
                         scratch_text("LD_PRELOAD=%s", build_path("tests/bench/disk_faults.so")),
                         scratch_text("XCOPYD_BAD_STRIDE=%" PRIu64, stride), "nbdkit", "--single",
                         "--exit-with-parent", "--log=null", "file", image));

    for (double began_s = now_s(); access(path, F_OK) < 0;)
        child_await(child, began_s, "mount");
    return child;
}

void bench_salvage(void)
{
    areas = max_u64(BAD_AREAS_PER_GIB * scaled_size(1) / GIB, 1);
    stride = round_down(scaled_size(1) / areas, 2 * BAD_BYTES);
    map_path = scratch_path("map");
    const struct pair pair = { .destination.path = scratch_path("rescued"),
                               .len_bytes = areas * stride };
    const char *from = scratch_text("%s/disk", scratch_subdir("failing")),
               *to = pair.destination.path;
    struct child *server = serve_failing(new_image(pair.len_bytes, SEED_DATA), from);
    struct race race = { 0 };
    struct runner *ours = add_command(
        &race, &pair, "xcopyctl copy --salvage",
        xcopyctl_argv(NULL, ARGV("copy", "--standalone", "--salvage", map_path, from, to)));
    struct runner *ddrescue =
        add_command(&race, &pair, "ddrescue", ARGV("ddrescue", "--quiet", from, to, map_path));

    ours->prepare = ddrescue->prepare = start_afresh;
    ours->run = ddrescue->run = rescue_most;
    ours->verify = verify_all;
    ddrescue->verify = stop_ddrescue;
    race_run(&race);
    report("bad areas, around which all was rescued", (double)areas, "");
    report_at_most("time to 99% against ddrescue", time_ratio(ours, ddrescue), "x", 1);
    child_signal(server, SIGTERM);
    child_wait(server);
}
