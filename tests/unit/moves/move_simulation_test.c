/* Moves under load on a simulated machine. The first test lets the dice choose what the operator
 * does and what fails. After each change to a disk or to the database, it checks that a power loss
 * at that instant would do no harm, and now and then it has one. */
#include "daemon/luns/switchover.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/unit/copyengine/mishap.h"
#include "tests/unit/moves/hosts.h"

#include <stdlib.h>
#include <string.h>

#define EVENTS 30
#define STALE_TAG 0x7fffffff

static struct dice *const dice = &machine.rig.world.dice;
static int64_t job;
static bool switching, verifies;
static struct errmsg refusal;
static struct {
    uint64_t switches, commits, crashes, crashes_while_switching, drops, instants, slow_commits;
} seen;

static void configure(bool copies)
{
    move_configure(machine.lun->move,
                   &(struct move_settings){ .copies = copies, .verify = verifies });
}

static void begin_move(void)
{
    struct simulated_disk *disk = machine_other_disk();
    struct device *device = disk_open(disk);

    for (size_t i = 0; i < LUN_SECTORS; i++)
        disk->cache[i] = disk->medium[i] = STALE_TAG;
    assert_non_null(move_begin(machine.lun, ++job, disk->name, &device->info));
    device_unref(device);
    configure(true);
}

static void on_switched(void *context, const struct errmsg *errmsg)
{
    switching = false;
    refusal = errmsg ? *errmsg : (struct errmsg){ "" };
    *(uint64_t *)context += !errmsg;
}

static void begin_switch(enum switchover_action action)
{
    switching = switchover_start(action, &machine.lun->move, 1, on_switched,
                                 action == SWITCHOVER_COMMIT ? &seen.commits : &seen.switches,
                                 &refusal) == 0;
    hosts.may_go_round = false;
}

static const char *switch_now(enum switchover_action action)
{
    begin_switch(action);
    while (switching)
        loop_step(machine.services.loop);
    return refusal.text;
}

static void await_current(uint64_t limit_ms)
{
    uint64_t end_ms = machine_now_ms() + limit_ms;

    while (!move_is_current(machine.lun->move)) {
        if (machine_now_ms() > end_ms)
            fail_msg("the move is not current: %s", move_lag_cause(machine.lun->move));
        machine_run_for(5);
    }
}

static void assert_disks_equal(void)
{
    assert_memory_equal(machine.disks[0].cache, machine.disks[1].cache,
                        sizeof(machine.disks[0].cache));
}

static bool hosts_go_on_in_a_commit(void)
{
    const struct lun *lun = machine.lun;

    return lun->move && lun->move->mirror->needs_both && !lun->lasting->interlock.suspended;
}

static void check_instant(void)
{
    const struct simulated_disk *a = &machine.disks[0], *b = &machine.disks[1];
    const struct stored_set *log = machine.record.move ? machine_log(job) : NULL;

    seen.instants++;
    seen.slow_commits += hosts_go_on_in_a_commit();
    hosts_check_disk(machine_truth());
    for (size_t i = 0; log && i < LUN_SECTORS; i++) {
        if (!log->holds[i] && (a->cache[i] != a->medium[i] || a->cache[i] != b->cache[i] ||
                               b->cache[i] != b->medium[i]))
            fail_msg("the disks may differ in sector %zu, which the log does not hold", i);
    }
}

static void fill_first_disk(void)
{
    struct simulated_disk *disk = &machine.disks[0];

    for (size_t i = 0, run = 0, tag = 0; i < LUN_SECTORS; i++, run--) {
        if (run == 0) {
            run = 1 + dice_below(dice, 60);
            tag = !tag;
        }
        disk->cache[i] = disk->medium[i] = (uint32_t)tag;
    }
}

static void heal(void)
{
    for (size_t i = 0; i < SIMULATED_DISKS; i++) {
        machine.disks[i].gone = machine.disks[i].full = false;
        machine.disks[i].write_delay_ms = 0;
    }
    machine.database_fails = false;
    machine.database_delay_ms = 0;
}

static void boot(void)
{
    machine_boot();
    if (machine.lun->move)
        configure(true);
}

static void crash(void)
{
    bool loses_power = !dice_one_in(dice, 3);

    seen.crashes++;
    seen.crashes_while_switching += switching;
    hosts_stop();
    machine_crash(loses_power);
    if (loses_power)
        hosts_note_lost_cache();
    heal();
    boot();
    hosts_start();
}

static void operate(void)
{
    struct move *move = machine.lun->move;

    if (switching || hosts.going_round > 0 || !machine.lun->device)
        return;
    hosts.may_go_round = dice_one_in(dice, 4);
    if (!move)
        begin_move();
    else if (move->ended)
        return;
    else if (dice_one_in(dice, 6))
        configure(!move->settings.copies);
    else if (dice_one_in(dice, 12))
        move_cancel(move, &refusal);
    else if (!move->switched)
        begin_switch(SWITCHOVER_CUTOVER);
    else
        begin_switch(dice_one_in(dice, 3) ? SWITCHOVER_COMMIT : SWITCHOVER_REVERT);
}

static void strike(bool spares_truth)
{
    struct simulated_disk *disk =
        !spares_truth && dice_one_in(dice, 3) ? machine_truth() : machine_other_disk();
    uint64_t kind = dice_below(dice, 6);

    /* The other disk may be about to become the truth. */
    hosts.may_see_errors |= kind < 4 && switching;
    if (kind == 0) {
        disk->gone = true;
    } else if (kind == 1) {
        disk->full = true;
    } else if (kind == 2) {
        disk->write_delay_ms = (unsigned)DICE_PICK(dice, 300, 2500, 6000);
    } else if (kind == 3) {
        disk_restart(disk);
        if (disk == machine_truth())
            hosts_note_lost_cache();
    } else if (kind == 4) {
        machine.database_fails = true;
    } else {
        machine.database_delay_ms = 2000;
    }
}

static void run_seed(uint64_t seed)
{
    machine_init(seed);
    for (size_t i = 0; i < SIMULATED_DISKS; i++) {
        struct simulated_disk *disk = &machine.disks[i];

        disk->thin = !dice_one_in(dice, 3);
        disk->holes_read_zero = disk->thin && !dice_one_in(dice, 4);
        disk->copies = !dice_one_in(dice, 2);
    }
    machine.disks[1].block_len = (uint32_t)DICE_PICK(dice, SECTOR_BYTES, LUN_BLOCK_BYTES);
    machine.disks[1].spare_sectors = (uint32_t)DICE_PICK(dice, 0, 6);
    machine.rig.world.jitter_ms = (unsigned)DICE_PICK(dice, 2, 10);
    verifies = dice_one_in(dice, 3);
    fill_first_disk();
    hosts_init();
    machine.changed = check_instant;
    boot();
    hosts_start();

    bool spares_truth = dice_one_in(dice, 2);

    hosts.may_see_errors = !spares_truth;
    for (unsigned event = 0; event < EVENTS; event++) {
        uint64_t choice = dice_below(dice, 10), wait_ms = DICE_PICK(dice, 10, 30, 300, 1000, 9000);

        if (choice < 5) {
            operate();
            hosts.may_see_errors |=
                switching && (machine_other_disk()->gone || machine_other_disk()->full);
        } else if (choice < 7) {
            strike(spares_truth);
        } else if (choice < 9 && !switching) {
            heal();
        } else {
            crash();
        }
        hosts.most_pause_ms = (unsigned)wait_ms / 8;
        machine_run_for(dice_up_to(dice, wait_ms));
    }
    heal();
    hosts.may_go_round = false;
    hosts.most_pause_ms = 2000;
    machine_run_for(12000);
    if (!machine.lun->move)
        begin_move();
    configure(true);
    hosts.most_pause_ms = 0;
    await_current(8000);
    hosts_stop();
    machine_run_for(6000);
    assert_disks_equal();
    assert_false(machine.lun->move->has_repaired);
    seen.drops += machine.lun->move->mirror->drops;
    machine_done();
}

static void no_write_is_lost_and_no_read_is_stale(void **state)
{
    (void)state;
    for_each_seed(100, run_seed);
    print_message("%ju instants, %ju crashes (%ju while switching), %ju switches, %ju commits\n",
                  seen.instants, seen.crashes, seen.crashes_while_switching, seen.switches,
                  seen.commits);
    assert_true(getenv("XCOPYD_SEED") || (seen.crashes_while_switching > 0 && seen.commits > 0 &&
                                          seen.drops > 0 && seen.slow_commits > 0));
}

/* One thing at a time, from a LUN that is not moving yet. */

static int set_up(void **state)
{
    (void)state;
    machine_init(1);
    verifies = false;
    machine.disks[0].thin = machine.disks[1].thin = true;
    machine.disks[0].holes_read_zero = machine.disks[1].holes_read_zero = true;
    for (size_t i = 0; i < LUN_SECTORS / 4; i++)
        machine.disks[0].cache[i] = machine.disks[0].medium[i] = 1;
    hosts_init();
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    hosts_stop();
    machine_done();
    return 0;
}

static void boot_and_move(void)
{
    boot();
    machine_run_for(50);
    begin_move();
}

static void make_ready(void)
{
    boot_and_move();
    await_current(2000);
}

static void holes_stay_holes_and_stale_data_goes(void **state)
{
    (void)state;
    make_ready();
    assert_disks_equal();
    assert_int_equal(machine.disks[1].sectors_written, LUN_SECTORS / 4);
}

static void it_converges_while_one_block_is_never_idle(void **state)
{
    (void)state;
    hosts.most_pause_ms = 0;
    hosts.hot_blocks = 1;
    boot_and_move();
    hosts_start();
    await_current(2000);
    for (unsigned i = 0; i < 300; i++) {
        machine_run_for(10);
        assert_true(move_is_current(machine.lun->move));
    }
}

static void flushes_and_fua_reach_both_and_reads_only_the_truth(void **state)
{
    (void)state;
    make_ready();
    host_run(IO_WRITE, 7, 5, true);
    assert_int_equal(machine.disks[1].fua_writes, 1);

    uint64_t flushes = machine.disks[1].flushes;

    host_run(IO_FLUSH, 0, 0, false);
    assert_int_equal(machine.disks[1].flushes, flushes + 1);
    machine.disks[1].bad_sector = 14;
    host_run(IO_READ, 7, 0, false);
    assert_true(move_is_current(machine.lun->move));
}

static void ready_means_that_the_second_disk_has_flushed_what_hosts_have(void **state)
{
    (void)state;
    hosts.most_pause_ms = 0;
    make_ready();
    hosts_start();
    for (unsigned i = 0; i < 60; i++) {
        mirror_mark(machine.lun->move->mirror, (struct extent){ 0, LUN_BLOCK_BYTES }, NULL);
        while (!move_is_current(machine.lun->move))
            loop_step(machine.services.loop);
        hosts_check_disk(&machine.disks[1]);
    }
}

static void stall_the_commit_of_a_cutover(void)
{
    begin_switch(SWITCHOVER_CUTOVER);
    while (!machine.lun->lasting->interlock.suspended)
        loop_step(machine.services.loop);
    machine.database_delay_ms = 20000;
    machine_run_for(100);
    machine.database_delay_ms = 0;
    assert_true(machine.lun->move->mirror->needs_both);
}

static void await_cutover(void)
{
    assert_true(switching);
    while (switching)
        loop_step(machine.services.loop);
    assert_string_equal(refusal.text, "");
    assert_ptr_equal(machine_truth(), &machine.disks[1]);
}

static void hosts_go_on_while_the_database_stalls_in_a_switch(void **state)
{
    (void)state;
    hosts.most_pause_ms = 300;
    make_ready();
    machine.changed = check_instant;
    hosts_start();
    stall_the_commit_of_a_cutover();
    await_cutover();
    await_current(5000);
    hosts_stop();
    machine_run_for(100);
    assert_in_range(hosts.longest_wait_ms, 1000, 3100);
    assert_disks_equal();
}

static void no_write_succeeds_on_one_disk_while_either_may_be_the_truth(void **state)
{
    (void)state;
    hosts.most_pause_ms = 300;
    hosts.may_see_errors = true;
    make_ready();
    machine.changed = check_instant;
    hosts_start();
    stall_the_commit_of_a_cutover();
    hosts.may_go_round = true;
    machine_run_for(4000);
    disk_restart(&machine.disks[1]);
    machine.disks[1].write_delay_ms = 2500;
    machine_run_for(6000);
    machine.disks[1].write_delay_ms = 0;
    machine.disks[1].full = true;
    hosts.errors = 0;
    await_cutover();
    assert_true(hosts.errors > 0);
    hosts.may_go_round = false;
    hosts_check_disk(&machine.disks[1]);
}

static void a_second_disk_is_dropped_when_its_copies_pass_the_memory_limit(void **state)
{
    (void)state;
    size_t usual = machine.services.config->memory_bytes;

    make_ready();
    machine.services.config->memory_bytes = LUN_BLOCK_BYTES;
    host_run(IO_WRITE, 7, 5, false);
    host_run(IO_WRITE, 8, 6, false);
    assert_true(move_is_current(machine.lun->move));
    machine.services.config->memory_bytes--;
    host_run(IO_WRITE, 9, 7, false);
    machine.services.config->memory_bytes = usual;
    assert_contains(move_lag_cause(machine.lun->move), "no memory is left");
    await_current(2000);
    assert_disks_equal();
}

static void a_bad_block_of_the_second_disk_is_rewritten(void **state)
{
    (void)state;
    make_ready();
    machine.disks[1].bad_sector = 33;
    verifies = true;
    configure(true);
    await_current(5000);
    assert_int_equal(machine.disks[1].bad_sector, -1);
    assert_disks_equal();
}

static void an_unmap_that_need_not_leave_zeros_leaves_the_disks_equal(void **state)
{
    (void)state;
    machine.disks[0].holes_read_zero = false;
    make_ready();
    host_run(IO_UNMAP, 3, 0, false);
    assert_disks_equal();
}

static void a_lun_that_promised_zeros_gives_them_on_any_disk(void **state)
{
    (void)state;
    machine.disks[1].holes_read_zero = false;
    make_ready();
    assert_string_equal(switch_now(SWITCHOVER_CUTOVER), "");
    assert_string_equal(switch_now(SWITCHOVER_COMMIT), "");
    machine_run_for(100);
    assert_true(machine.lun->disk->holes_read_zero);
    host_run(IO_UNMAP, 3, 0, false);
    assert_int_equal(machine.disks[1].cache[6], 0);
    assert_int_equal(machine.disks[0].cache[6], 1);
}

static void a_slow_disk_is_dropped_and_its_late_write_does_no_harm(void **state)
{
    (void)state;
    make_ready();
    machine_run_for(6000);
    machine.disks[1].write_delay_ms = 20000;
    assert_in_range(host_run(IO_WRITE, 7, 5, false), 1000, 2000);
    machine.disks[1].write_delay_ms = 0;
    assert_contains(move_lag_cause(machine.lun->move), "/second is too slow");
    assert_contains(switch_now(SWITCHOVER_CUTOVER), "is not ready");
    assert_in_range(host_run(IO_WRITE, 7, 6, false), 0, 50);

    uint64_t before = machine.disks[1].sectors_written;

    await_current(25000);
    machine_run_for(25000);
    assert_disks_equal();
    assert_int_equal(machine.disks[1].sectors_written - before, 4);
}

static void a_disk_that_goes_while_hosts_are_idle_is_missed_in_time(void **state)
{
    (void)state;
    make_ready();
    machine.disks[1].gone = true;
    machine_run_for(2000);
    assert_string_equal(move_phase(machine.lun->move), "copying");
    assert_false(move_has_second_disk(machine.lun->move));
}

static void a_disk_that_comes_back_wiped_is_copied_in_full(void **state)
{
    (void)state;
    make_ready();
    machine.disks[1].gone = true;
    machine_run_for(2000);
    memset(machine.disks[1].cache, 0, sizeof(machine.disks[1].cache));
    heal();
    await_current(6000);
    assert_disks_equal();
}

static void a_failed_truth_is_left_only_when_the_operator_says_so(void **state)
{
    (void)state;
    make_ready();
    hosts_start();
    machine_run_for(500);
    hosts.may_see_errors = machine.disks[0].gone = true;
    machine_run_for(10000);
    assert_true(hosts.errors > 0 && !machine.lun->device && !machine.lun->move->switched);
    assert_string_equal(switch_now(SWITCHOVER_CUTOVER), "");
    hosts.may_see_errors = false;
    machine_run_for(500);
    hosts_check_disk(&machine.disks[1]);
    assert_contains(switch_now(SWITCHOVER_REVERT), "is not ready");
}

static void a_bad_block_is_named_until_it_is_rewritten(void **state)
{
    (void)state;
    machine.disks[0].bad_sector = 21;
    boot_and_move();
    machine_run_for(10000);
    assert_contains(move_lag_cause(machine.lun->move), "/first: block 10 cannot be read");
    assert_int_equal(extent_set_bytes(machine.lun->move->mirror->pending), LUN_BLOCK_BYTES);
    host_run(IO_WRITE, 10, 5, false);
    await_current(5000);
    assert_disks_equal();
}

static void verifying_finds_and_mends_a_difference(void **state)
{
    (void)state;
    make_ready();
    machine.disks[1].cache[33] = 9;
    verifies = true;
    configure(true);
    assert_false(move_is_current(machine.lun->move));
    await_current(2000);
    assert_true(machine.lun->move->has_repaired);
    assert_disks_equal();
}

static void after_a_crash_only_recent_regions_are_copied(void **state)
{
    (void)state;
    make_ready();
    host_run(IO_WRITE, 1, 5, false);
    machine_run_for(10000);
    host_run(IO_WRITE, 150, 5, false);
    machine_crash(true);
    boot();
    assert_int_equal(extent_set_bytes(machine.lun->move->mirror->pending), LUN_BYTES - 8 * MIB);
}

static void a_crash_in_the_bulk_copy_repeats_only_its_last_seconds(void **state)
{
    (void)state;
    for (size_t i = 0; i < LUN_SECTORS; i++)
        machine.disks[0].cache[i] = machine.disks[0].medium[i] = 1;
    boot_and_move();
    move_configure(machine.lun->move,
                   &(struct move_settings){ .copies = true, .rate_bytes = LUN_BYTES / 20 });
    machine_run_for(14000);

    uint64_t left = extent_set_bytes(machine.lun->move->mirror->pending);

    machine_crash(true);
    boot();
    assert_in_range(extent_set_bytes(machine.lun->move->mirror->pending), left,
                    left + 5 * (LUN_BYTES / 20));
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(holes_stay_holes_and_stale_data_goes),
        TEST(it_converges_while_one_block_is_never_idle),
        TEST(flushes_and_fua_reach_both_and_reads_only_the_truth),
        TEST(ready_means_that_the_second_disk_has_flushed_what_hosts_have),
        TEST(hosts_go_on_while_the_database_stalls_in_a_switch),
        TEST(no_write_succeeds_on_one_disk_while_either_may_be_the_truth),
        TEST(a_second_disk_is_dropped_when_its_copies_pass_the_memory_limit),
        TEST(a_bad_block_of_the_second_disk_is_rewritten),
        TEST(an_unmap_that_need_not_leave_zeros_leaves_the_disks_equal),
        TEST(a_lun_that_promised_zeros_gives_them_on_any_disk),
        TEST(a_slow_disk_is_dropped_and_its_late_write_does_no_harm),
        TEST(a_disk_that_goes_while_hosts_are_idle_is_missed_in_time),
        TEST(a_disk_that_comes_back_wiped_is_copied_in_full),
        TEST(a_failed_truth_is_left_only_when_the_operator_says_so),
        TEST(a_bad_block_is_named_until_it_is_rewritten),
        TEST(verifying_finds_and_mends_a_difference),
        TEST(after_a_crash_only_recent_regions_are_copied),
        TEST(a_crash_in_the_bulk_copy_repeats_only_its_last_seconds),
        cmocka_unit_test(no_write_is_lost_and_no_read_is_stale),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
