/* A takeover without Pacemaker: the daemon is killed, and another starts on its state under another
 * host name. */
#include "daemon/state/json.h"
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/proxy.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#define DISK_BYTES (64 * MIB)
#define UNIT_ATTENTION 6

static struct tgt *array;
static struct tgt_lun disk;
static struct proxy *proxy;
static struct xcopyd *xcopyd;

/* Not by the fixture, which would add a name. */
static void configure(const char *failover, const char *more_portals)
{
    write_text_file(xcopyd->config_path,
                    scratch_text("[daemon]\nfailover = %s\nstate = %s\ncontrol = %s\n"
                                 "[port 1]\nlisten = %s\n[array a]\nportal = %s%s\n"
                                 "[lun 1]\ndevice = iscsi://%s/%s/1\n",
                                 failover, xcopyd->state_path, xcopyd->control_path, xcopyd->portal,
                                 proxy_portal(proxy), more_portals, proxy_portal(proxy),
                                 array->name));
}

static void start_on(const char *node)
{
    xcopyd_launch(xcopyd, ARGV("unshare", "--uts", "sh", "-c", "hostname \"$0\" && exec \"$@\"",
                               node, build_path("daemon/xcopyd"), "--config", xcopyd->config_path));
}

static void take_over(void)
{
    xcopyd_kill(xcopyd);
    start_on("second");
}

static struct initiator *connect_as(uint64_t isid)
{
    return initiator_login(&(struct initiator_options){
        .port = xcopyd->port, .target = "iqn.2026-12.local.xcopyd:first", .isid = isid });
}

static struct initiator *log_in_as(uint64_t isid)
{
    struct initiator *host = connect_as(isid);
    assert_scsi_good(initiator_clear_attentions(host, 1));
    return host;
}

static struct initiator_result write_pattern(struct initiator *host, uint32_t seed)
{
    return RUN(host, 1, WRITE_16(0, 8), OUT(new_pattern(8 * BLOCK, seed), 8 * BLOCK));
}

static int set_up(void **state)
{
    (void)state;
    array = tgt_start(NULL);
    disk = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = DISK_BYTES });
    proxy = proxy_start(array->portal, 0);
    xcopyd = xcopyd_new();
    configure("yes", "");
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    xcopyd_stop(xcopyd);
    proxy_stop(proxy);
    tgt_kill(array);
    return 0;
}

static void second_daemon_says_who_has_the_state(void **state)
{
    (void)state;
    start_on("first");
    child_freeze(xcopyd->child);
    struct output second =
        child_run(ARGV(build_path("daemon/xcopyd"), "--config", xcopyd->config_path));
    child_thaw(xcopyd->child);
    assert_int_equal(second.status, 1);
    assert_contains(second.err, scratch_text("in use by another xcopyd, process %d on first",
                                             (int)xcopyd->child->pid));
}

/* Returns the command line of a daemon with another database in the same folder. */
static const char *const *configure_neighbour(struct xcopyd *neighbour, const char *failover)
{
    xcopyd_configure(neighbour, "[daemon]\nfailover = %s\nstate = %s2\n", failover,
                     xcopyd->state_path);
    static const char *argv[4] = { [1] = "--config" };
    argv[0] = build_path("daemon/xcopyd");
    argv[2] = neighbour->config_path;
    return argv;
}

static void folder_is_shared_only_without_failover(void **state)
{
    (void)state;
    struct xcopyd *neighbour = xcopyd_new();
    for (int first_has_it = 1; first_has_it >= 0; first_has_it--) {
        configure(first_has_it ? "yes" : "no", "");
        start_on("first");
        struct output second =
            child_run(configure_neighbour(neighbour, first_has_it ? "no" : "yes"));
        assert_int_equal(second.status, 1);
        assert_contains(second.err, scratch_text("in use by another xcopyd, process %d on first",
                                                 (int)xcopyd->child->pid));
    }
    xcopyd_launch(neighbour, configure_neighbour(neighbour, "no"));
    xcopyd_stop(neighbour);
}

static void host_sees_a_failover_and_keeps_its_reservation(void **state)
{
    (void)state;
    uint8_t reservation[24];
    start_on("first");
    struct initiator *host = log_in_as(1);
    const uint8_t *designators = host_vpd_page(host, 1, 0x83);
    host_reserve(host, 1, EXCLUSIVE_ACCESS);
    take_over();
    initiator_close(host);

    host = connect_as(1);
    assert_scsi_sense(host_test_unit_ready(host, 1), UNIT_ATTENTION, 0x2907);
    assert_memory_equal(host_vpd_page(host, 1, 0x83), designators,
                        4 + initiator_get(designators + 2, 2));
    assert_scsi_good(RUN(host, 1, CDB(0x5e, 1, 0, 0, 0, 0, 0, 0, 24), IN(reservation, 24)));
    assert_bytes(reservation, 0, 0, 0, 1, 0, 0, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0x2a, 0, 0, 0, 0, 0, 3);
    struct initiator *other = log_in_as(2);
    assert_scsi_status(write_pattern(other, 2), RESERVATION_CONFLICT);
    assert_scsi_good(write_pattern(host, 3));

    host_unregister(host, 1);
    take_over();
    initiator_close(host);
    initiator_close(other);
    other = log_in_as(2);
    assert_scsi_good(write_pattern(other, 2));
    initiator_logout(other);
}

static void start_without_failover_is_a_power_on_for_good(void **state)
{
    (void)state;
    start_on("first");
    struct initiator *host = log_in_as(1);
    host_reserve(host, 1, EXCLUSIVE_ACCESS);
    initiator_logout(host);
    configure("no", "");
    XCOPYCTL_OK(xcopyd, "reload");
    assert_contains(xcopyd_log(xcopyd), "the new failover needs a restart");

    for (int on = 0; on < 2; on++) {
        configure(on ? "yes" : "no", "");
        start_on("first");
        host = connect_as(2);
        assert_scsi_sense(host_test_unit_ready(host, 1), UNIT_ATTENTION, on ? 0x2907 : 0x2900);
        assert_scsi_good(write_pattern(host, 2));
        initiator_logout(host);
    }
}

static void die_with_a_write_on_its_way(void)
{
    struct initiator *host = log_in_as(1);
    assert_scsi_good(write_pattern(host, 1));
    proxy_hold(proxy);
    SEND(host, 1, WRITE_16(0, 8), OUT(new_pattern(8 * BLOCK, 2), 8 * BLOCK));
    WAIT_UNTIL(proxy_counts(proxy).held_bytes > 8 * BLOCK);
    xcopyd_kill(xcopyd);
    initiator_close(host);
}

static void assert_newer_data_stays(void)
{
    struct initiator *host = log_in_as(1);
    assert_scsi_good(write_pattern(host, 3));
    initiator_logout(host);
    proxy_release(proxy);
    assert_image_copied(disk.path, 0, 8 * BLOCK, 3, 0, 0);
}

static void late_write_does_not_land(void **state)
{
    (void)state;
    start_on("first");
    die_with_a_write_on_its_way();
    start_on("second");
    assert_newer_data_stays();
    assert_lacks(xcopyd_log(xcopyd), "writing without that");
}

static void late_write_does_not_land_though_its_portal_is_gone(void **state)
{
    (void)state;
    configure("yes", scratch_text(", %s", array->portal));
    start_on("first");
    die_with_a_write_on_its_way();
    proxy_refuse(proxy, true);
    start_on("second");
    assert_newer_data_stays();
}

/* Only the last daemon can reach the portal through which its write is on the way. */
static void bytes_are_not_read_while_a_late_write_may_land(void **state)
{
    (void)state;
    configure("yes\ndevice_timeout = 6", scratch_text(", %s", array->portal));
    start_on("first");
    proxy_freeze(proxy, true);
    take_over();
    struct initiator *host = log_in_as(1);
    uint8_t block[BLOCK];
    assert_scsi_good(RUN(host, 1, READ_16(0, 1), IN(block, BLOCK)));
    assert_contains(xcopyd_log(xcopyd), "writing without that");
    initiator_logout(host);
    proxy_freeze(proxy, false);
}

/* The address is not among the array's portals, so it counts as another box with the same name. */
static void silent_address_that_is_tried_later_holds_writes_back_briefly_and_once(void **state)
{
    (void)state;
    struct proxy *silent = proxy_start(array->portal, 0);
    const char *url = scratch_text("iscsi://%s/%s/1", proxy_portal(silent), array->name);
    proxy_freeze(silent, true);
    configure("yes\ndevice_timeout = 3", "\nnetwork = 127.0.0.0/8");
    start_on("first");
    struct initiator *host = log_in_as(1);
    assert_scsi_good(write_pattern(host, 1));

    assert_int_equal(XCOPYCTL(xcopyd, "info", url).status, 1);
    assert_scsi_good(write_pattern(host, 2));
    assert_contains(xcopyd_log(xcopyd), "writing without that");
    size_t logged = strlen(xcopyd_log(xcopyd));
    assert_int_equal(XCOPYCTL(xcopyd, "info", url).status, 1);
    assert_scsi_good(write_pattern(host, 3));
    assert_lacks(xcopyd_log(xcopyd) + logged, "writing without that");
    initiator_logout(host);
    proxy_stop(silent);
}

/* A planned takeover keeps a snapshot's data. After a crash, only its change record is left. */
static void snapshots_and_change_records_pass_to_the_successor(void **state)
{
    (void)state;
    const char *frozen = scratch_path("frozen.img"), *backup = scratch_path("backup.img");
    pattern_write(disk.path, 48 * MIB, 16 * MIB, 4);
    start_on("first");
    XCOPYCTL_OK(xcopyd, "backup", "lun:1", backup);
    struct initiator *host = log_in_as(1);
    assert_scsi_good(write_pattern(host, 1));
    XCOPYCTL_OK(xcopyd, "snapshot", "create", "before", "lun:1");
    assert_scsi_good(write_pattern(host, 2));
    initiator_logout(host);

    start_on("second");
    XCOPYCTL_OK(xcopyd, "copy", "lun:1@before", frozen);
    assert_image_pattern(frozen, 0, 8 * BLOCK, 1, 0);
    host = log_in_as(1);
    assert_scsi_good(
        RUN(host, 1, WRITE_16(32 * MIB / BLOCK, 8), OUT(new_pattern(8 * BLOCK, 3), 8 * BLOCK)));
    xcopyd_kill(xcopyd);
    initiator_close(host);

    start_on("first");
    assert_contains(XCOPYCTL_OK(xcopyd, "snapshot", "list"), "lost");
    assert_int_equal(XCOPYCTL(xcopyd, "copy", "lun:1@before", frozen).status, 1);
    json_t *job = json_loads(XCOPYCTL_OK(xcopyd, "--json", "backup", "lun:1", backup), 0, NULL);
    assert_in_range(json_count_at(job, "bytes_written"), 16 * BLOCK, 12 * MIB);
    json_decref(job);
    assert_image_pattern(backup, 0, 8 * BLOCK, 2, 0);
    assert_image_pattern(backup, 32 * MIB, 8 * BLOCK, 3, 0);
    child_run_ok(ARGV("cmp", backup, disk.path));
}

static bool move_is_ready(void)
{
    return strstr(XCOPYCTL_OK(xcopyd, "metrics"), "\nxcopyd_move_current{id=\"1\",lun=\"1\"} 1\n");
}

/* At its first rate, catching up would take a quarter of an hour. */
static void move_catches_up_at_the_rate_that_it_was_last_given(void **state)
{
    (void)state;
    struct tgt_lun new = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = DISK_BYTES });
    pattern_write(disk.path, 0, 4 * MIB, 1);
    configure("yes", scratch_text(", %s", array->portal));
    start_on("first");
    XCOPYCTL_OK(xcopyd, "move", "--detach", "--rate=4K", "lun:1", new.url);
    XCOPYCTL_OK(xcopyd, "resume", "--rate=10G", "1");
    WAIT_UNTIL(move_is_ready());
    struct initiator *host = log_in_as(1);
    assert_scsi_good(write_pattern(host, 2));
    take_over();
    initiator_close(host);
    WAIT_UNTIL(move_is_ready());
    child_run_ok(ARGV("cmp", disk.path, new.path));
}

static void early_host_does_not_find_the_lun_not_ready(void **state)
{
    (void)state;
    start_on("first");
    xcopyd_kill(xcopyd);
    uint64_t connections = proxy_counts(proxy).connections;
    proxy_set_round_trip(proxy, 250); /* opening the disk takes some 16 */
    xcopyd->child = child_start(ARGV(build_path("daemon/xcopyd"), "--config", xcopyd->config_path));
    WAIT_UNTIL(proxy_counts(proxy).connections > connections);
    struct initiator *host = log_in_as(1);
    assert_scsi_good(write_pattern(host, 7));
    assert_image_pattern(disk.path, 0, 8 * BLOCK, 7, 0);
    initiator_close(host);
}

static void silent_portal_holds_writes_back_only_briefly(void **state)
{
    (void)state;
    struct proxy *silent = proxy_start(array->portal, 0);
    proxy_freeze(silent, true);
    configure("yes", scratch_text(", %s", proxy_portal(silent)));
    start_on("first");
    struct initiator *host = log_in_as(1);
    assert_scsi_good(write_pattern(host, 3));
    assert_contains(xcopyd_log(xcopyd), "writing without that");
    initiator_logout(host);
    proxy_stop(silent);
}

/* Over a far link a job writes through several sessions, which a near successor has no use for. */
static void job_goes_on_and_its_extra_sessions_are_ended(void **state)
{
    (void)state;
    proxy_set_round_trip(proxy, 200);
    configure("no", "");
    start_on("first");
    XCOPYCTL_OK(xcopyd, "copy", "--detach", new_image(DISK_BYTES, 2), "lun:1");
    WAIT_UNTIL(proxy_counts(proxy).open_connections > 1);
    proxy_hold(proxy);
    WAIT_UNTIL(proxy_counts(proxy).held_bytes > 0);
    xcopyd_kill(xcopyd);
    proxy_set_round_trip(proxy, 0);
    configure("yes", "");
    uint64_t before = proxy_counts(proxy).connections;
    start_on("second");
    XCOPYCTL_OK(xcopyd, "wait", "1");
    assert_true(proxy_counts(proxy).connections >= before + 4);
    assert_image_pattern(disk.path, 0, DISK_BYTES, 2, 0);

    pattern_write(disk.path, 0, DISK_BYTES, 3);
    proxy_release(proxy);
    assert_image_pattern(disk.path, 0, DISK_BYTES, 3, 0);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(second_daemon_says_who_has_the_state),
        TEST(folder_is_shared_only_without_failover),
        TEST(host_sees_a_failover_and_keeps_its_reservation),
        TEST(start_without_failover_is_a_power_on_for_good),
        TEST(late_write_does_not_land),
        TEST(late_write_does_not_land_though_its_portal_is_gone),
        TEST(early_host_does_not_find_the_lun_not_ready),
        TEST(silent_portal_holds_writes_back_only_briefly),
        TEST(bytes_are_not_read_while_a_late_write_may_land),
        TEST(silent_address_that_is_tried_later_holds_writes_back_briefly_and_once),
        TEST(snapshots_and_change_records_pass_to_the_successor),
        TEST(move_catches_up_at_the_rate_that_it_was_last_given),
        TEST(job_goes_on_and_its_extra_sessions_are_ended),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
