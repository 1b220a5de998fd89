/* Snapshots and change records, as an operator and a host see them. */
#include "tests/integration/snapshots/rig.h"
#include "tests/integration/tokens/token_cdbs.h"
#include "tests/lib/proxy/proxy.h"

#include <sqlite3.h>

#define SIZE (16 * MIB)
#define LUN_1 LOOPBACK_ARRAY "[lun 1]\ndevice = %s\n"

static struct xcopyd *xcopyd;
static struct initiator *host;
static struct disk disk;

static void start(const char *daemon_keys, const char *more)
{
    disk = disk_in_file(1, SIZE, 512, 1);
    xcopyd = xcopyd_start("[daemon]\n%s\n" LUN_1 "%s", daemon_keys, disk.path, more);
    host = host_login(xcopyd, NULL);
}

static int stop(void **state)
{
    (void)state;
    initiator_close(host);
    xcopyd_stop(xcopyd);
    return 0;
}

static void restart(bool crashes)
{
    if (crashes)
        xcopyd_kill(xcopyd);
    initiator_close(host);
    xcopyd_restart(xcopyd);
    host = host_login(xcopyd, NULL);
}

static uint8_t *freeze(const char *name)
{
    XCOPYCTL_OK(xcopyd, "snapshot", "create", name, "lun:1");
    return model_copy(&disk);
}

static const char *changes(const char *device, const char *since)
{
    return XCOPYCTL_OK(xcopyd, "changes", device, "--since", since);
}

static void assert_lost(const char *name, const char *why)
{
    assert_string_equal(json_text_at(snapshot_entry(xcopyd, name), "state"), "lost");
    assert_fails(XCOPYCTL(xcopyd, "copy", scratch_text("lun:1@%s", name), scratch_path("lost.img")),
                 1, why);
}

static void assert_all_changed(const char *since, uint64_t size, const char *why)
{
    struct output output = XCOPYCTL(xcopyd, "changes", "lun:1", "--since", since);

    assert_string_equal(output.out, scratch_text("0 %ju\n", (uintmax_t)size));
    assert_contains(output.err, why);
}

static void each_snapshot_keeps_its_image_and_its_record(void **state)
{
    (void)state;
    start("", "");
    const uint8_t *first = freeze("../a b");

    write_fresh(host, &disk, UNIT + 512, 512);
    const uint8_t *second = freeze("b");

    write_fresh(host, &disk, 2 * UNIT - 512, 1024);
    freeze("c");
    write_fresh(host, &disk, SIZE - 512, 512);
    restart(false);
    write_fresh(host, &disk, MIB, 512);
    assert_device_holds(xcopyd, "lun:1@../a b", first, SIZE);
    assert_device_holds(xcopyd, "lun:1@b", second, SIZE);
    assert_disk(&disk);
    assert_string_equal(changes("lun:1@b", "../a b"), "65536 65536\n");
    assert_string_equal(changes("lun:1@b", "b"), "");
    assert_fails(XCOPYCTL(xcopyd, "changes", "lun:1@b", "--since", "c"), 1, "was taken after");
    assert_fails(XCOPYCTL(xcopyd, "copy", "--yes", "lun:1", "lun:1@b"), 1, "read-only");
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", "b", "lun:1"), 1, "already has");

    const char *increment = new_image(SIZE, PREFILL_SEED);

    XCOPYCTL_OK(xcopyd, "snapshot", "release", "../a b");
    XCOPYCTL_OK(xcopyd, "copy", "--verify", "--since", "../a b", "lun:1@b", increment);
    uint8_t *wanted = new_pattern(SIZE, PREFILL_SEED);

    memcpy(wanted + UNIT, second + UNIT, UNIT);
    assert_file_holds(increment, wanted, SIZE);
    assert_fails(XCOPYCTL(xcopyd, "copy", "lun:1@../a b", increment), 1, "has been released");
    assert_fails(XCOPYCTL(xcopyd, "copy", "--since", "b", "lun:1", increment), 1,
                 "frozen snapshot");

    XCOPYCTL_OK(xcopyd, "snapshot", "delete", "c");
    XCOPYCTL_OK(xcopyd, "copy", "--yes", "--length", "64K", "--source-offset", "64K",
                "--destination-offset", "64K", "lun:1@b", "lun:1");
    memcpy(disk.model + UNIT, second + UNIT, UNIT);
    assert_disk(&disk);
    XCOPYCTL_OK(xcopyd, "snapshot", "delete", "b");
    assert_string_equal(changes("lun:1", "../a b"),
                        "65536 131072\n1048576 65536\n16711680 65536\n");
    WAIT_UNTIL(count_files(default_snapshot_dir(xcopyd), NULL) == 0);
}

static void a_crash_loses_the_data_and_keeps_the_record(void **state)
{
    (void)state;
    start("", "");
    freeze("a");
    write_fresh(host, &disk, 5 * MIB, 512);
    restart(true);
    assert_lost("a", "did not stop in an orderly way");
    json_t *extent = json_array_get(
        json_object_get(XCOPYCTL_JSON(xcopyd, "changes", "lun:1", "--since", "a"), "extents"), 0);

    assert_in_range(json_count_at(extent, "offset"), 4 * MIB, 5 * MIB);
    assert_in_range(json_count_at(extent, "offset") + json_count_at(extent, "length"),
                    5 * MIB + UNIT, 8 * MIB);
    assert_int_equal(count_files(default_snapshot_dir(xcopyd), NULL), 0);
    assert_contains(XCOPYCTL_OK(xcopyd, "metrics"), "xcopyd_snapshot_lost{lun=\"1\",name=\"a\"} 1");
}

static void a_full_or_broken_store_loses_the_snapshot_and_no_write(void **state)
{
    (void)state;
    const char *folder = scratch_subdir("store");

    start(scratch_text("snapshot_dir = %s\nsnapshot_limit = 128K", folder), "");
    freeze("a");
    write_fresh(host, &disk, 0, 2 * UNIT);
    assert_string_equal(json_text_at(snapshot_entry(xcopyd, "a"), "state"), "frozen");
    write_fresh(host, &disk, MIB, 512);
    assert_lost("a", "snapshot_limit");
    assert_string_equal(changes("lun:1", "a"), "0 131072\n1048576 65536\n");
    WAIT_UNTIL(count_files(folder, NULL) == 0);

    freeze("b");
    write_fresh(host, &disk, 0, 512);
    child_run_ok(ARGV("find", folder, "-type", "f", "-exec", "truncate", "-s0", "{}", "+"));
    assert_fails(XCOPYCTL(xcopyd, "copy", "lun:1@b", scratch_path("b.img")), 1, "cannot be read");
    freeze("c");
    child_run_ok(ARGV("find", folder, "-type", "f", "-delete"));
    restart(false);
    assert_lost("c", "cannot be opened");
    assert_disk(&disk);
}

static void holes_cost_nothing_and_two_snapshots_one_read(void **state)
{
    (void)state;
    uint64_t allocated = 0;
    const char *huge = new_image(1024 * GIB, 0);

    pattern_write(huge, GIB, UNIT, 3);
    start("", scratch_text("[lun 2]\ndevice = %s\n", huge));
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "a", "lun:1", "lun:2");
    assert_scsi_good(
        RUN(host, 2, CDB(0x42, [8] = 24),
            OUT(((uint8_t[24]){ 0, 22, 0, 16, [8] = BE64(GIB / 512 - 4096), BE32(8192) }), 24)));
    assert_scsi_good(RUN(host, 2, WRITE_16(0, 1), OUT(fresh_data(512), 512)));
    assert_int_equal(count_files(default_snapshot_dir(xcopyd), &allocated), 2);
    assert_in_range(allocated, UNIT, 2 * UNIT - 1);
    XCOPYCTL_OK(xcopyd, "copy", "lun:2@a", scratch_path("huge.img"));
    assert_image_pattern(scratch_path("huge.img"), GIB, UNIT, 3, GIB);
    assert_image_pattern(scratch_path("huge.img"), 0, UNIT, 0, 0);

    freeze("b");
    uint64_t before = child_statistic(xcopyd->child, "io", "rchar");

    write_fresh(host, &disk, 0, 512);
    assert_in_range(child_statistic(xcopyd->child, "io", "rchar") - before, UNIT, 2 * UNIT - 1);
    assert_int_equal(json_count_at(snapshot_entry(xcopyd, "a"), "stored_bytes"), UNIT);
    assert_int_equal(json_count_at(snapshot_entry(xcopyd, "b"), "stored_bytes"), UNIT);
}

static void doubt_means_that_everything_has_changed(void **state)
{
    (void)state;
    start("", "");
    freeze("a");
    xcopyd_reload(xcopyd, LUN_1 "size = 17M\n", disk.path);
    WAIT_UNTIL(strstr(xcopyd_log(xcopyd), "counts as changed"));
    assert_all_changed("a", 17 * MIB, "resized");
    assert_lost("a", "resized");

    freeze("b");
    disk = disk_in_file(1, SIZE, 512, 2);
    xcopyd_reload(xcopyd, LUN_1, disk.path);
    WAIT_UNTIL(XCOPYCTL(xcopyd, "changes", "lun:1", "--since", "b").status == 0);
    assert_all_changed("b", SIZE, "another disk");

    freeze("c");
    xcopyd_stop(xcopyd);
    assert_int_equal(rename(new_image(SIZE, 3), disk.path), 0);
    restart(false);
    assert_all_changed("c", SIZE, "may be another one");
    assert_lost("c", "may be another one");

    sqlite3 *db;

    freeze("d");
    assert_int_equal(sqlite3_open(xcopyd->state_path, &db), SQLITE_OK);
    sqlite3_busy_timeout(db, PATIENCE_S * 1000);
    assert_int_equal(sqlite3_exec(db, "BEGIN IMMEDIATE", NULL, NULL, NULL), SQLITE_OK);
    write_fresh(host, &disk, 0, 512);
    xcopyd_kill(xcopyd);
    sqlite3_close(db);
    restart(false);
    assert_all_changed("d", SIZE, "write-intent log");
}

static void limits_are_refused(void **state)
{
    (void)state;
    start("", "");
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", scratch_text("%065d", 1), "lun:1"), 2,
                 "1 to 64 bytes");
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", "a\033", "lun:1"), 2, "control character");
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", "a", "lun:1", "lun:7"), 1, "lun:7 is not");
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", "a", "lun:1", "lun:1"), 1, "twice");
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "delete", "a"), 1, "no snapshot");

    const char *const *many = ARGV("snapshot", "create", "a");

    for (unsigned i = 0; i < 65; i++)
        many = argv_join(many, ARGV("lun:1"));
    assert_fails(child_run(xcopyctl_argv(xcopyd, many)), 1, "1 to 64 LUNs");
    for (unsigned i = 0; i < 32; i++)
        XCOPYCTL_OK(xcopyd, "snapshot", "create", scratch_text("%064u", i), "lun:1");
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", "a", "lun:1"), 1, "32 snapshots");

    host_reserve(host, 1, EXCLUSIVE_ACCESS);
    assert_fails(XCOPYCTL(xcopyd, "copy", scratch_text("lun:1@%064u", 0), scratch_path("r.img")), 1,
                 "reserved");
}

static void a_lun_may_have_1_pib(void **state)
{
    (void)state;
    const uint64_t edge = (UINT64_C(8) << 40) / 512; /* where a store's second file begins */
    const char *read_back = scratch_path("edge.img");
    uint8_t *old = fresh_data(1024);

    start("", scratch_text("[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n",
                           nbdkit_start(ARGV("memory", "1P"))->url,
                           nbdkit_start(ARGV("null", "1025T"))->url));
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", "a", "lun:3"), 1, "at most 1.0 PiB");
    assert_scsi_good(RUN(host, 2, WRITE_16(edge - 1, 2), OUT(old, 1024)));
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "a", "lun:2");
    assert_scsi_good(RUN(host, 2, WRITE_16(edge - 1, 2), OUT(fresh_data(1024), 1024)));
    XCOPYCTL_OK(xcopyd, "copy", "--source-offset", scratch_text("%ju", (uintmax_t)(edge - 1) * 512),
                "--length", "1K", "lun:2@a", read_back);
    assert_file_holds(read_back, old, 1024);
}

static void a_restore_does_not_fill_the_store(void **state)
{
    (void)state;
    start("snapshot_limit = 128K", "");
    const uint8_t *frozen = freeze("a");

    write_fresh(host, &disk, UNIT, 512);
    write_fresh(host, &disk, 3 * UNIT, 512);
    XCOPYCTL_OK(xcopyd, "copy", "--verify", "lun:1@a", "lun:1");
    assert_file_holds(disk.path, frozen, SIZE);
}

static void a_copy_of_the_changes_keeps_its_progress(void **state)
{
    (void)state;
    const char *path = new_image(SIZE, PREFILL_SEED);
    uint8_t *wanted = new_pattern(SIZE, PREFILL_SEED);

    start("", "");
    freeze("a");
    for (uint64_t at = MIB; at < SIZE; at += MIB) {
        write_fresh(host, &disk, at, 4 * UNIT);
        memcpy(wanted + at, disk.model + at, 4 * UNIT);
    }
    freeze("b");

    const char *id =
        DETACH(xcopyd, "copy", "--verify", "--rate", "256K", "--since", "a", "lun:1@b", path);

    WAIT_UNTIL(job_count(xcopyd, id, "bytes_written") > 0);
    XCOPYCTL_OK(xcopyd, "pause", id);
    restart(false);
    XCOPYCTL_OK(xcopyd, "resume", id, "--rate", "10G");
    XCOPYCTL_OK(xcopyd, "wait", id);
    assert_file_holds(path, wanted, SIZE);
    assert_int_equal(job_count(xcopyd, id, "bytes_written"), 15 * (4 * UNIT));

    id = DETACH(xcopyd, "copy", "--rate", "256K", "--since", "a", "lun:1@b", path);
    WAIT_UNTIL(job_count(xcopyd, id, "bytes_written") > 0);
    XCOPYCTL_OK(xcopyd, "pause", id);
    pattern_write(path, 0, SIZE, PREFILL_SEED);
    assert_fails(XCOPYCTL(xcopyd, "resume", id), 1, "no longer holds what was copied");
    assert_contains(
        XCOPYCTL(xcopyd, "copy", "--since", "a", "lun:1@b", scratch_path("typo.img")).err,
        "is no image of the LUN");
}

static uint64_t counter_in(const char *device)
{
    const char *path = scratch_path("counter.img");
    uint8_t bytes[8];

    XCOPYCTL_OK(xcopyd, "copy", "--length", "512", device, path);
    image_read(path, 0, bytes, sizeof(bytes));
    return get_be64(bytes);
}

/* A host counts on both LUNs in turn. The far one is slow to drain, and is read meanwhile. */
static void several_luns_are_frozen_at_one_instant(void **state)
{
    (void)state;
    struct tgt *array = tgt_start(NULL);
    struct proxy *proxy = proxy_start(array->portal, 0);
    static uint8_t block[512], read_back[512];
    uint64_t counter = 0;

    new_lun(array, MIB, 0);
    start("",
          scratch_text("[lun 2]\ndevice = iscsi://%s/%s/1\n", proxy_portal(proxy), array->name));
    assert_scsi_good(RUN(host, 1, WRITE_16(0, 1), OUT(block, 512)));
    proxy_set_round_trip(proxy, 4);
    for (unsigned round = 0; round < 3; round++) {
        uint64_t acknowledged = counter;
        struct child *create =
            child_start(xcopyctl_argv(xcopyd, ARGV("snapshot", "create", "a", "lun:2", "lun:1")));

        while (child_running(create)) {
            uint32_t reading = SEND(host, 2, READ_16(1, 1), IN(read_back, 512));

            put_be(block, 8, ++counter);
            assert_scsi_good(RUN(host, 1, WRITE_16(0, 1), OUT(block, 512)));
            assert_scsi_good(RUN(host, 2, WRITE_16(0, 1), OUT(block, 512)));
            assert_scsi_good(initiator_collect(host, reading));
        }
        assert_int_equal(child_wait(create).status, 0);

        uint64_t second = counter_in("lun:2@a");

        assert_in_range(second, acknowledged, counter);
        assert_in_range(counter_in("lun:1@a"), second, second + 1);
        XCOPYCTL_OK(xcopyd, "snapshot", "delete", "a");
    }
    xcopyd_stop(xcopyd);
    proxy_stop(proxy);
}

/* The two disks have one designator, so the move's writes could pass for changes to the LUN. */
static void a_move_keeps_snapshots_and_records(void **state)
{
    (void)state;
    const struct tgt_options stock = { .same_ids = true };
    struct tgt_lun new = new_lun(tgt_start(&stock), SIZE, PREFILL_SEED);

    disk = disk_on_tgt(tgt_start(&stock), SIZE, 512, 1);
    xcopyd = xcopyd_start("[daemon]\nsnapshot_limit = 1M\n" LUN_1, disk.url);
    host = host_login(xcopyd, NULL);

    const uint8_t *first = freeze("a");
    const char *id = DETACH(xcopyd, "move", "--rate", "1M", "lun:1", new.url);

    write_fresh(host, &disk, MIB, 512);
    const uint8_t *second = freeze("b");

    restart(false);
    XCOPYCTL_OK(xcopyd, "resume", id, "--rate", "10G");
    XCOPYCTL_OK(xcopyd, "wait", "--ready", id);
    write_fresh(host, &disk, 2 * MIB, 512);

    /* One of the LUN's size would have to be told from the new disk first. */
    const char *path = new_image(SIZE + MIB, 0);
    const char *copy = DETACH(xcopyd, "copy", "--rate", "1M", "lun:1@a", path);

    XCOPYCTL_OK(xcopyd, "cutover", id);
    write_fresh(host, &disk, 3 * MIB, 512);
    XCOPYCTL_OK(xcopyd, "commit", id);
    XCOPYCTL_OK(xcopyd, "resume", copy, "--rate", "10G");
    XCOPYCTL_OK(xcopyd, "wait", copy);
    assert_file_holds(path, first, SIZE);
    pattern_write(disk.path, 0, SIZE, 3);
    restart(false);
    write_fresh(host, &disk, 4 * MIB, 512);
    assert_file_holds(new.path, disk.model, SIZE);
    assert_device_holds(xcopyd, "lun:1@b", second, SIZE);
    assert_string_equal(changes("lun:1", "a"),
                        "1048576 65536\n2097152 65536\n3145728 65536\n4194304 65536\n");
}

static void long_lists_of_changes_come_in_pages(void **state)
{
    (void)state;
    const size_t count = 2100;
    uint8_t *data = fresh_data(512);

    start("", scratch_text("[lun 2]\ndevice = %s\n", new_image(2 * count * UNIT, 0)));
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "a", "lun:2");
    XCOPYCTL_OK(xcopyd, "snapshot", "release", "a");
    for (size_t i = 0; i < count; i++)
        assert_scsi_good(RUN(host, 2, WRITE_16(2 * i * UNIT / 512, 1), OUT(data, 512)));
    json_t *extents =
        json_object_get(XCOPYCTL_JSON(xcopyd, "changes", "lun:2", "--since", "a"), "extents");

    assert_int_equal(json_array_size(extents), count);
    for (size_t i = 0; i < count; i++) {
        assert_int_equal(json_count_at(json_array_get(extents, i), "offset"), 2 * i * UNIT);
        assert_int_equal(json_count_at(json_array_get(extents, i), "length"), UNIT);
    }

    /* Small records are merged for the list, and large ones only added up. */
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "b", "lun:2");
    assert_scsi_good(RUN(host, 2, WRITE_16(0, 1), OUT(data, 512)));
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "c", "lun:2");
    assert_scsi_good(RUN(host, 2, WRITE_16(0, 1), OUT(data, 512)));
    assert_int_equal(json_count_at(snapshot_entry(xcopyd, "b"), "changed_bytes"), UNIT);
    assert_int_equal(json_count_at(snapshot_entry(xcopyd, "a"), "changed_bytes"),
                     (count + 2) * UNIT);
}

static void await_new_snapshot(void)
{
    struct initiator_result result;

    WAIT_UNTIL((result = host_test_unit_ready(host, 9)).key == 0x06 && result.code == 0x2800);
    WAIT_UNTIL(host_is_ready(host, 9));
}

static void a_snapshot_is_exported_as_a_lun(void **state)
{
    (void)state;
    struct disk target = disk_in_file(2, SIZE, 512, PREFILL_SEED);
    uint8_t block[512];

    start("", scratch_text("[lun 2]\ndevice = %s\n[lun 9]\ndevice = lun:1@n\n", target.path));
    assert_scsi_sense(host_test_unit_ready(host, 9), 0x02, 0x0401);
    const uint8_t *first = freeze("n");

    await_new_snapshot();
    write_fresh(host, &disk, 0, UNIT);
    assert_memory_not_equal(host_cscd(host, 9, 0).data, host_cscd(host, 1, 0).data, 32);
    assert_scsi_sense(RUN(host, 9, WRITE_16(0, 1), OUT(fresh_data(512), 512)), 0x07, 0x2700);
    assert_scsi_good(
        host_copy(host, 0, host_cscd(host, 9, 512), host_cscd(host, 2, 512), 4096, 0, 0));
    memcpy(target.model, first, 2 * MIB);
    assert_disk(&target);
    assert_fails(XCOPYCTL(xcopyd, "snapshot", "create", "x", "lun:9"), 1, "snapshot itself");
    restart(false);
    assert_scsi_good(RUN(host, 9, READ_16(0, 1), IN(block, 512)));
    assert_memory_equal(block, first, 512);

    const char *id = DETACH(xcopyd, "copy", "--rate", "1M", "lun:9", scratch_path("slow.img"));

    XCOPYCTL_OK(xcopyd, "pause", id);
    XCOPYCTL_OK(xcopyd, "snapshot", "delete", "n");
    WAIT_UNTIL(host_test_unit_ready(host, 9).key == 0x02);
    freeze("n");
    await_new_snapshot();
    assert_scsi_good(RUN(host, 9, READ_16(0, 1), IN(block, 512)));
    assert_memory_equal(block, disk.model, 512);
    assert_fails(XCOPYCTL(xcopyd, "resume", id), 1, "not the same disk");
}

static void no_command_goes_on_into_the_next_snapshot(void **state)
{
    (void)state;
    struct tgt *array = tgt_start(NULL);
    struct tgt_lun target = new_lun(array, SIZE + MIB, PREFILL_SEED);
    const uint64_t last = SIZE - UNIT;

    start("", scratch_text("[lun 2]\ndevice = %s\n[lun 9]\ndevice = lun:1@n\n", target.url));
    freeze("n");
    await_new_snapshot();
    write_fresh(host, &disk, last, UNIT);

    struct ranges range = RANGES({ last / 512, UNIT / 512 });
    const uint8_t *token = make_token(host, 9, range);

    assert_scsi_good(host_run(host, write_using(token, 0, 2, 0, RANGES({ 0, UNIT / 512 }))));
    assert_image_pattern(target.path, 0, UNIT, 1, last);

    struct copy_list list = host_list_between(host, 9, 2, SIZE / 512);

    tgt_freeze(array);
    uint32_t copying = host_send_list(host, 0, &list);

    assert_false(initiator_answered(host, copying, QUIET_MS));
    XCOPYCTL_OK(xcopyd, "snapshot", "delete", "n");
    freeze("n");
    await_new_snapshot();
    tgt_thaw(array);
    assert_scsi_sense(initiator_collect(host, copying), 0x0a, 0x0d02);
    assert_scsi_sense(host_run(host, write_using(token, 0, 2, 0, range)), 0x05, 0x2308);
    assert_image_pattern(target.path, last, UNIT, PREFILL_SEED, last);
}

static void a_range_of_luns_grants_a_snapshot_only_with_its_lun(void **state)
{
    (void)state;
    struct disk target = disk_in_file(2, SIZE, 512, PREFILL_SEED);
    uint8_t block[512];

    start("", scratch_text(
                  "[lun 2]\ndevice = %s\n[lun 9]\ndevice = lun:1@n\n"
                  "[host owner]\ninitiator = " INITIATOR_DEFAULT_NAME "\nluns = 1-20\n"
                  "[host backup]\ninitiator = " HOST_NAME(
                      "backup") "\nluns = 9\n"
                                "[host other]\ninitiator = " HOST_NAME("other") "\nluns = 2-20\n",
                  target.path));
    assert_contains(xcopyd_log(xcopyd), "LUN 9 is left out");
    freeze("n");
    await_new_snapshot();

    struct initiator *backup = host_login(xcopyd, HOST_NAME("backup"));
    struct initiator *other = host_login(xcopyd, HOST_NAME("other"));

    assert_scsi_good(RUN(backup, 9, READ_16(0, 1), IN(block, 512)));
    assert_memory_equal(block, disk.model, 512);
    assert_scsi_sense(RUN(other, 9, READ_16(0, 1), IN(block, 512)), 0x05, 0x2500);
    assert_scsi_sense(
        host_copy(other, 2, host_cscd(host, 9, 512), host_cscd(host, 2, 512), 8, 0, 0), 0x0a,
        0x0d02);
    assert_disk(&target);
    initiator_close(backup);
    initiator_close(other);
}

static void no_copy_goes_round_the_record_of_a_lun_that_has_not_opened(void **state)
{
    (void)state;
    struct tgt *array = tgt_start(NULL);
    struct tgt_lun from = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = MIB, .seed = 1 });
    struct tgt_lun to = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = MIB, .seed = 2 });

    xcopyd = xcopyd_start(LUN_1, to.url);
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "a", "lun:1");
    xcopyd_configure(xcopyd, LUN_1 "block_size = 4096\n", to.url);
    xcopyd_restart(xcopyd);
    host = host_login(xcopyd, NULL);
    host_set_alias(host, 0, 1, array->name, array->port);
    assert_scsi_sense(
        host_copy(host, 0, cscd_disk(1, from.number, 512), cscd_disk(1, to.number, 512), 8, 0, 0),
        0x0a, 0x0d02);
    assert_image_pattern(to.path, 0, MIB, 2, 0);
}

static void a_lun_that_has_not_opened_hears_of_writes_to_its_disk(void **state)
{
    (void)state;
    struct tgt_lun lun = tgt_add_disk(tgt_start(NULL), (struct tgt_disk){ .size_bytes = SIZE });
    uint8_t block[512] = { 1 };

    xcopyd = xcopyd_start(LUN_1, lun.url);
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "a", "lun:1");
    xcopyd_configure(xcopyd, LUN_1 "block_size = 4096\n[lun 2]\ndevice = %s\n", lun.url, lun.url);
    xcopyd_restart(xcopyd);
    host = host_login(xcopyd, NULL);
    WAIT_UNTIL(host_is_ready(host, 2));
    assert_scsi_good(host_run(
        host, (struct initiator_command){ .lun = 2, WRITE_16(128, 1), OUT(block, sizeof(block)) }));
    xcopyd_configure(xcopyd, LUN_1, lun.url);
    restart(false);
    assert_string_equal(changes("lun:1", "a"), "65536 65536\n");
    assert_lost("a", "not ready");
}

#define TEST(name) cmocka_unit_test_teardown(name, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(each_snapshot_keeps_its_image_and_its_record),
        TEST(a_crash_loses_the_data_and_keeps_the_record),
        TEST(a_full_or_broken_store_loses_the_snapshot_and_no_write),
        TEST(holes_cost_nothing_and_two_snapshots_one_read),
        TEST(doubt_means_that_everything_has_changed),
        TEST(a_lun_that_has_not_opened_hears_of_writes_to_its_disk),
        TEST(no_copy_goes_round_the_record_of_a_lun_that_has_not_opened),
        TEST(limits_are_refused),
        TEST(a_lun_may_have_1_pib),
        TEST(a_restore_does_not_fill_the_store),
        TEST(a_copy_of_the_changes_keeps_its_progress),
        TEST(several_luns_are_frozen_at_one_instant),
        TEST(a_move_keeps_snapshots_and_records),
        TEST(long_lists_of_changes_come_in_pages),
        TEST(a_snapshot_is_exported_as_a_lun),
        TEST(no_command_goes_on_into_the_next_snapshot),
        TEST(a_range_of_luns_grants_a_snapshot_only_with_its_lun),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
