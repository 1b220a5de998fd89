/* Starting and stopping: what systemd is told, and what happens when an array or the disk fails. */
#include "tests/integration/service/copying.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

/* Skips signs of life, unless @wanted is one. */
static const char *await_notice(int fd, const char *wanted)
{
    char *notice = scratch_alloc(2048);

    for (double began_s = now_s(); now_s() - began_s < PATIENCE_S;) {
        assert_int_equal(poll(&(struct pollfd){ .fd = fd, .events = POLLIN }, 1, PATIENCE_S * 1000),
                         1);

        ssize_t len = recv(fd, notice, 2047, 0);

        assert_true(len > 0);
        notice[len] = '\0';
        if (strcmp(notice, "WATCHDOG=1") != 0 || strcmp(wanted, notice) == 0)
            break;
    }
    assert_contains(notice, wanted);
    return notice;
}

static void systemd_hears_of_each_state_and_of_life(void **unused)
{
    struct xcopyd *xcopyd = xcopyd_new();
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    (void)unused;
    strncpy(address.sun_path, scratch_path("notify"), sizeof(address.sun_path) - 1);
    assert_int_equal(bind(fd, (struct sockaddr *)&address, sizeof(address)), 0);
    xcopyd_configure(xcopyd, "[daemon]\nlog_level = error\n");
    xcopyd->child = child_start(ARGV("env", scratch_text("NOTIFY_SOCKET=%s", address.sun_path),
                                     "WATCHDOG_USEC=600000", build_path("daemon/xcopyd"),
                                     "--config", xcopyd->config_path));
    await_notice(fd, "READY=1\nSTATUS=0 disks");
    assert_true(port_is_open("127.0.0.1", xcopyd->port));
    assert_contains(xcopyd_log(xcopyd), "xcopyd: ready: ");
    for (int i = 0; i < 3; i++)
        await_notice(fd, "WATCHDOG=1");

    write_text_file(xcopyd->config_path, "[deamon]");
    child_signal(xcopyd->child, SIGHUP);
    await_notice(fd, "RELOADING=1\nMONOTONIC_USEC=");
    await_notice(fd, "READY=1\nSTATUS=reload failed");
    child_signal(xcopyd->child, SIGINT);
    await_notice(fd, "STOPPING=1");
    close(fd);
    assert_int_equal(child_wait(xcopyd->child).status, 0);
    assert_lacks(xcopyd_log(xcopyd), "stopping");
}

static void found_name_is_remembered_across_a_restart(void **unused)
{
    struct copy_rig rig = copy_rig_new();
    struct xcopyd *xcopyd = xcopyd_start("[array a]\nportal = %s\n", rig.array->portal);
    const char *name = scratch_text("iscsi:///%s/1", rig.array->name);

    (void)unused;
    XCOPYCTL_OK(xcopyd, "resolve", name);
    /* A network gives no address to ask, so only the memory can find it now. */
    xcopyd_configure(xcopyd, "[array a]\nnetwork = 127.0.0.1/32\n");
    xcopyd_restart(xcopyd);
    assert_contains(XCOPYCTL_OK(xcopyd, "resolve", name), "remembered");
    xcopyd_stop(xcopyd);
    tgt_kill(rig.array);
}

static void stop_does_not_wait_for_a_disk_that_is_still_being_opened(void **unused)
{
    struct copy_rig rig = copy_rig_new();
    struct xcopyd *xcopyd = xcopyd_new();

    (void)unused;
    tgt_freeze(rig.array);
    xcopyd_configure(xcopyd, "[daemon]\ndevice_timeout = 200\n%s", rig.luns);
    xcopyd->child = child_start(ARGV(build_path("daemon/xcopyd"), "--config", xcopyd->config_path));
    WAIT_UNTIL(port_is_open("127.0.0.1", xcopyd->port));
    xcopyd_stop(xcopyd);
    tgt_kill(rig.array);
}

static void stop_is_bounded_even_if_an_array_never_answers(void **unused)
{
    struct copy_rig rig = copy_rig_new();

    (void)unused;
    rig.xcopyd = xcopyd_start("[daemon]\ndevice_timeout = 1000\nstop_timeout = 1\n%s", rig.luns);

    struct initiator *host = host_connect(rig.xcopyd->port, rig.xcopyd->name, NULL);
    uint8_t block[512] = { 1 };
    struct initiator_command write = {
        .lun = 3, .cdb = { 0x2a, [8] = 1 }, .out = block, .out_len = sizeof(block)
    };

    start_stalled_copy(&rig, host);
    initiator_send(host, &write);
    initiator_ping(host);
    child_signal(rig.xcopyd->child, SIGTERM);

    struct output output = child_wait(rig.xcopyd->child);

    assert_int_equal(output.status, 1);
    assert_contains(output.err, "has not answered within stop_timeout (1 s)");
    initiator_close(host);
    tgt_kill(rig.array);

    xcopyd_configure(rig.xcopyd, "%s", "");
    xcopyd_restart(rig.xcopyd);
    assert_contains(XCOPYCTL_OK(rig.xcopyd, "jobs"),
                    "the daemon stopped while the copy was running");
    xcopyd_stop(rig.xcopyd);
}

static struct initiator_result register_through_power_loss(struct initiator *host)
{
    uint8_t list[24] = { [15] = 0x77, [20] = 0x01 };

    return RUN(host, 1, CDB(0x5f, 0x06, [8] = 24), OUT(list, sizeof(list)));
}

static void fill_disk(const char *path)
{
    static const uint8_t block[4096];
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    assert_true(fd >= 0);
    while (write(fd, block, sizeof(block)) > 0)
        continue;
    assert_int_equal(errno, ENOSPC);
    close(fd);
}

static void full_disk_fails_what_must_be_saved_and_nothing_else(void **unused)
{
    const char *small = scratch_subdir("small");
    const char *text = scratch_text("[daemon]\nstate = %s/state.db\n"
                                    "[lun 1]\ndevice = @DIR@/1.img\nsize = 1M\n"
                                    "[lun 2]\ndevice = @DIR@/2.img\nsize = 1M\n",
                                    small);
    struct xcopyd *xcopyd = xcopyd_new();

    (void)unused;
    xcopyd_configure(xcopyd, "%s", text);
    xcopyd_launch(xcopyd, ARGV("unshare", "--map-root-user", "--mount", "sh", "-c",
                               "mount -t tmpfs -o size=512k small \"$0\" && exec \"$@\"", small,
                               build_path("daemon/xcopyd"), "--config", xcopyd->config_path));

    const char *filler = scratch_text("/proc/%d/root%s/filler", xcopyd->child->pid, small);
    struct initiator *host = host_connect(xcopyd->port, xcopyd->name, NULL);

    assert_scsi_good(initiator_clear_attentions(host, 1));
    fill_disk(filler);
    assert_scsi_status(register_through_power_loss(host), 0x02);
    assert_contains(xcopyd_log(xcopyd), "the disk is full");
    assert_contains(XCOPYCTL(xcopyd, "copy", "lun:1", "lun:2").err, "the disk is full");

    xcopyd_configure(xcopyd, "%s[lun 3]\ndevice = @DIR@/3.img\n", text);
    assert_contains(XCOPYCTL(xcopyd, "reload").err, "the disk is full");
    xcopyd_configure(xcopyd, "%s[host h]\ninitiator = %s\nluns = 1\n", text,
                     INITIATOR_DEFAULT_NAME);
    XCOPYCTL_OK(xcopyd, "reload");
    assert_scsi_sense(initiator_clear_attentions(host, 2), 0x05, 0x2500);

    assert_int_equal(unlink(filler), 0);
    assert_scsi_good(initiator_clear_attentions(host, 1));
    assert_scsi_good(register_through_power_loss(host));
    initiator_logout(host);
    xcopyd_stop(xcopyd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(systemd_hears_of_each_state_and_of_life),
        cmocka_unit_test(found_name_is_remembered_across_a_restart),
        cmocka_unit_test(stop_does_not_wait_for_a_disk_that_is_still_being_opened),
        cmocka_unit_test(stop_is_bounded_even_if_an_array_never_answers),
        cmocka_unit_test(full_disk_fails_what_must_be_saved_and_nothing_else),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
