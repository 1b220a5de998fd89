/* Task attributes, task management and teardown. A frozen array keeps commands in flight. */
#include "tests/integration/server/rig.h"

#include <string.h>

enum {
    FILE_LUN = 1,
    REMOTE_LUN
};
enum {
    PREFILL = 1,
    FRESH = 2
};
enum {
    COMPLETE,
    NO_TASK,
    NO_LUN,
    NOT_SUPPORTED = 5,
    SUCCEEDED = 7
};

#define DISK_BYTES MIB

static int start(void **state)
{
    (void)state;
    xcopyd = xcopyd_start("[daemon]\ndevice_timeout = 60\n%s", create_two_luns(FRESH, PREFILL));
    return 0;
}

static int connect_hosts(void **state)
{
    (void)state;
    pattern_write(remote.path, 0, DISK_BYTES, PREFILL);
    host = host_login(xcopyd, HOST_NAME("a"));
    other = host_login(xcopyd, HOST_NAME("b"));
    return 0;
}

static int drop_hosts(void **state)
{
    (void)state;
    tgt_thaw(array);
    initiator_close(host);
    initiator_close(other);
    host = other = NULL;
    return 0;
}

static uint32_t send_write(struct initiator *from, enum initiator_attribute attribute, uint64_t lba,
                           uint32_t seed)
{
    uint32_t tag = SEND(from, REMOTE_LUN, WRITE_16(lba, 1), OUT(new_pattern(BLOCK, seed), BLOCK),
                        .attribute = attribute);

    initiator_ping(from);
    return tag;
}

static uint32_t send_probe(struct initiator *from, enum initiator_attribute attribute)
{
    return SEND(from, REMOTE_LUN, CDB(0x00), .attribute = attribute);
}

/* The answer waits for the array, and whatever is on the disk at that moment stays there. */
static void assert_waits_for_array(struct initiator *asker, uint32_t request)
{
    uint8_t *at_answer = scratch_alloc(DISK_BYTES), *later = scratch_alloc(DISK_BYTES);

    assert_false(initiator_answered(asker, request, QUIET_MS));
    tgt_thaw(array);
    assert_int_equal(initiator_collect(asker, request).status, COMPLETE);
    image_read(remote.path, 0, at_answer, DISK_BYTES);

    struct initiator *witness = host_login(xcopyd, HOST_NAME("witness"));

    assert_scsi_good(RUN(witness, REMOTE_LUN, CDB(0x35)));
    initiator_logout(witness);
    image_read(remote.path, 0, later, DISK_BYTES);
    assert_memory_equal(at_answer, later, DISK_BYTES);
}

static void assert_no_status(struct initiator *from, uint32_t tag)
{
    initiator_ping(from);
    assert_false(initiator_answered(from, tag, 0));
}

static void attributes_order_the_commands_of_all_hosts(void **state)
{
    (void)state;
    tgt_freeze(array);

    uint32_t write = send_write(host, INITIATOR_SIMPLE, 0, FRESH);

    assert_scsi_good(initiator_collect(other, send_probe(other, INITIATOR_SIMPLE)));

    uint32_t ordered = send_write(other, INITIATOR_ORDERED, 0, 3);
    uint32_t behind = send_probe(host, INITIATOR_SIMPLE);

    assert_scsi_good(initiator_collect(host, send_probe(host, INITIATOR_HEAD_OF_QUEUE)));
    host_vpd_page(host, REMOTE_LUN, 0x83);
    assert_scsi_good(host_test_unit_ready(host, FILE_LUN));
    assert_false(initiator_answered(host, behind, QUIET_MS));
    tgt_thaw(array);
    assert_scsi_good(initiator_collect(host, behind));
    assert_image_copied(remote.path, 0, BLOCK, 3, 0, PREFILL);
    assert_scsi_good(initiator_collect(host, write));
    assert_scsi_good(initiator_collect(other, ordered));
    assert_scsi_sense(initiator_collect(host, send_probe(host, INITIATOR_ACA)), 5, 0x4900);
}

static void an_aborted_dormant_command_never_runs(void **state)
{
    (void)state;
    tgt_freeze(array);

    uint32_t first = send_write(host, INITIATOR_SIMPLE, 0, FRESH);
    uint32_t dormant = send_write(host, INITIATOR_ORDERED, 1, FRESH);
    uint32_t behind = send_probe(host, INITIATOR_SIMPLE);

    assert_int_equal(initiator_manage(host, ABORT_TASK, REMOTE_LUN, dormant), COMPLETE);
    assert_scsi_good(initiator_collect(host, behind));
    tgt_thaw(array);
    assert_scsi_good(initiator_collect(host, first));
    assert_no_status(host, dormant);
    assert_image_copied(remote.path, 0, BLOCK, FRESH, 0, PREFILL);
}

static void abort_task_waits_for_its_write_alone(void **state)
{
    (void)state;
    tgt_freeze(array);

    uint32_t aborted = send_write(host, INITIATOR_SIMPLE, 0, FRESH);
    uint8_t data[BLOCK];
    uint32_t spared = SEND(host, REMOTE_LUN, READ_16(5, 1), IN(data, BLOCK));

    assert_waits_for_array(host, initiator_send_manage(host, ABORT_TASK, REMOTE_LUN, aborted));
    assert_scsi_good(initiator_collect(host, spared));
    assert_no_status(host, aborted);
}

static void a_reused_tag_aborts_the_commands_of_that_host(void **state)
{
    (void)state;
    struct initiator_pdu twin = { .header = { 0x01, 0x81, [9] = FILE_LUN } };

    tgt_freeze(array);

    uint32_t write = send_write(host, INITIATOR_SIMPLE, 0, FRESH);
    uint32_t dormant = send_write(host, INITIATOR_ORDERED, 1, FRESH);
    uint32_t foreign = send_probe(other, INITIATOR_SIMPLE);

    initiator_put(twin.header + 16, 4, write);
    initiator_put(twin.header + 24, 4, (*initiator_cmd_sn(host))++);
    initiator_send_pdu(host, &twin);
    assert_scsi_good(initiator_collect(other, foreign));
    assert_no_status(host, write);
    tgt_thaw(array);
    assert_scsi_sense(initiator_collect(host, write), 0x0b, 0x4e00);
    assert_no_status(host, dormant);
    assert_image_pattern(remote.path, BLOCK, BLOCK, PREFILL, BLOCK);
}

static void an_abort_stops_a_command_between_its_steps(void **state)
{
    (void)state;
    uint8_t data[2 * BLOCK];

    pattern_fill(data, BLOCK, PREFILL, 0);
    pattern_fill(data + BLOCK, BLOCK, FRESH, 0);
    tgt_freeze(array);
    SEND(host, REMOTE_LUN, CDB(0x89, 0, BE64(0), BE32(1)), OUT(data, 2 * BLOCK));
    /* These three wait for the range that the first has locked. */
    SEND(host, REMOTE_LUN, CDB(0x8b, 0, BE64(0), BE32(1)), OUT(data + BLOCK, BLOCK));
    SEND(host, REMOTE_LUN, CDB(0x8e, 2, BE64(0), BE32(1)), OUT(data + BLOCK, BLOCK));
    SEND(host, REMOTE_LUN, CDB(0x93, 0, BE64(0), BE32(8)), OUT(data + BLOCK, BLOCK));

    uint32_t request = initiator_send_manage(host, ABORT_TASK_SET, REMOTE_LUN, 0);

    initiator_ping(host);
    initiator_ping(host);
    tgt_thaw(array);
    assert_int_equal(initiator_collect(host, request).status, COMPLETE);
    assert_image_pattern(remote.path, 0, DISK_BYTES, PREFILL, 0);
}

static void abort_task_set_spares_other_hosts(void **state)
{
    (void)state;
    uint8_t data[BLOCK];

    tgt_freeze(array);

    uint32_t own = send_write(host, INITIATOR_SIMPLE, 0, FRESH);
    uint32_t foreign = SEND(other, REMOTE_LUN, READ_16(5, 1), IN(data, BLOCK));

    initiator_ping(other);
    assert_waits_for_array(host, initiator_send_manage(host, ABORT_TASK_SET, REMOTE_LUN, 0));
    assert_scsi_good(initiator_collect(other, foreign));
    assert_no_status(host, own);
}

static void check_clearing(int function, int attention)
{
    tgt_freeze(array);

    uint32_t foreign = send_write(other, INITIATOR_SIMPLE, 1, FRESH);
    uint32_t own = send_write(host, INITIATOR_ORDERED, 0, FRESH);
    uint32_t request = initiator_send_manage(host, function, REMOTE_LUN, 0);

    initiator_ping(host);

    uint32_t latecomer = send_probe(other, INITIATOR_SIMPLE);

    assert_false(initiator_answered(other, latecomer, QUIET_MS));
    assert_waits_for_array(host, request);
    assert_scsi_status(initiator_collect(other, foreign), TASK_ABORTED);
    assert_no_status(host, own);
    assert_image_pattern(remote.path, 0, BLOCK, PREFILL, 0);
    if (attention) {
        assert_scsi_sense(initiator_collect(other, latecomer), 6, attention);
        assert_scsi_sense(host_test_unit_ready(host, REMOTE_LUN), 6, attention);
    } else {
        assert_scsi_good(initiator_collect(other, latecomer));
    }
    assert_scsi_good(host_test_unit_ready(other, REMOTE_LUN));
}

static void clear_task_set_aborts_for_every_host(void **state)
{
    (void)state;
    check_clearing(CLEAR_TASK_SET, 0);
}

static void a_lun_reset_touches_one_unit(void **state)
{
    (void)state;
    check_clearing(LUN_RESET, 0x2903);
    assert_scsi_good(host_test_unit_ready(other, FILE_LUN));
}

static void a_target_reset_touches_every_unit(void **state)
{
    (void)state;
    assert_scsi_good(RUN(other, FILE_LUN, CDB(0x16)));
    check_clearing(WARM_RESET, 0x2900);
    assert_scsi_sense(host_test_unit_ready(host, 0), 6, 0x2900);
    assert_scsi_sense(host_test_unit_ready(host, FILE_LUN), 6, 0x2900);
    assert_scsi_good(host_test_unit_ready(host, FILE_LUN));
}

static void a_reset_stops_a_copy_that_came_through_another_unit(void **state)
{
    (void)state;
    tgt_freeze(array);

    uint32_t copy = host_send_copy(other, 0, FILE_LUN, REMOTE_LUN, 64);

    assert_false(initiator_answered(other, copy, QUIET_MS));

    uint32_t request = initiator_send_manage(host, LUN_RESET, REMOTE_LUN, 0);

    initiator_ping(host);
    tgt_thaw(array);
    assert_int_equal(initiator_collect(host, request).status, COMPLETE);
    initiator_ping(other);
    assert_true(initiator_answered(other, copy, 0));
    assert_scsi_status(initiator_collect(other, copy), TASK_ABORTED);
}

static void a_stuck_unit_delays_no_reset_of_another(void **state)
{
    (void)state;
    tgt_freeze(array);
    send_write(other, INITIATOR_SIMPLE, 0, FRESH);

    uint32_t stuck = initiator_send_manage(other, LUN_RESET, REMOTE_LUN, 0);

    initiator_ping(other);
    assert_int_equal(initiator_manage(host, LUN_RESET, FILE_LUN, 0), COMPLETE);
    assert_waits_for_array(other, stuck);
}

static void a_reset_ends_a_write_whose_data_never_comes(void **state)
{
    (void)state;
    struct initiator *silent =
        initiator_login(&(struct initiator_options){ .port = xcopyd->port,
                                                     .target = xcopyd->name,
                                                     .no_immediate_data = true,
                                                     .initial_r2t = true });
    struct initiator_pdu r2t;

    initiator_clear_attentions(silent, REMOTE_LUN);
    SEND(silent, REMOTE_LUN, WRITE_16(0, 1), OUT(new_pattern(BLOCK, FRESH), BLOCK));
    assert_true(initiator_receive_pdu(silent, &r2t));
    assert_int_equal(r2t.header[0], 0x31);
    assert_int_equal(initiator_manage(host, LUN_RESET, REMOTE_LUN, 0), COMPLETE);
    initiator_close(silent);
    assert_image_pattern(remote.path, 0, BLOCK, PREFILL, 0);
}

static void queries_and_unknown_functions_are_answered(void **state)
{
    (void)state;
    tgt_freeze(array);

    uint32_t write = send_write(host, INITIATOR_SIMPLE, 0, FRESH);

    assert_int_equal(initiator_manage(host, QUERY_TASK, REMOTE_LUN, write), SUCCEEDED);
    assert_int_equal(initiator_manage(host, QUERY_TASK_SET, REMOTE_LUN, 0), SUCCEEDED);
    assert_int_equal(initiator_manage(other, QUERY_TASK_SET, REMOTE_LUN, 0), COMPLETE);
    assert_int_equal(initiator_manage(other, ABORT_TASK, REMOTE_LUN, write), NO_TASK);
    tgt_thaw(array);
    assert_scsi_good(initiator_collect(host, write));
    assert_int_equal(initiator_manage(host, QUERY_TASK, REMOTE_LUN, write), COMPLETE);
    assert_int_equal(initiator_manage(host, QUERY_EVENT, FILE_LUN, 0), COMPLETE);
    assert_int_equal(initiator_manage(other, LUN_RESET, FILE_LUN, 0), COMPLETE);
    assert_int_equal(initiator_manage(host, QUERY_EVENT, FILE_LUN, 0), SUCCEEDED);
    assert_int_equal(initiator_manage(host, LUN_RESET, 9, 0), NO_LUN);
    assert_int_equal(initiator_manage(host, CLEAR_ACA, FILE_LUN, 0), NOT_SUPPORTED);
}

static void a_nexus_reset_ends_one_session_and_a_cold_reset_all(void **state)
{
    (void)state;
    assert_scsi_good(RUN(host, FILE_LUN, CDB(0x16)));
    tgt_freeze(array);
    send_write(host, INITIATOR_SIMPLE, 0, FRESH);
    assert_waits_for_array(host, initiator_send_manage(host, NEXUS_RESET, 0, 0));
    initiator_await_close(host);
    assert_scsi_good(host_test_unit_ready(other, FILE_LUN));

    struct initiator *third = host_login(xcopyd, HOST_NAME("c"));

    assert_int_equal(initiator_manage(third, COLD_RESET, 0, 0), COMPLETE);
    initiator_await_close(other);
    initiator_close(third);
}

static void a_lost_host_keeps_its_reservation_until_its_write_is_over(void **state)
{
    (void)state;
    assert_scsi_good(RUN(host, FILE_LUN, CDB(0x16)));
    tgt_freeze(array);
    send_write(host, INITIATOR_SIMPLE, 0, FRESH);
    send_write(host, INITIATOR_ORDERED, 1, FRESH);
    initiator_send_manage(host, ABORT_TASK_SET, REMOTE_LUN, 0);
    initiator_ping(host);
    initiator_close(host);
    host = NULL;
    initiator_ping(other);
    assert_scsi_status(host_test_unit_ready(other, FILE_LUN), RESERVATION_CONFLICT);
    tgt_thaw(array);
    WAIT_UNTIL(host_is_ready(other, FILE_LUN));
    assert_image_pattern(remote.path, BLOCK, BLOCK, PREFILL, BLOCK);
}

/* The array is not thawed here until each of these has ended. */
static void teardown_ends_though_the_array_never_answers(void **state)
{
    (void)state;
    struct xcopyd *impatient =
        xcopyd_start("[daemon]\ndevice_timeout = 1\n[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n",
                     remote.url, tgt_add_disk(array, (struct tgt_disk){ .size_bytes = MIB }).url);
    struct initiator *hosts[3];

    for (size_t i = 0; i < COUNT_OF(hosts); i++) {
        hosts[i] = host_login(impatient, HOST_NAME("a"));
        WAIT_UNTIL(host_is_ready(hosts[i], 2) && host_is_ready(hosts[i], 3));
    }
    tgt_freeze(array);
    SEND(hosts[0], 3, WRITE_16(0, 1), OUT(new_pattern(BLOCK, FRESH), BLOCK));
    send_write(hosts[1], INITIATOR_SIMPLE, 0, FRESH);
    send_write(hosts[2], INITIATOR_SIMPLE, 1, FRESH);

    uint32_t reset = initiator_send_manage(hosts[0], LUN_RESET, 3, 0);

    initiator_logout(hosts[1]);
    assert_int_equal(initiator_collect(hosts[0], reset).status, COMPLETE);
    xcopyd_stop(impatient);
    initiator_close(hosts[0]);
    initiator_close(hosts[2]);
}

#define WITH_HOSTS(test) cmocka_unit_test_setup_teardown(test, connect_hosts, drop_hosts)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_HOSTS(attributes_order_the_commands_of_all_hosts),
        WITH_HOSTS(an_aborted_dormant_command_never_runs),
        WITH_HOSTS(abort_task_waits_for_its_write_alone),
        WITH_HOSTS(a_reused_tag_aborts_the_commands_of_that_host),
        WITH_HOSTS(an_abort_stops_a_command_between_its_steps),
        WITH_HOSTS(abort_task_set_spares_other_hosts),
        WITH_HOSTS(clear_task_set_aborts_for_every_host),
        WITH_HOSTS(a_lun_reset_touches_one_unit),
        WITH_HOSTS(a_target_reset_touches_every_unit),
        WITH_HOSTS(a_reset_stops_a_copy_that_came_through_another_unit),
        WITH_HOSTS(a_stuck_unit_delays_no_reset_of_another),
        WITH_HOSTS(a_reset_ends_a_write_whose_data_never_comes),
        WITH_HOSTS(queries_and_unknown_functions_are_answered),
        WITH_HOSTS(a_nexus_reset_ends_one_session_and_a_cold_reset_all),
        WITH_HOSTS(a_lost_host_keeps_its_reservation_until_its_write_is_over),
        WITH_HOSTS(teardown_ends_though_the_array_never_answers),
    };

    return cmocka_run_group_tests(tests, start, stop_daemon);
}
