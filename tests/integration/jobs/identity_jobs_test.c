/* A job, or a host's copy, writes the disk that was named and no other. */
#include "tests/integration/jobs/helpers.h"

#include <fcntl.h>
#include <sys/file.h>

#define SIZE (2 * MIB)
#define ALONE(...) child_run(xcopyctl_argv(NULL, ARGV("--standalone", __VA_ARGS__)))

/* Stock arrays, so their disks of one number have one designator. */
static struct tgt *alpha, *beta;
static const char *image;

static int set_up(void **state)
{
    (void)state;
    alpha = tgt_start(&(struct tgt_options){ .same_ids = true });
    beta = tgt_start(&(struct tgt_options){ .same_ids = true });
    image = new_image(SIZE, SOURCE_SEED);
    return 0;
}

static const char *arrays(void)
{
    return scratch_text("[array alpha]\nportal = %s\n[array beta]\nportal = %s\n", alpha->portal,
                        beta->portal);
}

static void a_lun_with_a_remote_disks_designator_is_not_that_disk(void **state)
{
    (void)state;
    const char *naa = "naa = 600102030405060708090a0b0c0d0e0f\n";
    const char *theirs = new_image(SIZE, PREFILL_SEED), *ours = new_image(SIZE, PREFILL_SEED);
    struct xcopyd *array = xcopyd_start("[lun 1]\ndevice = %s\n%s", theirs, naa);
    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAY "[lun 1]\ndevice = %s\n%s", ours, naa);
    XCOPYCTL_OK(xcopyd, "copy", "--verify", image, xcopyd_url(array, 1));
    assert_image_pattern(theirs, 0, SIZE, SOURCE_SEED, 0);
    assert_prefilled(ours);
    xcopyd_stop(xcopyd);
    xcopyd_stop(array);
}

static void an_operators_address_is_meant_and_a_hosts_is_a_hint(void **state)
{
    (void)state;
    struct tgt_lun on_alpha = new_lun(alpha, SIZE, PREFILL_SEED);
    struct tgt_lun on_beta = new_lun(beta, SIZE, PREFILL_SEED);
    struct xcopyd *xcopyd = xcopyd_start("%s[lun 1]\ndevice = %s\n[host h]\ninitiator = " HOST_NAME(
                                             "h") "\nluns = 1\narrays = alpha, beta\n",
                                         arrays(), new_image(SIZE, 3));
    const char *mixed =
        scratch_text("iscsi://%s/%s/%u", beta->portal, alpha->name, on_alpha.number);
    const char *where = scratch_text("is at %s, in array alpha", alpha->portal);
    assert_fails(XCOPYCTL(xcopyd, "copy", image, mixed), 1, where);
    assert_prefilled(on_alpha.path);

    struct initiator *host = host_login(xcopyd, HOST_NAME("h"));
    host_set_alias(host, 1, 7, alpha->name, beta->port);
    assert_scsi_good(
        host_copy(host, 1, host_cscd(host, 1, 512), cscd_disk(7, on_alpha.number, 512), 8, 0, 0));
    initiator_logout(host);
    /* Where the host's hint has led must not be taken for the operator's meaning. */
    assert_fails(XCOPYCTL(xcopyd, "copy", image, mixed), 1, where);
    assert_image_copied(on_alpha.path, 0, 4096, 3, 0, PREFILL_SEED);
    assert_prefilled(on_beta.path);
    xcopyd_stop(xcopyd);
}

static void a_disk_that_may_be_a_forbidden_lun_is_refused_until_it_reads_differently(void **state)
{
    (void)state;
    struct tgt_lun guarded = new_lun(alpha, SIZE, PREFILL_SEED);
    struct tgt_lun other = new_lun(beta, SIZE, PREFILL_SEED);
    struct xcopyd *xcopyd =
        xcopyd_start("%s[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\nread_only = yes\n[host "
                     "h]\ninitiator = " HOST_NAME("h") "\nluns = 1\narrays = beta\n",
                     arrays(), new_image(SIZE, 3), guarded.url);
    struct initiator *host = host_login(xcopyd, HOST_NAME("h"));
    struct view from = host_cscd(host, 1, 512), to = cscd_disk(7, other.number, 512);
    host_set_alias(host, 1, 7, beta->name, beta->port);
    assert_fails(XCOPYCTL(xcopyd, "copy", image, other.url), 1,
                 "cannot be told from that LUN's disk");
    assert_scsi_sense(host_copy(host, 1, from, to, 8, 0, 0), 0x0a, 0x0d02);
    assert_prefilled(other.path);

    pattern_write(other.path, 0, 512, 4);
    assert_scsi_good(host_copy(host, 1, from, to, 8, 0, 0));
    XCOPYCTL_OK(xcopyd, "copy", image, other.url);
    assert_image_pattern(other.path, 0, SIZE, SOURCE_SEED, 0);
    assert_prefilled(guarded.path);
    initiator_logout(host);
    xcopyd_stop(xcopyd);
}

static void two_arrays_may_ship_with_one_target_name(void **state)
{
    (void)state;
    const struct tgt_options options = { .name = "iqn.2005-10.org.freenas.ctl:vm" };
    struct tgt *old = tgt_start(&options), *new = tgt_start(&options);
    struct tgt_lun from = new_lun(old, SIZE, SOURCE_SEED), to = new_lun(new, SIZE, PREFILL_SEED);
    struct xcopyd *xcopyd = xcopyd_start(LOOPBACK_ARRAY);
    struct output output = ALONE("copy", from.url, to.url);
    assert_string_equal(output.err, "");
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);
    pattern_write(to.path, 0, SIZE, PREFILL_SEED);
    XCOPYCTL_OK(xcopyd, "copy", "--verify", from.url, to.url);
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);
    assert_image_pattern(from.path, 0, SIZE, SOURCE_SEED, 0);
    xcopyd_stop(xcopyd);
}

static void one_disk_by_two_names_is_copied_as_by_memmove_and_never_resumed(void **state)
{
    (void)state;
    struct tgt_lun disk = new_lun(alpha, 8 * MIB, SOURCE_SEED);
    struct xcopyd *xcopyd = xcopyd_start("%s", arrays());
    const json_t *job = XCOPYCTL_JSON(xcopyd, "copy", disk.path, disk.url, "--length=6M",
                                      "--destination-offset=512");
    assert_contains(json_string_value(json_array_get(json_object_get(job, "warnings"), 0)),
                    "may be the same disk");
    assert_image_copied(disk.path, 512, 6 * MIB, SOURCE_SEED, 0, SOURCE_SEED);

    pattern_write(disk.path, 0, 8 * MIB, SOURCE_SEED);
    XCOPYCTL_OK(xcopyd, "copy", disk.path, disk.url, "--length=6M", "--source-offset=512");
    assert_image_copied(disk.path, 0, 6 * MIB, SOURCE_SEED, 512, SOURCE_SEED);

    assert_fails(
        ALONE("copy", disk.path, disk.url, "--length=6M", "--source-offset=512", "--verify"), 1,
        "do not repeat the copy");

    const char *id = DETACH(xcopyd, "copy", disk.path, disk.url, "--length=6M",
                            "--source-offset=512", "--rate=16K");
    xcopyd_kill(xcopyd);
    xcopyd_restart(xcopyd);
    assert_fails(XCOPYCTL(xcopyd, "wait", id), 1, "may have overwritten its source");
    xcopyd_stop(xcopyd);
}

static void a_file_that_may_be_the_source_is_not_extended(void **state)
{
    (void)state;
    struct tgt_lun disk = new_lun(alpha, SIZE, SOURCE_SEED);
    assert_fails(ALONE("copy", disk.url, disk.path, "--destination-offset=512K"), 1,
                 "may be the same disk");
    assert_int_equal(image_size(disk.path), SIZE);
    assert_image_pattern(disk.path, 0, SIZE, SOURCE_SEED, 0);

    const char *other = new_image(SIZE, PREFILL_SEED);
    assert_string_equal(ALONE("copy", disk.url, other, "--destination-offset=512K").err, "");
    assert_image_copied(other, 512 * KIB, SIZE, SOURCE_SEED, 0, PREFILL_SEED);
}

static void a_rebuild_warns_of_two_members_that_may_be_one_disk(void **state)
{
    (void)state;
    struct tgt_lun member = new_lun(alpha, SIZE, PREFILL_SEED);
    assert_fails(ALONE("rebuild", "--from", image, "--from", member.url, "--from", member.path,
                       scratch_path("wrong.img")),
                 0, scratch_text("the sources %s and %s may be", member.url, member.path));

    const char *nearly_equal = new_image(SIZE, PREFILL_SEED);
    image_write(nearly_equal, SIZE - 700, "xy", 2);
    struct output output =
        ALONE("rebuild", "--from", member.url, "--from", nearly_equal, scratch_path("right.img"));
    assert_int_equal(output.status, 0);
    assert_string_equal(output.err, "");
}

static bool is_locked_by_qemu(const char *path)
{
    struct flock range = { .l_type = F_WRLCK, .l_start = 101, .l_len = 1 };
    int fd = open(path, O_RDWR);
    assert_int_equal(fcntl(fd, F_OFD_GETLK, &range), 0);
    close(fd);
    return range.l_type != F_UNLCK;
}

static void an_image_that_qemu_has_open_is_read_but_not_written(void **state)
{
    (void)state;
    const char *busy = new_image(SIZE, PREFILL_SEED);
    struct child *qemu =
        child_start(ARGV("qemu-io", "--image-opts", "-c", "sleep 60000",
                         scratch_text("driver=raw,file.filename=%s,file.locking=on", busy)));
    WAIT_UNTIL(is_locked_by_qemu(busy));
    assert_fails(ALONE("copy", image, busy), 1, "is locked");
    assert_fails(ALONE("copy", busy, scratch_path("read.img")), 0, "may change during the copy");
    assert_prefilled(scratch_path("read.img"));
    assert_prefilled(busy);
    child_kill(qemu);

    int fd = open(busy, O_RDONLY | O_CLOEXEC);
    assert_int_equal(flock(fd, LOCK_SH), 0);
    assert_fails(ALONE("copy", image, busy), 1, "is locked");
    close(fd);
    assert_int_equal(ALONE("copy", image, busy).status, 0);
}

static void an_exported_file_is_kept_from_standalone_copies_and_from_qemu(void **state)
{
    (void)state;
    const char *paths[] = { new_image(SIZE, PREFILL_SEED), new_image(SIZE, PREFILL_SEED) };
    struct xcopyd *xcopyd = xcopyd_start(
        "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\nread_only = yes\n", paths[0], paths[1]);
    for (size_t i = 0; i < COUNT_OF(paths); i++) {
        assert_fails(ALONE("copy", image, paths[i]), 1, "an xcopyd that exports it");
        assert_fails(child_run(ARGV("qemu-io", "-f", "raw", "-c", "write 0 512", paths[i])), 1,
                     "lock");
        assert_prefilled(paths[i]);
    }
    assert_fails(ALONE("copy", paths[0], scratch_path("live.img")), 0,
                 "may change during the copy");
    assert_string_equal(ALONE("copy", paths[1], scratch_path("still.img")).err, "");
    xcopyd_stop(xcopyd);
}

/* The array is an xcopyd, since tgt tells its capacity even when it is reserved. */
static void a_reservation_on_the_array_is_reported_as_one(void **state)
{
    (void)state;
    struct xcopyd *array = xcopyd_start("[lun 1]\ndevice = %s\n", new_image(SIZE, PREFILL_SEED));
    struct xcopyd *xcopyd =
        xcopyd_start(LOOPBACK_ARRAY "[lun 1]\ndevice = %s\n", new_image(SIZE, 3));
    struct initiator *holder = host_login(array, NULL), *host = host_login(xcopyd, NULL);
    assert_scsi_good(RUN(holder, 1, CDB(0x16)));
    host_set_alias(host, 1, 7, array->name, array->port);
    assert_scsi_sense(host_copy(host, 1, host_cscd(host, 1, 512), cscd_disk(7, 1, 512), 8, 0, 0),
                      0x0a, 0x0d01);
    initiator_logout(host);
    initiator_logout(holder);
    xcopyd_stop(xcopyd);
    xcopyd_stop(array);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_lun_with_a_remote_disks_designator_is_not_that_disk),
        cmocka_unit_test(an_operators_address_is_meant_and_a_hosts_is_a_hint),
        cmocka_unit_test(a_disk_that_may_be_a_forbidden_lun_is_refused_until_it_reads_differently),
        cmocka_unit_test(two_arrays_may_ship_with_one_target_name),
        cmocka_unit_test(one_disk_by_two_names_is_copied_as_by_memmove_and_never_resumed),
        cmocka_unit_test(a_file_that_may_be_the_source_is_not_extended),
        cmocka_unit_test(a_rebuild_warns_of_two_members_that_may_be_one_disk),
        cmocka_unit_test(an_image_that_qemu_has_open_is_read_but_not_written),
        cmocka_unit_test(an_exported_file_is_kept_from_standalone_copies_and_from_qemu),
        cmocka_unit_test(a_reservation_on_the_array_is_reported_as_one),
    };
    return cmocka_run_group_tests(tests, set_up, NULL);
}
