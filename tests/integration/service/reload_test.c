/* What a reload changes, and what it must not. */
#include "tests/integration/service/copying.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILE_LUN(n) "[lun " #n "]\ndevice = @DIR@/" #n ".img\nsize = 1M\n"
#define PATIENT "[daemon]\ndevice_timeout = 200\n"
#define HOST "[host h]\ninitiator = " INITIATOR_DEFAULT_NAME "\n"

static void new_lun_appears_to_a_host_that_stays_logged_in(void **unused)
{
    struct xcopyd *xcopyd = xcopyd_start(FILE_LUN(1));
    struct initiator *host = host_connect(xcopyd->port, xcopyd->name, NULL);

    (void)unused;
    assert_scsi_good(initiator_clear_attentions(host, 1));
    xcopyd_reload(xcopyd, "[daemon]\nmemory = 64M\n" FILE_LUN(1) FILE_LUN(2));
    assert_scsi_sense(host_test_unit_ready(host, 1), 0x06, 0x3f0e);
    WAIT_UNTIL(initiator_clear_attentions(host, 2).status == 0);
    assert_contains(XCOPYCTL_OK(xcopyd, "metrics"), "xcopyd_buffer_budget_bytes 67108864");
    initiator_logout(host);
    xcopyd_stop(xcopyd);
}

static void bad_file_or_busy_port_keeps_the_old_configuration(void **unused)
{
    struct xcopyd *other = xcopyd_start("%s", ""), *xcopyd = xcopyd_start(FILE_LUN(1));
    struct initiator *host = host_connect(xcopyd->port, xcopyd->name, NULL);

    (void)unused;
    assert_scsi_good(initiator_clear_attentions(host, 1));
    xcopyd_reload(xcopyd, FILE_LUN(2) "sise = 2M\n");
    assert_contains(xcopyd_log(xcopyd), "the old configuration stays");
    assert_contains(xcopyd_log(xcopyd), "unknown key \"sise\" in [lun 2]; the nearest is \"size\"");

    xcopyd_configure(xcopyd, FILE_LUN(2) "[port 9]\nlisten = %s\n", other->portal);

    struct output output = XCOPYCTL(xcopyd, "reload");

    assert_int_equal(output.status, 2);
    assert_contains(output.err, other->portal);
    assert_scsi_good(host_test_unit_ready(host, 1));
    assert_scsi_sense(host_test_unit_ready(host, 2), 0x05, 0x2500);

    xcopyd_configure(xcopyd, FILE_LUN(2));
    assert_contains(XCOPYCTL_OK(xcopyd, "reload"), "reloaded 1 disk");
    assert_scsi_sense(initiator_clear_attentions(host, 1), 0x05, 0x2500);
    initiator_logout(host);
    xcopyd_stop(xcopyd);
    xcopyd_stop(other);
}

static void fixed_settings_are_reported_and_the_rest_applies(void **unused)
{
    struct xcopyd *xcopyd = xcopyd_start("%s", "");

    (void)unused;
    xcopyd_reload(xcopyd,
                  "[daemon]\nname = iqn.new\nstate = new.db\ncontrol = new.sock\n" FILE_LUN(1));
    assert_contains(xcopyd_log(xcopyd), "the new name needs a restart; the new state needs a "
                                        "restart; the new control needs a restart");

    struct initiator *host = host_connect(xcopyd->port, xcopyd->name, NULL);

    WAIT_UNTIL(initiator_clear_attentions(host, 1).status == 0);
    assert_int_equal(access(scratch_text("%s/new.db", xcopyd->dir), F_OK), -1);
    initiator_logout(host);
    xcopyd_stop(xcopyd);
    assert_int_equal(access(xcopyd->control_path, F_OK), -1);
}

static void running_copy_outlasts_the_removal_of_a_neighbour(void **unused)
{
    struct copy_rig rig = copy_rig_new();

    (void)unused;
    rig.xcopyd = xcopyd_start(PATIENT "[lun 1]\ndevice = %s\n%s", rig.spare.url, rig.luns);

    struct initiator *host = host_connect(rig.xcopyd->port, rig.xcopyd->name, NULL);
    uint32_t tag = start_stalled_copy(&rig, host);

    xcopyd_reload(rig.xcopyd, PATIENT "%s" FILE_LUN(4), rig.luns);
    xcopyd_reload(rig.xcopyd, "nonsense");
    tgt_thaw(rig.array);
    assert_scsi_good(initiator_collect(host, tag));
    assert_image_copied(rig.destination.path, 0, COPY_BYTES, SOURCE_SEED, 0, PREFILL_SEED);
    initiator_logout(host);
    xcopyd_stop(rig.xcopyd);
    tgt_kill(rig.array);
}

static void withdrawn_right_stops_a_running_copy_before_it_writes(void **unused)
{
    struct copy_rig rig = copy_rig_new();

    (void)unused;
    rig.xcopyd = xcopyd_start(PATIENT "%s" HOST "luns = 2, 3\n", rig.luns);

    struct initiator *host = host_connect(rig.xcopyd->port, rig.xcopyd->name, NULL);
    uint32_t tag = start_stalled_copy(&rig, host);

    xcopyd_reload(rig.xcopyd, PATIENT "%s" HOST "luns = 2, 3:ro\n", rig.luns);
    tgt_thaw(rig.array);
    assert_int_not_equal(initiator_collect(host, tag).status, 0);
    assert_image_pattern(rig.destination.path, 0, DISK_BYTES, PREFILL_SEED, 0);

    xcopyd_reload(rig.xcopyd, PATIENT "%s[host other]\ninitiator = iqn.other\n", rig.luns);
    initiator_await_close(host);
    initiator_close(host);
    xcopyd_stop(rig.xcopyd);
    tgt_kill(rig.array);
}

static void changed_secret_file_takes_effect(void **unused)
{
    const char *text = scratch_text(HOST "chap_user = h\nchap_secret_file = %s\n",
                                    scratch_file("secret", "the first secret\n"));
    struct xcopyd *xcopyd = xcopyd_start("[daemon]\nlog_level = debug\n%s", text);
    struct initiator_options options = { .port = xcopyd->port,
                                         .target = xcopyd->name,
                                         .chap_user = "h",
                                         .chap_secret = "the first secret" };
    int status;

    (void)unused;
    initiator_logout(initiator_login(&options));
    scratch_file("secret", "the second secret\n");
    xcopyd_reload(xcopyd, "[daemon]\nlog_level = debug\n%s", text);
    assert_null(initiator_try_login(&options, &status));
    options.chap_secret = "the second secret";
    initiator_logout(initiator_login(&options));
    xcopyd_stop(xcopyd);
    assert_int_equal(child_run(ARGV("grep", "-aE", "(first|second) secret", xcopyd->state_path,
                                    xcopyd->child->err_path))
                         .status,
                     1);
}

/* A pipe in place of the file stands for a file server that does not answer. */
static void stuck_read_holds_up_neither_hosts_nor_a_stop(void **unused)
{
    struct xcopyd *xcopyd = xcopyd_start(FILE_LUN(1));
    int writer;

    (void)unused;
    assert_int_equal(unlink(xcopyd->config_path), 0);
    assert_int_equal(mkfifo(xcopyd->config_path, 0600), 0);
    child_signal(xcopyd->child, SIGHUP);
    WAIT_UNTIL((writer = open(xcopyd->config_path, O_WRONLY | O_NONBLOCK | O_CLOEXEC)) >= 0);
    child_signal(xcopyd->child, SIGHUP);

    struct initiator *host = host_connect(xcopyd->port, xcopyd->name, NULL);

    assert_scsi_good(initiator_clear_attentions(host, 1));
    initiator_logout(host);
    xcopyd_stop(xcopyd);
    close(writer);
}

static void last_of_many_signals_is_not_lost(void **unused)
{
    struct xcopyd *xcopyd = xcopyd_start(FILE_LUN(1));

    (void)unused;
    for (int i = 0; i < 10; i++)
        child_signal(xcopyd->child, SIGHUP);
    xcopyd_configure(xcopyd, FILE_LUN(1) FILE_LUN(2));
    child_signal(xcopyd->child, SIGHUP);
    xcopyd_wait_for_log(xcopyd, "reloaded 2 disks");
    child_signal(xcopyd->child, SIGHUP);
    xcopyd_stop(xcopyd);
}

static void rate_limit_hides_no_reload_and_no_new_identity(void **unused)
{
    struct xcopyd *xcopyd = xcopyd_start("%s", "");
    const char *luns = "";

    (void)unused;
    for (int n = 1; n <= 22; n++) {
        luns = scratch_text("%s[lun %d]\ndevice = @DIR@/%d.img\nsize = 1M\n", luns, n, n);
        xcopyd_reload(xcopyd, "%s", luns);
    }
    assert_contains(xcopyd_log(xcopyd), "reloaded 22 disks");
    assert_contains(xcopyd_log(xcopyd), "LUN 22 has the new identity");
    xcopyd_stop(xcopyd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(new_lun_appears_to_a_host_that_stays_logged_in),
        cmocka_unit_test(bad_file_or_busy_port_keeps_the_old_configuration),
        cmocka_unit_test(fixed_settings_are_reported_and_the_rest_applies),
        cmocka_unit_test(running_copy_outlasts_the_removal_of_a_neighbour),
        cmocka_unit_test(withdrawn_right_stops_a_running_copy_before_it_writes),
        cmocka_unit_test(changed_secret_file_takes_effect),
        cmocka_unit_test(stuck_read_holds_up_neither_hosts_nor_a_stop),
        cmocka_unit_test(last_of_many_signals_is_not_lost),
        cmocka_unit_test(rate_limit_hides_no_reload_and_no_new_identity),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
