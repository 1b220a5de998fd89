/* The file system of the state database fills up. What the operator is told must still come true.
 */
#include "tests/integration/jobs/helpers.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>

#define SIZE (32 * MIB)

static struct xcopyd *daemon_;
static const char *folder, *source;

static int set_up(void **state)
{
    (void)state;
    folder = scratch_subdir("small");
    assert_int_equal(unshare(CLONE_NEWNS), 0);
    assert_int_equal(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), 0);
    assert_int_equal(mount("tmpfs", folder, "tmpfs", 0, "size=4m"), 0);
    source = new_image(SIZE, SOURCE_SEED);
    daemon_ = xcopyd_start("[daemon]\nstate = %s/state.db\n", folder);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    xcopyd_stop(daemon_);
    return umount2(folder, MNT_DETACH);
}

static void fill_up(void)
{
    static const char page[4096];
    int fd = open(scratch_text("%s/filler", folder), O_WRONLY | O_CREAT, 0600);
    while (write(fd, page, sizeof(page)) > 0)
        continue;
    close(fd);
}

/* The operator puts the disk to other use, and the machine goes down before there is room. */
static void reuse_and_restart(const char *const paths[])
{
    for (size_t i = 0; paths[i]; i++)
        pattern_write(paths[i], 0, SIZE, PREFILL_SEED);
    xcopyd_kill(daemon_);
    assert_int_equal(unlink(scratch_text("%s/filler", folder)), 0);
    xcopyd_restart(daemon_);
}

static const char *start_copy(const char *to)
{
    return DETACH(daemon_, "copy", source, to, "--rate=64K");
}

static void a_job_that_was_shown_as_stopped_stays_so(void **state)
{
    (void)state;
    const char *paths[] = { new_image(SIZE, 0), new_image(SIZE, 0), new_image(SIZE, 0), NULL };
    const char *paused = start_copy(paths[0]);
    XCOPYCTL_OK(daemon_, "pause", paused);
    const char *failed = start_copy(paths[1]), *cancelled = start_copy(paths[2]);
    fill_up();
    assert_fails(XCOPYCTL(daemon_, "wait", failed), 1, "the disk is full");
    assert_fails(XCOPYCTL(daemon_, "wait", cancelled), 1, "the disk is full");
    XCOPYCTL_OK(daemon_, "cancel", cancelled);
    XCOPYCTL_OK(daemon_, "cancel", paused);

    reuse_and_restart(paths);
    for (int restarts = 0; restarts < 2; restarts++) {
        assert_true(job_says(daemon_, failed, "state", "failed"));
        assert_true(job_says(daemon_, cancelled, "state", "cancelled"));
        assert_true(job_says(daemon_, paused, "state", "cancelled"));
        xcopyd_restart(daemon_);
    }
    for (size_t i = 0; paths[i]; i++)
        assert_prefilled(paths[i]);
}

static void once_it_is_resumed_it_goes_on_after_a_restart_again(void **state)
{
    (void)state;
    const char *to = new_image(SIZE, 0), *id = start_copy(to);
    fill_up();
    assert_fails(XCOPYCTL(daemon_, "wait", id), 1, "the disk is full");
    assert_int_equal(unlink(scratch_text("%s/filler", folder)), 0);
    XCOPYCTL_OK(daemon_, "resume", id);
    xcopyd_kill(daemon_);
    xcopyd_restart(daemon_);
    assert_true(job_says(daemon_, id, "state", "running"));
    XCOPYCTL_OK(daemon_, "resume", id, "--rate=10G");
    XCOPYCTL_OK(daemon_, "wait", id);
    assert_image_pattern(to, 0, SIZE, SOURCE_SEED, 0);
}

static void with_no_stop_file_it_is_not_shown_as_stopped(void **state)
{
    (void)state;
    const char *stop_file = scratch_text("%s/state.db-stops", folder);
    xcopyd_stop(daemon_);
    assert_int_equal(unlink(stop_file), 0);
    assert_int_equal(symlink("absent/folder", stop_file), 0);
    xcopyd_restart(daemon_);
    const char *id = start_copy(new_image(SIZE, 0));
    fill_up();
    WAIT_UNTIL(job_says(daemon_, id, "phase", "waiting"));
    assert_fails(XCOPYCTL(daemon_, "cancel", id), 1, "a restart would undo the stop");
    assert_true(job_says(daemon_, id, "state", "running"));
    assert_int_equal(unlink(scratch_text("%s/filler", folder)), 0);
    WAIT_UNTIL(job_says(daemon_, id, "state", "cancelled"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_job_that_was_shown_as_stopped_stays_so),
        cmocka_unit_test(once_it_is_resumed_it_goes_on_after_a_restart_again),
        cmocka_unit_test(with_no_stop_file_it_is_not_shown_as_stopped),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
