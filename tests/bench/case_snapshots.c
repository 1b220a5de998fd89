#include <string.h>
#include <unistd.h>

#include "tests/bench/cases.h"
#include "tests/bench/pump.h"
#include "tests/bench/rivals.h"

#define HUGE_BYTES (UINT64_C(64) << 40)
#define RECORDS 8
/* At the default size, that fills each record to its bound. */
#define EXTENTS_PER_GIB 100000
#define RECORD_DEPTH 128
#define RANGES_IN_UNMAP 128

/* The backups of one LUN. */
struct backups {
    struct xcopyd *xcopyd;
    struct host *host;
    const char *disk, *path;
    uint64_t len_bytes, changed_mib;
    uint32_t round;
};

static void write_at(struct host *host, uint64_t at, uint8_t *data, uint32_t len)
{
    struct scsi_task *task = iscsi_write16_sync(host->iscsi, host->lun, at / BLOCK_LEN, data, len,
                                                BLOCK_LEN, 0, 0, 0, 0, 0);

    require_good(host->iscsi, task ? task->status : -1, task);
    scsi_free_scsi_task(task);
}

static void run_backup(struct runner *runner)
{
    const struct backups *backups = runner->context;

    XCOPYCTL_OK(backups->xcopyd, "backup", "lun:1", backups->path);
}

static void remove_backup(struct runner *runner)
{
    unlink(((const struct backups *)runner->context)->path);
}

static void change_runs(struct runner *runner)
{
    static uint8_t data[MIB];
    struct backups *backups = runner->context;

    run_backup(runner);
    pattern_fill(data, MIB, 100 + backups->round++, 0);
    for (uint64_t i = 0; i < backups->changed_mib; i++)
        write_at(backups->host, i * (backups->len_bytes / MIB / backups->changed_mib) * MIB, data,
                 MIB);
}

static void verify_backup(struct runner *runner)
{
    const struct backups *backups = runner->context;

    assert_images_equal(backups->path, 0, backups->disk, 0, backups->len_bytes);
}

static struct backups backups_start(struct tgt *tgt, uint64_t len)
{
    struct tgt_lun disk =
        tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = len, .seed = SEED_DATA });
    struct xcopyd *xcopyd = xcopyd_start("[lun 1]\ndevice = %s\n", disk.url);

    return (struct backups){ .xcopyd = xcopyd,
                             .host = host_open(xcopyd_url(xcopyd, 1)),
                             .disk = disk.path,
                             .path = scratch_path("backup-%u.img", disk.number),
                             .len_bytes = len,
                             .changed_mib = min_u64(scaled_size(100), len) / MIB };
}

void bench_backup(void)
{
    static const char *const names[] = { "first backup", "second backup",
                                         "the same changes on a quarter of the size" };
    struct tgt *tgt = tgt_start(NULL);
    struct backups each[] = { backups_start(tgt, scaled_size(1)),
                              backups_start(tgt, scaled_size(4)) };
    struct race race = { 0 };

    for (size_t i = 0; i < COUNT_OF(names); i++)
        race_add(&race, (struct runner){ .name = names[i],
                                         .run = run_backup,
                                         .context = &each[i / 2],
                                         .len_bytes = each[i / 2].len_bytes,
                                         .prepare = i == 0 ? remove_backup : change_runs,
                                         .verify = verify_backup });
    race_run(&race);
    report_at_least("speed of the second backup against the first",
                    time_ratio(&race.runners[0], &race.runners[1]), "x", 30);
    report("time for four times the size", time_ratio(&race.runners[1], &race.runners[2]), "x");
    for (size_t i = 0; i < COUNT_OF(each); i++) {
        host_close(each[i].host);
        xcopyd_stop(each[i].xcopyd);
    }
}

/* Hosts' writes. */

struct writing {
    struct xcopyd *xcopyd;
    struct pump pump;
    const char *url;
    struct child *qemu;
    const char *socket;
    bool has_snapshot;
};

static void run_pump(struct runner *runner)
{
    pump_run(&((struct writing *)runner->context)->pump, runner->len_bytes);
}

static void prepare_plain(struct runner *runner)
{
    struct writing *writing = runner->context;

    if (writing->has_snapshot)
        XCOPYCTL_OK(writing->xcopyd, "snapshot", "delete", "s");
    writing->has_snapshot = false;
    pattern_write(runner->path, 0, runner->len_bytes, SEED_STALE);
}

static void prepare_snapshot(struct runner *runner)
{
    struct writing *writing = runner->context;

    prepare_plain(runner);
    XCOPYCTL_OK(writing->xcopyd, "snapshot", "create", "s", "lun:1");
    writing->has_snapshot = true;
}

static void verify_snapshot(struct runner *runner)
{
    const char *copy = scratch_path("frozen.img");

    assert_image_pattern(runner->path, 0, runner->len_bytes, SEED_DATA, 0);
    XCOPYCTL_OK(((struct writing *)runner->context)->xcopyd, "copy", "lun:1@s", copy);
    assert_image_pattern(copy, 0, runner->len_bytes, SEED_STALE, 0);
    unlink(copy);
}

static void prepare_cold_record(struct runner *runner)
{
    prepare_snapshot(runner);
    XCOPYCTL_OK(((struct writing *)runner->context)->xcopyd, "snapshot", "release", "s");
}

static void prepare_warm_record(struct runner *runner)
{
    prepare_cold_record(runner);
    run_pump(runner);
    pattern_write(runner->path, 0, runner->len_bytes, SEED_STALE);
}

static void start_qemu(struct runner *runner, bool copies_before_write)
{
    struct writing *writing = runner->context;
    const char *old = scratch_path("old.img"), *pid_file = scratch_path("qemu.pid");
    const char *top = copies_before_write ? "driver=copy-before-write,file=disk,target=old"
                                          : "driver=raw,file=disk";

    pattern_write(runner->path, 0, runner->len_bytes, SEED_STALE);
    pattern_create(old, runner->len_bytes, 0);
    unlink(pid_file);
    writing->qemu = child_start(
        ARGV("qemu-storage-daemon", "--blockdev", scratch_text("node-name=disk,%s", writing->url),
             "--blockdev", scratch_text("node-name=old,driver=file,filename=%s", old), "--blockdev",
             scratch_text("node-name=top,%s", top), "--nbd-server",
             scratch_text("addr.type=unix,addr.path=%s", writing->socket), "--export",
             "type=nbd,id=top,node-name=top,writable=on", "--pidfile", pid_file));
    for (double began_s = now_s(); access(pid_file, F_OK) != 0;)
        child_await(writing->qemu, began_s, "its export");
}

static void prepare_qemu_plain(struct runner *runner)
{
    start_qemu(runner, false);
}

static void prepare_qemu_snapshot(struct runner *runner)
{
    start_qemu(runner, true);
}

/* QEMU serves no iSCSI, so its own client writes each 4 KiB once, in steps that scatter them. */
static void run_qemu(struct runner *runner)
{
    uint64_t count = runner->len_bytes / (4 * KIB), step = count * 3 / 8 + 1;

    child_run_ok(ARGV(
        "qemu-img", "bench", "-w", "-f", "raw", "-d", "32", "-s", "4096", "-c",
        scratch_text("%ju", (uintmax_t)count), "-S",
        scratch_text("%ju", (uintmax_t)(step * 4 * KIB)), "--pattern=165",
        scratch_text("nbd+unix:///top?socket=%s", ((struct writing *)runner->context)->socket)));
}

static void verify_qemu(struct runner *runner)
{
    uint8_t block[4 * KIB], wanted[4 * KIB];

    child_kill(((struct writing *)runner->context)->qemu);
    memset(wanted, 165, sizeof(wanted));
    image_read(runner->path, 0, block, sizeof(block));
    assert_memory_equal(block, wanted, sizeof(block));
}

/* The longest wait for one of a row of writes, while snapshots are taken. */
static double longest_wait_ms(const struct writing *writing)
{
    static uint8_t data[4 * KIB];
    double longest_s = 0;

    for (unsigned i = 0; i < 4 * settings.rounds; i++) {
        struct child *create = child_start(
            xcopyctl_argv(writing->xcopyd, ARGV("snapshot", "create", "wait", "lun:1")));

        for (uint64_t n = 0; child_running(create); n++) {
            double began_s = now_s();

            write_at(writing->pump.destination, n % 256 * sizeof(data), data, sizeof(data));
            if (now_s() - began_s > longest_s)
                longest_s = now_s() - began_s;
        }
        assert_int_equal(child_wait(create).status, 0);
        XCOPYCTL_OK(writing->xcopyd, "snapshot", "delete", "wait");
    }
    return longest_s * 1000;
}

void bench_snapshots(void)
{
    static const struct runner runners[] = {
        { "plain LUN", .run = run_pump, .prepare = prepare_plain },
        { "change record, cold", .run = run_pump, .prepare = prepare_cold_record },
        { "change record, warm", .run = run_pump, .prepare = prepare_warm_record },
        { "snapshot", .run = run_pump, .prepare = prepare_snapshot, .verify = verify_snapshot },
        { "QEMU, plain", .run = run_qemu, .prepare = prepare_qemu_plain, .verify = verify_qemu },
        { "QEMU, copy-before-write", .run = run_qemu, .prepare = prepare_qemu_snapshot,
          .verify = verify_qemu },
    };
    uint64_t len = scaled_size(8);
    struct tgt *tgt = tgt_start(NULL);
    struct tgt_lun disk = tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = len });
    struct writing writing = {
        .xcopyd = xcopyd_start("[lun 1]\ndevice = %s\n", disk.url),
        .pump = { .chunk_bytes = 4 * KIB, .depth = 32, .scattered = true },
        .url = scratch_text("driver=iscsi,transport=tcp,portal=%s,target=%s,lun=%u", tgt->portal,
                            tgt->name, disk.number),
        .socket = scratch_path("qemu.sock"),
    };
    struct race race = { 0 };

    writing.pump.destination = host_open(xcopyd_url(writing.xcopyd, 1));
    writing.pump.image = new_pattern(len, SEED_DATA);
    for (size_t i = 0; i < COUNT_OF(runners); i++) {
        struct runner runner = runners[i];

        runner.context = &writing;
        runner.path = disk.path;
        runner.len_bytes = len;
        race_add(&race, runner);
    }
    race_run(&race);

    const struct runner *by = race.runners;

    report("speed with a cold change record", time_ratio(&by[0], &by[1]), "x");
    report_at_least("speed with a warm change record", time_ratio(&by[0], &by[2]), "x", 0.9);
    report_at_least("speed with a snapshot, against QEMU's ratio", time_ratio(&by[0], &by[3]), "x",
                    time_ratio(&by[4], &by[5]));
    report_at_most("longest wait of a host at snapshot create", longest_wait_ms(&writing), "ms",
                   50);
    host_close(writing.pump.destination);
    xcopyd_stop(writing.xcopyd);
}

static void count_write(struct iscsi_context *iscsi, int status, void *task, void *in_flight)
{
    require_good(iscsi, status, task);
    scsi_free_scsi_task(task);
    --*(unsigned *)in_flight;
}

/* From the top down, which leaves each page of a record half empty. UNMAP takes the fewest
 * commands. */
static void fill_record(struct host *host, uint64_t first, uint64_t stride, uint64_t count)
{
    for (unsigned in_flight = 0; count > 0 || in_flight > 0; hosts_wait(&host, 1)) {
        for (; count > 0 && in_flight < RECORD_DEPTH; in_flight++) {
            struct unmap_list ranges[RANGES_IN_UNMAP];
            size_t used = 0;

            while (count > 0 && used < COUNT_OF(ranges))
                ranges[used++] = (struct unmap_list){ (first + --count * stride) / BLOCK_LEN, 1 };
            if (!iscsi_unmap_task(host->iscsi, host->lun, 0, 0, ranges, (int)used, count_write,
                                  &in_flight))
                fixture_fail("cannot unmap: %s", iscsi_get_error(host->iscsi));
        }
    }
}

void bench_records(void)
{
    uint64_t count = settings.size_bytes / MIB * EXTENTS_PER_GIB / KIB;
    uint64_t stride = round_down(HUGE_BYTES / count, MIB);
    const char *socket = scratch_path("huge.sock");

    child_start(
        ARGV("nbdkit", "--foreground", "--threads=1", "--unix", socket, "null", "size=64T"));
    WAIT_UNTIL(access(socket, F_OK) == 0);

    struct xcopyd *xcopyd = xcopyd_start("[lun 1]\ndevice = nbd+unix:///?socket=%s\n", socket);
    struct host *host = host_open(xcopyd_url(xcopyd, 1));

    for (unsigned record = 0; record < RECORDS; record++) {
        XCOPYCTL_OK(xcopyd, "snapshot", "create", scratch_text("%u", record), "lun:1");
        XCOPYCTL_OK(xcopyd, "snapshot", "release", scratch_text("%u", record));
        fill_record(host, record * (128 * KIB), stride, count);
    }
    assert_contains(XCOPYCTL_OK(xcopyd, "--json", "snapshot", "list"),
                    scratch_text("%ju", (uintmax_t)(RECORDS * count * 64 * KIB)));
    report("extents in each record", (double)count, "");
    report_at_most("peak memory", peak_memory_mib(xcopyd), "MiB", 64);
    host_close(host);
    xcopyd_stop(xcopyd);
}
