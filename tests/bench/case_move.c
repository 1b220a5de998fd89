#include <jansson.h>
#include <libnbd.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "tests/bench/cases.h"
#include "tests/bench/load.h"
#include "tests/bench/rivals.h"
#include "transports/support/text.h"

#define LOAD_DEPTH 8

/* A daemon that exports the source of a pair as LUN 1, and a host of it. */
struct rig {
    struct pair pair;
    struct xcopyd *xcopyd;
    struct load load;
    const char *job;
};

struct qemu {
    const struct pair *pair;
    struct child *child;
    int monitor;
    char heard[8192];
    struct load load;
};

static void rig_start(struct rig *rig, uint64_t len)
{
    *rig = (struct rig){ .pair = pair_start(len, false) };
    rig->xcopyd = xcopyd_start(LOOPBACK_ARRAYS "[lun 1]\ndevice = %s\n", rig->pair.source.url);
    rig->load = (struct load){ .host = host_open(xcopyd_url(rig->xcopyd, 1)),
                               .len_bytes = len,
                               .depth = 1 };
}

static void rig_stop(struct rig *rig)
{
    if (rig->load.host)
        host_close(rig->load.host);
    load_done(&rig->load);
    xcopyd_stop(rig->xcopyd);
}

static json_int_t number_in(const char *text, const char *key)
{
    json_t *json = json_loads(text, 0, NULL);
    json_int_t number = json_integer_value(json_object_get(json, key));

    json_decref(json);
    return number;
}

static void move(struct rig *rig, bool under_load)
{
    const char *const *argv =
        xcopyctl_argv(rig->xcopyd, ARGV("move", "--json", "lun:1", rig->pair.destination.url));

    rig->job = scratch_text(
        "%lld", number_in(under_load ? load_during(&rig->load, argv) : child_run_ok(argv), "id"));
}

static void assert_pair_equal(const struct pair *pair)
{
    assert_images_equal(pair->source.path, 0, pair->destination.path, 0, pair->len_bytes);
}

static void end_move(const struct rig *rig)
{
    assert_pair_equal(&rig->pair);
    XCOPYCTL_OK(rig->xcopyd, "cancel", rig->job);
}

static void run_idle(struct runner *runner)
{
    move(runner->context, false);
}

static void run_loaded(struct runner *runner)
{
    move(runner->context, true);
}

static void verify_move(struct runner *runner)
{
    end_move(runner->context);
}

static void add_move(struct race *race, struct rig *rig, const char *name,
                     void (*run)(struct runner *runner))
{
    race_add(race, (struct runner){ .name = name,
                                    .run = run,
                                    .context = rig,
                                    .path = rig->pair.destination.path,
                                    .len_bytes = rig->pair.len_bytes,
                                    .verify = verify_move });
}

static const char *qemu_disk(const char *node, const struct tgt *array)
{
    return scratch_text("driver=iscsi,node-name=%s,transport=tcp,portal=%s,target=%s,lun=1", node,
                        array->portal, array->name);
}

static void tell_qemu(const struct qemu *qemu, const char *command)
{
    if (write(qemu->monitor, command, strlen(command)) != (ssize_t)strlen(command))
        fixture_fail("cannot talk to qemu-storage-daemon");
}

static void start_qemu(struct runner *runner)
{
    struct qemu *qemu = runner->context;
    const char *dir = scratch_subdir("qemu"), *nbd_path = scratch_text("%s/nbd", dir);
    struct sockaddr_un address = { .sun_family = AF_UNIX };

    pattern_write(runner->path, 0, runner->len_bytes, SEED_STALE);
    text_format(address.sun_path, sizeof(address.sun_path), "%s/qmp", dir);
    qemu->child = child_start(
        ARGV("qemu-storage-daemon", "--blockdev", qemu_disk("old", qemu->pair->source_array),
             "--blockdev", qemu_disk("new", qemu->pair->destination_array), "--nbd-server",
             scratch_text("addr.type=unix,addr.path=%s", nbd_path), "--export",
             "type=nbd,id=lun,node-name=old,name=,writable=on", "--chardev",
             scratch_text("socket,id=qmp,path=%s,server=on,wait=off", address.sun_path),
             "--monitor", "chardev=qmp"));
    qemu->monitor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    for (double began_s = now_s(); connect(qemu->monitor, (void *)&address, sizeof(address)) < 0;)
        child_await(qemu->child, began_s, "its monitor");
    qemu->heard[0] = '\0';
    tell_qemu(qemu, "{\"execute\": \"qmp_capabilities\"}\n");
    qemu->load.nbd = nbd_create();
    if (nbd_connect_unix(qemu->load.nbd, nbd_path) < 0)
        fixture_fail("%s", nbd_get_error());
}

static bool qemu_is_ready(void *context)
{
    struct qemu *qemu = context;
    size_t len = strlen(qemu->heard);
    ssize_t got =
        recv(qemu->monitor, qemu->heard + len, sizeof(qemu->heard) - len - 1, MSG_DONTWAIT);

    qemu->heard[len + (got > 0 ? (size_t)got : 0)] = '\0';
    assert_lacks(qemu->heard, "\"error\"");
    return strstr(qemu->heard, "BLOCK_JOB_READY") != NULL;
}

static void run_qemu(struct runner *runner)
{
    struct qemu *qemu = runner->context;

    tell_qemu(qemu, "{\"execute\": \"blockdev-mirror\", \"arguments\": {\"job-id\": \"move\", "
                    "\"device\": \"old\", \"target\": \"new\", \"sync\": \"full\", "
                    "\"copy-mode\": \"write-blocking\"}}\n");
    load_until(&qemu->load, qemu_is_ready, qemu);
}

static void stop_qemu(struct runner *runner)
{
    struct qemu *qemu = runner->context;

    /* It may still be copying what was written during its first pass. */
    WAIT_UNTIL(child_run(ARGV("cmp", "-s", qemu->pair->source.path, runner->path)).status == 0);
    nbd_close(qemu->load.nbd);
    close(qemu->monitor);
    child_kill(qemu->child);
}

void bench_move(void)
{
    struct rig rig;
    struct race idle = { 0 }, loaded = { 0 };

    rig_start(&rig, settings.size_bytes);
    add_command(&idle, &rig.pair, "copy",
                xcopyctl_argv(rig.xcopyd, ARGV("copy", "lun:1", rig.pair.destination.url)));
    add_move(&idle, &rig, "move, idle", run_idle);
    race_run(&idle);
    report_at_most("time to ready against a plain copy",
                   time_ratio(&idle.runners[1], &idle.runners[0]), "x", 1.1);

    struct qemu qemu = { &rig.pair,
                         .load = { .len_bytes = rig.pair.len_bytes, .depth = LOAD_DEPTH } };

    rig.load.depth = LOAD_DEPTH;
    add_move(&loaded, &rig, "move, under 8 random writes at a time", run_loaded);
    race_add(&loaded, (struct runner){ .name = "qemu-storage-daemon, likewise, by NBD",
                                       .run = run_qemu,
                                       .context = &qemu,
                                       .path = rig.pair.destination.path,
                                       .len_bytes = rig.pair.len_bytes,
                                       .prepare = start_qemu,
                                       .verify = stop_qemu });
    race_run(&loaded);
    report_at_least("speed to ready against its write-blocking mirror",
                    time_ratio(&loaded.runners[1], &loaded.runners[0]), "x", 1.2);
    for (size_t i = 0; i < 2; i++)
        report(i ? "its host's writes, in the last round" : "our host's writes, in the last round",
               (double)load_requests(i ? &qemu.load : &rig.load) / 1000 /
                   loaded.runners[i].seconds[settings.rounds - 1],
               "k/s");
    load_done(&qemu.load);
    rig_stop(&rig);
}

/* In proportion to the size, so that a tiny run is quick. */
static double median_latency(struct load *load, bool reads)
{
    load->reads = reads;
    load_for(load, (double)load->len_bytes / GIB);
    load->reads = false;
    return load_seconds(load, 0.5);
}

void bench_mirror(void)
{
    double writes[MAX_ROUNDS], reads[MAX_ROUNDS], tail[MAX_ROUNDS], after[MAX_ROUNDS];
    double deep_tail[MAX_ROUNDS], longest_s = 0;
    struct rig rig;
    struct load *load = &rig.load;

    rig_start(&rig, settings.size_bytes);
    for (unsigned round = 0; round < settings.rounds; round++) {
        pattern_write(rig.pair.destination.path, 0, rig.pair.len_bytes, SEED_STALE);
        double plain_read_s = median_latency(load, true), plain_s = median_latency(load, false);
        double plain_tail_s = load_seconds(load, 0.99);

        move(&rig, true);
        tail[round] = load_seconds(load, 0.99) / plain_tail_s;
        writes[round] = median_latency(load, false) / plain_s;
        reads[round] = median_latency(load, true) / plain_read_s;
        for (size_t i = 0; i < 2; i++) {
            load_during(load, xcopyctl_argv(rig.xcopyd, ARGV(i ? "revert" : "cutover", rig.job)));
            if (load_seconds(load, 1) > longest_s)
                longest_s = load_seconds(load, 1);
        }
        end_move(&rig);
        after[round] = median_latency(load, false) / plain_s;

        load->depth = LOAD_DEPTH;
        median_latency(load, false);
        plain_tail_s = load_seconds(load, 0.99);
        move(&rig, true);
        deep_tail[round] = load_seconds(load, 0.99) / plain_tail_s;
        end_move(&rig);
        load->depth = 1;
    }
    report_at_most("99th percentile during the bulk copy", median(tail), "x", 3);
    report_at_most("the same with 8 writes at a time", median(deep_tail), "x", 3);
    report_at_most("median write when ready", median(writes), "x", 1.5);
    report_at_most("median read when ready", median(reads), "x", 1.1);
    report_at_most("longest wait at any cutover or revert", 1000 * longest_s, "ms", 50);
    report_at_most("median write after a move, against before", median(after), "x", 1.1);
    rig_stop(&rig);
}

static double catch_up(uint64_t len)
{
    double seconds[MAX_ROUNDS], mib[MAX_ROUNDS];
    struct rig rig;

    rig_start(&rig, len);
    move(&rig, false);
    rig.load.len_bytes = MIB;
    for (unsigned round = 0; round < settings.rounds; round++) {
        load_for(&rig.load, 0.05);
        xcopyd_kill(rig.xcopyd);
        host_close(rig.load.host);
        double began_s = now_s();
        xcopyd_restart(rig.xcopyd);
        const char *job = XCOPYCTL_OK(rig.xcopyd, "wait", "--ready", "--json", rig.job);
        seconds[round] = now_s() - began_s;
        mib[round] = (double)number_in(job, "bytes_written") / MIB;
        assert_pair_equal(&rig.pair);
        rig.load.host = host_open(xcopyd_url(rig.xcopyd, 1));
    }
    report(scratch_text("%s: from start-up to ready", text_size(len).text), median(seconds), "s");
    report(scratch_text("%s: copied after the first crash", text_size(len).text), mib[0], "MiB");
    rig_stop(&rig);
    return median(seconds);
}

void bench_catch_up(void)
{
    double small_s = catch_up(scaled_size(10));

    report_at_most("time at ten times the size", catch_up(settings.size_bytes) / small_s, "x", 2);
}
