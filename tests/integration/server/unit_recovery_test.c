/* A LUN whose disk is down, comes back, is resized, or is replaced by another disk. */
#include "tests/integration/server/rig.h"

#include <string.h>

#include <stdio.h>
#include <unistd.h>

enum {
    FILE_LUN = 1,
    REMOTE_LUN
};
enum {
    PREFILL = 1,
    FRESH = 2
};

static const char *configuration;

static int prepare(void **state)
{
    (void)state;
    configuration =
        scratch_text("[daemon]\ndevice_timeout = 2\n%s", create_two_luns(PREFILL, PREFILL));
    return 0;
}

static void start(void)
{
    xcopyd = xcopyd_start("%s", configuration);
    host = host_login(xcopyd, HOST_NAME("a"));
}

static int stop(void **state)
{
    stop_daemon(state);
    tgt_kill(array);
    return 0;
}

static struct initiator_result write_block(uint16_t lun)
{
    return RUN(host, lun, WRITE_16(1, 1), OUT(new_pattern(BLOCK, FRESH), BLOCK));
}

static bool answers(uint16_t lun, int key, int code)
{
    struct initiator_result result = host_test_unit_ready(host, lun);

    return result.key == key && result.code == code;
}

static void a_lun_that_is_down_at_the_start_comes_up_by_itself(void **state)
{
    (void)state;
    uint8_t sense[18];

    tgt_kill(array);
    start();
    assert_scsi_sense(host_test_unit_ready(host, REMOTE_LUN), 2, 0x0401);
    assert_scsi_sense(write_block(REMOTE_LUN), 2, 0x0401);
    assert_scsi_good(RUN(host, REMOTE_LUN, CDB(0x03, [4] = 18), IN(sense, 18)));
    assert_bytes(sense, 0x70, 0, 2, BE32(0), 10, BE32(0), 0x04, 0x01);
    assert_int_equal(host_vpd_page(host, REMOTE_LUN, 0xb0)[3], 0x3c);
    host_vpd_page(host, REMOTE_LUN, 0x8f);
    assert_scsi_good(write_block(FILE_LUN));
    xcopyd_wait_for_log(xcopyd, "LUN 2 is not ready: ");

    tgt_restart(array);
    WAIT_UNTIL(answers(REMOTE_LUN, 6, 0x2a09));
    assert_scsi_good(write_block(REMOTE_LUN));
    assert_image_copied(remote.path, BLOCK, BLOCK, FRESH, 0, PREFILL);
}

static void a_missing_file_is_opened_once_it_is_there(void **state)
{
    (void)state;
    const char *aside = scratch_path("aside");

    assert_int_equal(rename(file, aside), 0);
    start();
    assert_scsi_sense(host_test_unit_ready(host, FILE_LUN), 2, 0x0401);
    assert_int_equal(rename(aside, file), 0);
    WAIT_UNTIL(host_is_ready(host, FILE_LUN));
    assert_int_equal(host_capacity_blocks(host, FILE_LUN), 2048);
}

static void a_lost_file_is_not_made_again_under_its_old_identity(void **state)
{
    (void)state;
    configuration =
        scratch_text("[lun 2]\ndevice = %s\n[lun 1]\ndevice = %s\nsize = 2M\n", remote.url, file);
    start();
    initiator_close(host);
    xcopyd_stop(xcopyd);
    assert_int_equal(unlink(file), 0);
    xcopyd_restart(xcopyd);
    host = host_login(xcopyd, HOST_NAME("a"));
    xcopyd_wait_for_log(xcopyd, "has gone; put it back");
    assert_scsi_sense(host_test_unit_ready(host, FILE_LUN), 2, 0x0401);
    assert_int_equal(access(file, F_OK), -1);

    pattern_create(file, 0, 0);
    WAIT_UNTIL(host_is_ready(host, FILE_LUN));
    assert_int_equal(host_capacity_blocks(host, FILE_LUN), 4096);
}

static void a_write_to_a_lost_array_fails_and_the_lun_recovers(void **state)
{
    (void)state;
    start();
    tgt_kill(array);

    uint32_t write = SEND(host, REMOTE_LUN, WRITE_16(1, 1), OUT(new_pattern(BLOCK, FRESH), BLOCK));

    assert_scsi_good(write_block(FILE_LUN));
    assert_int_equal(initiator_collect(host, write).key, 2);
    WAIT_UNTIL(answers(REMOTE_LUN, 2, 0x0401));
    tgt_restart(array);
    WAIT_UNTIL(host_is_ready(host, REMOTE_LUN));
    assert_scsi_good(write_block(REMOTE_LUN));
    assert_image_copied(remote.path, BLOCK, BLOCK, FRESH, 0, PREFILL);
}

static void an_idle_lun_notices_that_its_array_has_gone(void **state)
{
    (void)state;
    start();
    tgt_kill(array);
    WAIT_UNTIL(answers(REMOTE_LUN, 2, 0x0401));
    assert_scsi_good(host_test_unit_ready(host, FILE_LUN));
}

static void a_remote_resize_raises_the_attention(void **state)
{
    (void)state;
    start();
    assert_int_equal(truncate(remote.path, 2 * MIB), 0);
    tgt_restart(array);
    WAIT_UNTIL(write_block(REMOTE_LUN).code == 0x2a09);
    assert_int_equal(host_capacity_blocks(host, REMOTE_LUN), 4096);
    assert_scsi_good(write_block(REMOTE_LUN));
}

static void a_file_is_resized_by_a_reload(void **state)
{
    (void)state;
    start();
    assert_int_equal(truncate(file, 2 * MIB), 0);
    xcopyd_reload(xcopyd, "%s", configuration);
    WAIT_UNTIL(answers(FILE_LUN, 6, 0x2a09));
    assert_int_equal(host_capacity_blocks(host, FILE_LUN), 4096);

    xcopyd_reload(xcopyd, "[lun 1]\ndevice = %s\nsize = 3M\n[lun 2]\ndevice = %s\n", file,
                  remote.url);
    WAIT_UNTIL(answers(FILE_LUN, 6, 0x2a09));
    assert_int_equal(host_capacity_blocks(host, FILE_LUN), 6144);
    assert_image_pattern(file, 0, MIB, PREFILL, 0);
}

static void a_file_that_shrinks_is_never_read_past_its_end(void **state)
{
    (void)state;
    uint8_t data[BLOCK];

    start();
    assert_int_equal(truncate(file, MIB / 2), 0);
    assert_scsi_status(RUN(host, FILE_LUN, READ_16(2047, 1), IN(data, BLOCK)), 0x08);
    WAIT_UNTIL(answers(FILE_LUN, 6, 0x2a09));
    assert_scsi_sense(RUN(host, FILE_LUN, READ_16(2047, 1), IN(data, BLOCK)), 5, 0x2100);
}

static void a_replaced_file_is_not_served_after_a_reload(void **state)
{
    (void)state;
    const char *aside = scratch_path("original");

    start();
    assert_int_equal(rename(file, aside), 0);
    pattern_create(file, MIB, 3);
    xcopyd_reload(xcopyd, "%s", configuration);
    xcopyd_wait_for_log(xcopyd, "is now another disk");
    assert_scsi_sense(write_block(FILE_LUN), 2, 0x0403);
    assert_image_pattern(file, 0, MIB, 3, 0);

    assert_int_equal(rename(aside, file), 0);
    WAIT_UNTIL(write_block(FILE_LUN).status == 0);
    assert_image_copied(file, BLOCK, BLOCK, FRESH, 0, PREFILL);
}

static void a_reload_makes_a_file_read_only_and_writable(void **state)
{
    (void)state;
    const char *writable = configuration;

    configuration = scratch_text("[lun 1]\ndevice = %s\nread_only = yes\n[lun 2]\ndevice = %s\n",
                                 file, remote.url);
    start();
    xcopyd_reload(xcopyd, "%s", writable);
    assert_scsi_sense(host_test_unit_ready(host, FILE_LUN), 6, 0x2a01);
    WAIT_UNTIL(write_block(FILE_LUN).status == 0);
    xcopyd_reload(xcopyd, "%s", configuration);
    assert_scsi_sense(host_test_unit_ready(host, FILE_LUN), 6, 0x2a01);
    assert_scsi_sense(write_block(FILE_LUN), 7, 0x2700);
}

static void set_identity(const char *identity)
{
    tgt_admin(array, "--op update --mode logicalunit --tid 1 --lun 1 --params scsi_id=%s",
              identity);
}

static void another_disk_at_the_same_address_is_not_served(void **state)
{
    (void)state;
    set_identity("1111aaaa");
    start();
    set_identity("2222bbbb");
    tgt_restart(array);
    WAIT_UNTIL(write_block(REMOTE_LUN).code == 0x0403);
    assert_scsi_sense(host_test_unit_ready(host, REMOTE_LUN), 2, 0x0403);
    assert_contains(xcopyd_log(xcopyd), "is now another disk");
    assert_image_pattern(remote.path, 0, MIB, PREFILL, 0);

    set_identity("1111aaaa");
    tgt_restart(array);
    WAIT_UNTIL(write_block(REMOTE_LUN).status == 0);
}

static void a_swap_while_the_daemon_was_down_needs_a_new_identity(void **state)
{
    (void)state;
    set_identity("1111aaaa");
    start();
    initiator_close(host);
    xcopyd_stop(xcopyd);
    set_identity("2222bbbb");
    xcopyd_restart(xcopyd);
    host = host_login(xcopyd, HOST_NAME("a"));
    assert_scsi_sense(write_block(REMOTE_LUN), 2, 0x0403);
    assert_image_pattern(remote.path, 0, MIB, PREFILL, 0);

    xcopyd_reload(xcopyd, "%snaa = 600102030405060708090a0b0c0d0e0f\n", configuration);
    WAIT_UNTIL(write_block(REMOTE_LUN).status == 0);
    assert_bytes(host_vpd_page(host, REMOTE_LUN, 0x83) + 8, 0x60, 0x01, 0x02, 0x03);
}

static void a_wrong_block_size_or_device_type_is_named(void **state)
{
    (void)state;
    configuration = scratch_text("[lun 1]\ndevice = iscsi://%s/%s/0\n"
                                 "[lun 2]\ndevice = %s\nblock_size = 4096\n",
                                 array->portal, array->name, remote.url);
    start();
    xcopyd_wait_for_log(xcopyd, "is not a disk");
    xcopyd_wait_for_log(xcopyd, "has blocks of 512 bytes, but block_size is 4096");
    assert_scsi_sense(host_test_unit_ready(host, 1), 2, 0x0403);
    assert_scsi_sense(host_test_unit_ready(host, 2), 2, 0x0403);
}

#define WITH_ARRAY(test) cmocka_unit_test_setup_teardown(test, prepare, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_ARRAY(a_lun_that_is_down_at_the_start_comes_up_by_itself),
        WITH_ARRAY(a_missing_file_is_opened_once_it_is_there),
        WITH_ARRAY(a_lost_file_is_not_made_again_under_its_old_identity),
        WITH_ARRAY(a_write_to_a_lost_array_fails_and_the_lun_recovers),
        WITH_ARRAY(an_idle_lun_notices_that_its_array_has_gone),
        WITH_ARRAY(a_remote_resize_raises_the_attention),
        WITH_ARRAY(a_file_is_resized_by_a_reload),
        WITH_ARRAY(a_file_that_shrinks_is_never_read_past_its_end),
        WITH_ARRAY(a_replaced_file_is_not_served_after_a_reload),
        WITH_ARRAY(a_reload_makes_a_file_read_only_and_writable),
        WITH_ARRAY(another_disk_at_the_same_address_is_not_served),
        WITH_ARRAY(a_swap_while_the_daemon_was_down_needs_a_new_identity),
        WITH_ARRAY(a_wrong_block_size_or_device_type_is_named),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
