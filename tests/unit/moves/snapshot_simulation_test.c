/* Snapshots under load on the simulated machine, with moves, failing stores and databases, restarts
 * and power losses. A full copy plus its increments must equal each frozen image. After each change
 * to a disk or to the database, it checks that a power loss at that instant would leave every
 * record covering all that has changed. */
#include "daemon/luns/copy_before_write.h"
#include "daemon/luns/switchover.h"
#include "daemon/state/snapshot_rows.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/unit/moves/hosts.h"
#include "tests/unit/moves/snapshot_fakes.h"

#include <inttypes.h>
#include <string.h>

#define EVENTS 60
#define SLOTS 5
#define READ_BLOCKS 20
#define RATIO (LUN_BLOCK_BYTES / SECTOR_BYTES)

/* What the LUN held when the snapshot of that slot was frozen. */
struct image {
    char name[8], id[SNAPSHOT_ID_SIZE];
    uint32_t tags[LUN_SECTORS];
};

static struct dice *const dice = &machine.rig.world.dice;
static struct image images[SLOTS];
static uint32_t before_change[SIMULATED_DISKS][LUN_SECTORS], backup[LUN_SECTORS];
static char base_id[SNAPSHOT_ID_SIZE];
static bool creating, switching;
static int64_t job;
static uint64_t seed;
static struct {
    uint64_t instants, crashes, restarts, switches, reads, failed_reads, increments;
} seen;

static struct snapshot *snapshot_in(const struct image *image)
{
    return machine.services.snapshots
               ? tracker_find(tracker_of(machine.services.snapshots, machine.lun), image->name)
               : NULL;
}

/* Runs before a change to a disk is taken into @before_change. */
static void note_new_snapshots(void)
{
    for (struct image *image = images; image < images + SLOTS; image++) {
        const struct snapshot *snapshot = snapshot_in(image);

        if (!snapshot || strcmp(snapshot->id, image->id) == 0)
            continue;
        text_copy(image->id, sizeof(image->id), snapshot->id);
        memcpy(image->tags, before_change[machine_truth() - machine.disks], sizeof(image->tags));
    }
    for (size_t i = 0; i < SIMULATED_DISKS; i++)
        memcpy(before_change[i], machine.disks[i].cache, sizeof(before_change[i]));
}

static bool add_stored(bool *holds, const char *prefix, const char *id, const char *suffix)
{
    char name[64];

    text_format(name, sizeof(name), "%s" SNAPSHOT_SET_PREFIX "%s%s", prefix, id, suffix);
    const struct stored_set *set = database_find_set(name);

    for (size_t i = 0; set && i < LUN_SECTORS; i++)
        holds[i] |= set->holds[i];
    return set != NULL;
}

static void check_record(const struct image *image, const bool *holds)
{
    const struct simulated_disk *disk = machine_truth();

    seen.instants++;
    for (size_t i = 0; i < LUN_SECTORS; i++) {
        if (!holds[i] && (disk->cache[i] != image->tags[i] || disk->medium[i] != image->tags[i]))
            fail_msg("seed %" PRIu64 ": a power loss would hide a change to sector %zu", seed, i);
    }
}

static void check_instant(void)
{
    const json_t *lun = json_array_get(json_object_get(snapshot_fakes.document, "luns"), 0);
    const json_t *list = json_object_get(lun, "snapshots");
    bool holds[LUN_SECTORS] = { false };

    note_new_snapshots();
    if (!json_flag_at(snapshot_fakes.document, "stopped") &&
        (!machine.has_marker || !add_stored(holds, INTENT_LOG_PREFIX, json_text_at(lun, "id"), "")))
        return;
    for (size_t i = json_array_size(list); i-- > 0;) {
        const json_t *entry = json_array_get(list, i);

        if (json_text_at(entry, "doubt")[0])
            return;
        assert_true(add_stored(holds, "", json_text_at(entry, "id"), " changes"));
        for (const struct image *image = images; image < images + SLOTS; image++) {
            if (strcmp(image->id, json_text_at(entry, "id")) == 0 &&
                !json_flag_at(entry, "pending"))
                check_record(image, holds);
        }
    }
}

static void open_snapshots(void)
{
    assert_int_equal(snapshot_table_open(&machine.services, &machine.services.snapshots, NULL), 0);
}

static void close_snapshots(void)
{
    snapshot_table_close(machine.services.snapshots);
    machine.services.snapshots = NULL;
}

static void heal(void)
{
    machine.database_fails = snapshot_fakes.stores_fail = false;
    machine.database_delay_ms = snapshot_fakes.store_delay_ms = 0;
}

static void boot(void)
{
    size_t frozen = 0;

    heal();
    note_new_snapshots();
    machine_boot();
    SNAPSHOT_TABLE_FOREACH (snapshot, machine.services.snapshots)
        frozen += snapshot->state == SNAPSHOT_FROZEN;
    assert_int_equal(store_file_count(), frozen);
    if (machine.lun->move)
        move_configure(machine.lun->move, &(struct move_settings){ .copies = true });
    hosts.may_go_round = !machine.lun->move;
    hosts_start();
}

static void crash(void)
{
    seen.crashes++;
    hosts_stop();
    machine_crash(true);
    hosts_note_lost_cache();
    boot();
}

static void restart(void)
{
    heal();
    hosts_stop();
    machine_run_for(12000);
    size_t files = store_file_count();

    close_snapshots();
    machine_crash(false);
    boot();
    assert_int_equal(store_file_count(), files);
    seen.restarts += files > 0;
}

static void created(void *context, int error, const struct errmsg *errmsg)
{
    (void)context;
    (void)error;
    (void)errmsg;
    creating = false;
    if (!machine.is_off)
        note_new_snapshots();
}

static void create(const struct image *image)
{
    if (!creating)
        creating = snapshot_create(machine.services.snapshots, image->name, &machine.lun, 1, 0,
                                   created, NULL, NULL) == 0;
}

static void ignore(struct io *io)
{
    (void)io;
}

/* Returns false if the snapshot has been lost. */
static bool read_into(uint32_t *tags, struct device *device, struct extent extent)
{
    static uint8_t data[READ_BLOCKS * LUN_BLOCK_BYTES];

    for (uint64_t at = extent.at_bytes; at < extent_end(extent); at += sizeof(data)) {
        struct io io = { .op = IO_READ,
                         .lba = at / LUN_BLOCK_BYTES,
                         .blocks = min_u64(sizeof(data), extent_end(extent) - at) / LUN_BLOCK_BYTES,
                         .data = data,
                         .done = ignore };

        device_submit(device, &io);
        while (io.device)
            loop_step(machine.services.loop);
        seen.failed_reads += io.fault != FAULT_NONE;
        if (io.fault != FAULT_NONE) {
            assert_true(device->stale);
            return false;
        }
        for (size_t i = 0; i < io.blocks * RATIO; i++)
            tags[io.lba * RATIO + i] = sector_tag(data + i * SECTOR_BYTES);
    }
    return true;
}

/* A backup that fails leaves a part written, as the real one does. */
static void back_up(const struct image *image, struct snapshot *snapshot, bool in_full)
{
    const struct snapshot *base = snapshot_with_id(machine.services.snapshots, base_id);
    struct extent_set *extents = extent_set_new(EXTENT_SET_EXACT);
    struct device *device = NULL;
    bool whole = snapshot_open(snapshot, &device, NULL) == 0;

    if (whole && base && !in_full && snapshot_precedes(base, snapshot))
        snapshot_changes(base, snapshot, extents);
    else if (whole)
        extent_set_add(extents, 0, LUN_BYTES);
    device = whole ? device_ref(device) : NULL;
    EXTENT_SET_FOREACH (extent, extents)
        whole = whole && read_into(backup, device, extent);
    if (whole && memcmp(backup, image->tags, sizeof(backup)) != 0)
        fail_msg("seed %" PRIu64 ": the backup is not the frozen image", seed);
    seen.reads += whole;
    seen.increments += whole && extent_set_bytes(extents) % LUN_BYTES > 0;
    if (device)
        text_copy(base_id, sizeof(base_id), whole ? image->id : "");
    device_unref(device);
    extent_set_free(extents);
}

static void on_switched(void *context, const struct errmsg *errmsg)
{
    (void)context;
    switching = false;
    seen.switches += !errmsg;
}

static void move_on(void)
{
    struct move *move = machine.lun->move;
    struct errmsg errmsg;

    hosts.may_go_round = false;
    if (switching || hosts.going_round > 0 || !machine.lun->device)
        return;
    if (move) {
        switching = !move->ended &&
                    switchover_start(move->switched ? SWITCHOVER_COMMIT : SWITCHOVER_CUTOVER,
                                     &machine.lun->move, 1, on_switched, NULL, &errmsg) == 0;
        return;
    }
    struct device *device = disk_open(machine_other_disk());

    move_configure(move_begin(machine.lun, ++job, machine_other_disk()->name, &device->info),
                   &(struct move_settings){ .copies = true });
    device_unref(device);
}

static void break_something(void)
{
    machine.database_fails = dice_one_in(dice, 4);
    machine.database_delay_ms = dice_one_in(dice, 4) ? 1500 : 0;
    snapshot_fakes.stores_fail = dice_one_in(dice, 3);
    snapshot_fakes.store_delay_ms = dice_one_in(dice, 3) ? 11000 : 0;
}

static void take_event(void)
{
    const struct image *image = &images[dice_below(dice, SLOTS)];
    struct snapshot *snapshot = snapshot_in(image);
    uint64_t roll = dice_below(dice, 40);

    if (roll < 2)
        crash();
    else if (roll < 3)
        restart();
    else if (roll < 5)
        break_something();
    else if (roll < 10)
        heal();
    else if (roll < 15)
        move_on();
    else if (!snapshot)
        create(image);
    else if (snapshot->pending)
        return;
    else if (roll < 17)
        snapshot_release(snapshot);
    else if (roll < 22 || (snapshot->state != SNAPSHOT_FROZEN && strcmp(image->id, base_id) != 0))
        snapshot_delete(snapshot);
    else
        back_up(image, snapshot, roll < 25);
}

static void run_seed(void)
{
    machine_init(seed);
    bool is_thin = dice_one_in(dice, 2);

    for (size_t i = 0; i < SIMULATED_DISKS; i++)
        machine.disks[i].thin = machine.disks[i].holes_read_zero = is_thin;
    for (size_t i = 0; i < LUN_SECTORS; i++)
        machine.disks[0].cache[i] = machine.disks[0].medium[i] = i % 100 < 70;
    for (size_t i = 0; i < SLOTS; i++)
        images[i] = (struct image){ .name = { (char)('a' + i) } };
    machine.booting = open_snapshots;
    machine.crashing = close_snapshots;
    machine.changed = check_instant;
    hosts_init();
    hosts.most_pause_ms = (unsigned)DICE_PICK(dice, 40, 300, 3000);
    boot();
    for (unsigned event = 0; event < EVENTS; event++) {
        machine_run_for(DICE_PICK(dice, 1, 3, 10, 30, 100, 100, 300, 300) +
                        (hosts.most_pause_ms > 40 && dice_one_in(dice, 8) ? 9000 : 0));
        take_event();
    }
    assert_in_range(hosts.longest_wait_ms, 0, 10000);
    hosts_stop();
    machine_done();
    snapshot_fakes_reset();
}

static void a_full_copy_and_its_increments_equal_the_frozen_image(void **state)
{
    (void)state;
    uint64_t first = env_number("XCOPYD_SEED", 1), count = env_number("XCOPYD_SEEDS", 30);

    for (seed = first; seed < first + count; seed++)
        run_seed();
    print_message("%" PRIu64 " records checked for a power loss, %" PRIu64 " crashes, %" PRIu64
                  " restarts, %" PRIu64 " switches and commits, %" PRIu64 " backups (%" PRIu64
                  " in part), %" PRIu64 " reads of a snapshot that was lost meanwhile\n",
                  seen.instants, seen.crashes, seen.restarts, seen.switches, seen.reads,
                  seen.increments, seen.failed_reads);
    assert_true(count < 30 || (seen.instants && seen.crashes && seen.restarts && seen.switches &&
                               seen.increments));
}

/* The limits on how long a host waits. */

#define LUN_BLOCKS (LUN_SECTORS / RATIO)

static int start_frozen(void **state)
{
    (void)state;
    machine_init(1);
    for (size_t i = 0; i < LUN_SECTORS; i++)
        machine.disks[0].cache[i] = machine.disks[0].medium[i] = 1;
    images[0] = (struct image){ .name = "a" };
    images[1] = (struct image){ .name = "b" };
    machine.booting = open_snapshots;
    machine.crashing = close_snapshots;
    machine_boot();
    machine_run_for(100);
    create(&images[0]);
    machine_run_for(100);
    return snapshot_in(&images[0]) ? 0 : -1;
}

static int stop_machine(void **state)
{
    (void)state;
    machine_done();
    snapshot_fakes_reset();
    return 0;
}

static void assert_lost(const char *why)
{
    assert_int_equal(snapshot_in(&images[0])->state, SNAPSHOT_LOST);
    assert_contains(snapshot_in(&images[0])->loss, why);
}

/* Sends @count writes at once, and returns how long the last one took. */
static uint64_t write_side_by_side(size_t count, uint64_t blocks_each)
{
    static uint8_t data[LUN_BYTES];
    static struct io writes[LUN_BLOCKS];
    uint64_t began_ms = machine_now_ms();

    for (size_t i = 0; i < count; i++) {
        writes[i] = (struct io){ .op = IO_WRITE,
                                 .lba = i * blocks_each,
                                 .blocks = blocks_each,
                                 .data = data,
                                 .done = ignore };
        device_submit(machine.lun->lasting, &writes[i]);
    }
    for (size_t i = 0; i < count; i++) {
        while (writes[i].device)
            loop_step(machine.services.loop);
        assert_int_equal(writes[i].fault, FAULT_NONE);
    }
    return machine_now_ms() - began_ms;
}

static void a_stuck_store_holds_up_a_write_for_3_s(void **state)
{
    (void)state;
    snapshot_fakes.store_delay_ms = 60000;
    assert_in_range(write_side_by_side(1, 1), 3000, 3200);
    assert_lost("does not answer");
}

static void a_slow_store_holds_up_a_long_write_for_10_s(void **state)
{
    (void)state;
    snapshot_fakes.store_delay_ms = 2900;
    assert_in_range(write_side_by_side(1, LUN_BLOCKS), 10000, 10200);
    assert_lost("for too long");
}

static void a_slow_store_holds_up_a_queue_of_writes_for_13_s(void **state)
{
    (void)state;
    snapshot_fakes.store_delay_ms = 2900;
    assert_in_range(write_side_by_side(LUN_BLOCKS, 1), 10000, 13200);
    assert_lost("for too long");
}

static void a_silent_lun_holds_up_a_write_to_another_disk_for_10_s(void **state)
{
    (void)state;
    struct tracker *tracker = snapshot_in(&images[0])->tracker;
    struct suspension silence = { 0 };

    lasting_device_suspend(machine.lun->lasting, &silence, NULL);
    assert_false(copy_before_write(tracker, (struct extent){ 0, SNAPSHOT_UNIT_BYTES }, true));
    machine_run_for(60000);
    assert_false(copy_before_write(tracker, (struct extent){ 0, SNAPSHOT_UNIT_BYTES }, false));
    machine_run_for(10100);
    assert_true(copy_before_write(tracker, (struct extent){ 0, SNAPSHOT_UNIT_BYTES }, false));
    assert_lost("for too long");
    suspension_end(&silence);
}

static void a_creation_that_cannot_drain_gives_up_after_2_s(void **state)
{
    (void)state;
    static uint8_t data[LUN_BLOCK_BYTES];
    struct io slow = { .op = IO_WRITE, .lba = 9, .blocks = 1, .data = data, .done = ignore };

    machine.disks[0].write_delay_ms = 5000;
    device_submit(machine.lun->lasting, &slow);
    machine_run_for(100);
    machine.disks[0].write_delay_ms = 0;
    create(&images[1]);
    machine_run_for(100);
    assert_in_range(write_side_by_side(1, 1), 1800, 2100);
    machine_run_for(5000);
    assert_false(creating);
    assert_null(snapshot_in(&images[1]));
    assert_int_equal(store_file_count(), 1);
}

static void note_log(void *holds_all)
{
    bool holds[LUN_SECTORS] = { false };
    bool is_stored = add_stored(holds, INTENT_LOG_PREFIX, snapshot_in(&images[0])->tracker->id, "");

    *(bool *)holds_all = !is_stored || !memchr(holds, false, sizeof(holds));
}

static void ignore_ending(void *context, const struct errmsg *errmsg)
{
    (void)context;
    (void)errmsg;
}

/* The LUN records its new disk next, after which a restart would find nothing amiss. */
static void a_doubt_is_durable_before_the_next_commit(void **state)
{
    (void)state;
    struct tracker *tracker = snapshot_in(&images[0])->tracker;
    bool holds_all = false;

    intent_log_add(tracker->log, 0, 1); /* keeps the log busy */
    tracker_doubt(tracker, "another disk");
    database_submit(note_log, ignore_ending, &holds_all);
    machine_run_for(100);
    assert_true(holds_all);
}

#define FROZEN_TEST(name) cmocka_unit_test_setup_teardown(name, start_frozen, stop_machine)

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_full_copy_and_its_increments_equal_the_frozen_image),
        FROZEN_TEST(a_stuck_store_holds_up_a_write_for_3_s),
        FROZEN_TEST(a_slow_store_holds_up_a_long_write_for_10_s),
        FROZEN_TEST(a_slow_store_holds_up_a_queue_of_writes_for_13_s),
        FROZEN_TEST(a_silent_lun_holds_up_a_write_to_another_disk_for_10_s),
        FROZEN_TEST(a_creation_that_cannot_drain_gives_up_after_2_s),
        FROZEN_TEST(a_doubt_is_durable_before_the_next_commit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
