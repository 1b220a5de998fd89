/* What each host may see and do, and how a reload changes that for hosts that are logged in. */
#include "tests/integration/server/rig.h"

#include <string.h>

enum {
    PREFILL = 1,
    FRESH = 2
};
enum {
    COMPLETE,
    NO_LUN = 2,
    NOT_AUTHORISED = 6
};

#define HOST(name, luns) \
    "[host " name "]\ninitiator = iqn.2026-12.org.example:" name "\nluns = " luns "\n"

static const char *disks;

static int start_array(void **state)
{
    (void)state;
    disks = create_two_luns(FRESH, PREFILL);
    return 0;
}

static void start(const char *sections)
{
    pattern_write(remote.path, 0, MIB, PREFILL);
    xcopyd = xcopyd_start("%s%s", disks, sections);
    host = host_login(xcopyd, HOST_NAME("a"));
    other = host_login(xcopyd, HOST_NAME("b"));
}

static int stop(void **state)
{
    tgt_thaw(array);
    return stop_daemon(state);
}

/* The numbers that REPORT LUNS gives, as digits. */
static const char *luns_of(struct initiator *asker)
{
    uint8_t list[128];
    char *digits = scratch_alloc(16);

    assert_scsi_good(RUN(asker, 0, CDB(0xa0, [9] = sizeof(list)), IN(list, sizeof(list))));
    for (size_t i = 0; i < initiator_get(list, 4) / 8; i++)
        digits[i] = (char)('0' + list[9 + 8 * i]);
    return digits;
}

static uint32_t send_write(struct initiator *from, uint16_t lun, uint64_t lba,
                           enum initiator_attribute attribute)
{
    uint32_t tag = SEND(from, lun, WRITE_16(lba, 1), OUT(new_pattern(BLOCK, 3), BLOCK),
                        .attribute = attribute);

    initiator_ping(from);
    return tag;
}

static struct initiator_result write_block(struct initiator *from, uint16_t lun)
{
    return initiator_collect(from, send_write(from, lun, 0, INITIATOR_SIMPLE));
}

static void a_host_sees_only_its_luns(void **state)
{
    (void)state;
    uint8_t data[BLOCK];
    int status;

    start(HOST("a", "1:ro") HOST("b", "1, 2"));
    assert_string_equal(luns_of(host), "01");
    assert_string_equal(luns_of(other), "012");
    assert_scsi_good(RUN(host, 2, CDB(0x12, [4] = 1), IN(data, 1)));
    assert_int_equal(data[0], 0x7f);
    assert_scsi_sense(write_block(host, 2), 5, 0x2500);
    assert_int_equal(initiator_manage(host, LUN_RESET, 2, 0), NO_LUN);
    assert_scsi_good(RUN(host, 1, READ_16(0, 1), IN(data, BLOCK)));
    assert_scsi_sense(write_block(host, 1), 7, 0x2700);
    assert_image_pattern(file, 0, MIB, FRESH, 0);
    assert_image_pattern(remote.path, 0, MIB, PREFILL, 0);
    assert_null(initiator_try_login(
        &(struct initiator_options){ .port = xcopyd->port, .target = xcopyd->name }, &status));
    assert_int_equal(status >> 8, 2);
}

static void a_host_that_may_only_read_cannot_disturb_the_writers(void **state)
{
    (void)state;
    const uint8_t protect[] = { BE32(0), 0x0a, 10, 0x02, 0x10, 0x08, 0x40, 0, 0, 0xff, 0xff, 0, 0 };

    start(HOST("a", "1:ro") HOST("b", "1, 2"));
    assert_scsi_sense(RUN(host, 1, CDB(0x15, 0x10, [4] = 16), OUT(protect, 16)), 7, 0x2700);
    assert_int_equal(initiator_manage(host, LUN_RESET, 1, 0), NOT_AUTHORISED);
    assert_int_equal(initiator_manage(host, CLEAR_TASK_SET, 1, 0), NOT_AUTHORISED);
    assert_int_equal(initiator_manage(host, COLD_RESET, 0, 0), NOT_AUTHORISED);
    assert_int_equal(initiator_manage(host, WARM_RESET, 0, 0), COMPLETE);
    assert_scsi_good(host_test_unit_ready(other, 1));
    assert_scsi_good(host_test_unit_ready(other, 2));
}

static void a_disk_at_lun_0_is_hidden_behind_a_copy_manager(void **state)
{
    (void)state;
    start("[lun 0]\ndevice = @DIR@/0\nsize = 1M\n" HOST("a", "1, 2") HOST("b", "0"));

    const uint8_t *stand_in = host_vpd_page(host, 0, 0x83), *disk = host_vpd_page(other, 0, 0x83);

    assert_string_equal(luns_of(host), "012");
    assert_int_equal(stand_in[0], 3);
    assert_int_equal(disk[0], 0);
    assert_memory_not_equal(stand_in + 8, disk + 8, 16);
    assert_scsi_sense(write_block(host, 0), 5, 0x2000);
    assert_int_equal(initiator_manage(host, LUN_RESET, 0, 0), COMPLETE);
    assert_scsi_good(write_block(other, 0));
    initiator_clear_attentions(host, 0);
    assert_scsi_good(initiator_collect(host, host_send_copy(host, 0, 1, 2, 8)));
}

static void the_copy_manager_at_a_hidden_lun_0_does_not_offer_aptpl(void **state)
{
    (void)state;
    uint8_t list[24] = { [15] = 0x77, [20] = 0x01 }, capabilities[8];

    start("[lun 0]\ndevice = @DIR@/0\nsize = 1M\n" HOST("a", "1, 2") HOST("b", "0"));
    assert_bad_list(RUN(host, 0, CDB(0x5f, 0, [8] = 24), OUT(list, 24)), 0x2600, 20, 0);
    assert_scsi_good(RUN(other, 0, CDB(0x5f, 0, [8] = 24), OUT(list, 24)));
    list[20] = 0;
    assert_scsi_good(RUN(host, 0, CDB(0x5f, 0, [8] = 24), OUT(list, 24)));
    assert_scsi_good(RUN(host, 0, CDB(0x5e, 2, [8] = 8), IN(capabilities, 8)));
    assert_int_equal(capabilities[2], 0x1c);
}

static void a_registration_whose_data_comes_after_the_right_has_gone_fails(void **state)
{
    (void)state;
    const uint8_t list[24] = { [15] = 0x77 };
    struct initiator_pdu command = {
        .header = { 0x01, 0xa1, [9] = 1, [16] = 0x55, [23] = 24, [32] = 0x5f, [40] = 24 }
    };
    struct initiator_pdu data = { .header = { 0x05, 0x80, [9] = 1 }, .data = list, .data_len = 24 };
    struct initiator_pdu answer;

    start(HOST("a", "1, 2") HOST("b", "1, 2"));
    initiator_put(command.header + 24, 4, (*initiator_cmd_sn(host))++);
    initiator_send_pdu(host, &command);
    assert_true(initiator_receive_pdu(host, &answer));
    assert_int_equal(answer.header[0], 0x31);
    xcopyd_reload(xcopyd, "%s" HOST("a", "1:ro, 2") HOST("b", "1, 2"), disks);
    memcpy(data.header + 16, answer.header + 16, 8);
    initiator_send_pdu(host, &data);
    assert_true(initiator_receive_pdu(host, &answer));
    assert_bytes(answer.header + 2, 0, 0x02);
    assert_bytes(answer.data + 2, 0x70, 0, 0x07);
}

static void a_reload_tells_each_host_what_changed_for_it(void **state)
{
    (void)state;
    const char *third = "[lun 3]\ndevice = @DIR@/3\nsize = 1M\n";

    start(HOST("a", "1, 2") HOST("b", "1"));
    xcopyd_reload(xcopyd, "%s%s", disks, HOST("a", "1, 2") HOST("b", "1"));
    assert_scsi_good(host_test_unit_ready(host, 1));

    xcopyd_reload(xcopyd, "%s%s%s", disks, third, HOST("a", "1, 2, 3") HOST("b", "1"));
    assert_scsi_sense(host_test_unit_ready(host, 1), 6, 0x3f0e);
    assert_scsi_good(host_test_unit_ready(host, 2));
    assert_scsi_sense(host_test_unit_ready(host, 3), 6, 0x2900);
    assert_scsi_good(initiator_clear_attentions(host, 3));
    assert_scsi_good(host_test_unit_ready(other, 1));

    xcopyd_reload(xcopyd, "%s%s", disks, HOST("a", "1, 2") HOST("b", "1:ro"));
    assert_string_equal(luns_of(host), "012");
    assert_scsi_good(host_test_unit_ready(host, 1));
    assert_scsi_sense(host_test_unit_ready(host, 3), 5, 0x2500);
    assert_scsi_sense(host_test_unit_ready(other, 1), 6, 0x2a01);
    assert_scsi_sense(write_block(other, 1), 7, 0x2700);
}

static void a_port_that_comes_or_goes_changes_the_inquiry_data(void **state)
{
    (void)state;
    uint16_t port = free_port();

    start("");
    xcopyd_reload(xcopyd, "%s[port 5]\nlisten = 127.0.0.1:%u\n", disks, port);
    for (uint16_t lun = 0; lun <= 2; lun++) {
        assert_scsi_sense(host_test_unit_ready(host, lun), 6, 0x3f03);
        assert_scsi_good(host_test_unit_ready(host, lun));
    }

    struct initiator *visitor = host_connect(port, xcopyd->name, HOST_NAME("c"));

    assert_scsi_good(initiator_clear_attentions(visitor, 2));
    xcopyd_reload(xcopyd, "%s", disks);
    initiator_await_close(visitor);
    initiator_close(visitor);
    assert_scsi_sense(host_test_unit_ready(host, 1), 6, 0x3f03);
}

static void a_reload_that_fails_changes_nothing(void **state)
{
    (void)state;
    start("");
    xcopyd_reload(xcopyd, "[lun 3]\ndevice = %s\n[port 5]\nlisten = %s\n", file, array->portal);
    assert_scsi_good(host_test_unit_ready(host, 1));
    assert_string_equal(luns_of(host), "012");
    assert_scsi_good(write_block(host, 2));
}

static void a_renumbered_lun_keeps_its_name_and_its_reservation(void **state)
{
    (void)state;
    const uint8_t registration[24] = { [15] = 7 }, reservation[24] = { [7] = 7 };

    start("");

    const uint8_t *before = host_vpd_page(host, 2, 0x83);

    assert_scsi_good(RUN(host, 2, CDB(0x5f, 0, [8] = 24), OUT(registration, 24)));
    assert_scsi_good(RUN(host, 2, CDB(0x5f, 1, 1, [8] = 24), OUT(reservation, 24)));
    xcopyd_reload(xcopyd, "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n", remote.url, file);
    assert_memory_equal(host_vpd_page(host, 1, 0x83), before, 24);
    assert_scsi_sense(host_test_unit_ready(other, 1), 6, 0x2900);
    assert_scsi_sense(host_test_unit_ready(other, 1), 6, 0x3f0e);
    assert_scsi_status(write_block(other, 1), RESERVATION_CONFLICT);
    initiator_clear_attentions(host, 1);
    assert_scsi_good(write_block(host, 1));
    assert_image_copied(remote.path, 0, BLOCK, 3, 0, PREFILL);
}

/* One write is with the array and one waits behind it, when the reload comes. */
static void check_withdrawal(const char *configuration, int key, int code)
{
    start(HOST("a", "1, 2") HOST("b", "1, 2"));
    tgt_freeze(array);

    uint32_t running = send_write(host, 2, 0, INITIATOR_SIMPLE);
    uint32_t waiting = send_write(host, 2, 1, INITIATOR_ORDERED);

    xcopyd_reload(xcopyd, "%s", configuration);
    tgt_thaw(array);
    assert_scsi_sense(initiator_collect(host, running), key, code);

    struct initiator_result result = initiator_collect(host, waiting);

    assert_scsi_status(result, 2);
    assert_image_pattern(remote.path, BLOCK, MIB - BLOCK, PREFILL, BLOCK);
    assert_image_pattern(file, 0, MIB, FRESH, 0);
}

static void a_withdrawn_lun_stops_the_hosts_commands(void **state)
{
    (void)state;
    check_withdrawal(scratch_text("%s%s", disks, HOST("a", "1") HOST("b", "1, 2")), 5, 0x2500);
    assert_scsi_good(host_test_unit_ready(other, 2));
}

static void a_withdrawn_right_to_write_stops_its_writes(void **state)
{
    (void)state;
    check_withdrawal(scratch_text("%s%s", disks, HOST("a", "1, 2:ro") HOST("b", "1")), 7, 0x2700);
}

static void a_command_never_follows_its_lun_to_another_disk(void **state)
{
    (void)state;
    check_withdrawal(scratch_text("[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n", file, remote.url),
                     5, 0x2500);
}

static void a_copy_stops_when_its_host_loses_either_disk(void **state)
{
    (void)state;
    start(HOST("a", "1, 2") HOST("b", "1, 2"));
    tgt_freeze(array);

    uint32_t stopped = host_send_copy(host, 0, 1, 2, 64),
             spared = host_send_copy(other, 0, 1, 2, 64);

    initiator_ping(host);
    initiator_ping(other);
    xcopyd_reload(xcopyd, "%s%s", disks, HOST("a", "2") HOST("b", "1:ro, 2"));
    tgt_thaw(array);
    assert_scsi_sense(initiator_collect(host, stopped), 0xa, 0x0d02);
    assert_scsi_good(initiator_collect(other, spared));
    assert_image_copied(remote.path, 0, 64 * BLOCK, FRESH, 0, PREFILL);
}

static void a_copy_stops_when_its_host_may_no_longer_write_to_the_array(void **state)
{
    (void)state;
    struct tgt *far = tgt_start(NULL);
    const char *hosts =
        scratch_text("[array far]\nportal = %s\n" HOST("b", "1") HOST("a", "1"), far->portal);
    const uint8_t by_address[32] = {
        0xe5, [5] = 1, [12] = 127, 0, 0, 1, [22] = BE16(far->port), [27] = 6, [30] = BE16(BLOCK)
    };

    tgt_add_disk(far, (struct tgt_disk){ .size_bytes = MIB });
    start(scratch_text("%sarrays = far\n", hosts));
    struct copy_list list = host_list_between(host, 1, 1, 8);
    list.cscds = joined(host_cscd(host, 1, BLOCK), (struct view){ by_address, sizeof(by_address) });
    assert_scsi_good(host_run_list(host, 0, &list));
    tgt_freeze(far);

    uint32_t tag = host_send_list(host, 0, &list);

    assert_false(initiator_answered(host, tag, QUIET_MS));
    xcopyd_reload(xcopyd, "%s%sarrays = far:ro\n", disks, hosts);
    tgt_thaw(far);
    assert_scsi_sense(initiator_collect(host, tag), 0xa, 0x0d02);
}

/* Host a leaves a copy behind, which waits for host b's range lock on the frozen array. */
static uint32_t leave_background_copy(void)
{
    start(HOST("a", "1, 2") HOST("b", "1, 2"));
    struct copy_list list = host_list_between(host, 1, 2, 1);
    list.lid4 = true;
    list.flags = 0;
    list.lid4_flags = LID4_IMMED;
    tgt_freeze(array);

    uint32_t blocker =
        SEND(other, 2, CDB(0x8b, 0, BE64(0), BE32(1)), OUT(new_pattern(BLOCK, 0), BLOCK));

    initiator_ping(other);
    assert_scsi_good(host_run_list(host, 0, &list));
    initiator_logout(host);
    host = NULL;
    return blocker;
}

static bool first_block_is_copied(void)
{
    uint8_t block[BLOCK];

    assert_scsi_good(RUN(other, 2, READ_16(0, 1), IN(block, BLOCK)));
    return memcmp(block, new_pattern(BLOCK, FRESH), BLOCK) == 0;
}

static void a_background_copy_outlives_its_session(void **state)
{
    (void)state;
    uint32_t blocker = leave_background_copy();

    xcopyd_reload(xcopyd, "%s%s", disks, HOST("a", "1, 2") HOST("b", "1, 2"));
    tgt_thaw(array);
    assert_scsi_good(initiator_collect(other, blocker));
    WAIT_UNTIL(first_block_is_copied());
}

static void a_background_copy_does_not_outlive_its_hosts_rights(void **state)
{
    (void)state;
    uint32_t blocker = leave_background_copy();

    xcopyd_reload(xcopyd, "%s%s", disks, HOST("b", "1, 2"));
    tgt_thaw(array);
    assert_scsi_good(initiator_collect(other, blocker));
    assert_false(first_block_is_copied());
}

static void a_host_that_is_removed_loses_its_session_and_its_reserve(void **state)
{
    (void)state;
    start(HOST("a", "1") HOST("b", "1"));
    assert_scsi_good(RUN(host, 1, CDB(0x16)));
    xcopyd_reload(xcopyd, "%s%s", disks, HOST("b", "1"));
    initiator_await_close(host);
    assert_scsi_good(host_test_unit_ready(other, 1));
}

static unsigned draw(uint64_t *seed, unsigned limit)
{
    *seed = *seed * UINT64_C(6364136223846793005) + 1;
    return (unsigned)(*seed >> 33) % limit;
}

static void send_anything(struct initiator *from, uint64_t *seed)
{
    static const uint8_t opcodes[] = { 0x88, 0x89, 0x8a, 0x8b, 0x8e, 0x8f, 0x91, 0x93 };
    static const enum initiator_attribute attributes[] = { INITIATOR_SIMPLE, INITIATOR_SIMPLE,
                                                           INITIATOR_ORDERED,
                                                           INITIATOR_HEAD_OF_QUEUE };
    static uint8_t data[2 * BLOCK];
    uint8_t opcode = opcodes[draw(seed, COUNT_OF(opcodes))];
    struct initiator_command command = { CDB(opcode, [13] = 1) };

    command.lun = (uint16_t)(1 + draw(seed, 2));
    command.attribute = attributes[draw(seed, COUNT_OF(attributes))];
    command.in = data;
    command.in_len = opcode == 0x88 ? BLOCK : 0;
    command.out = data;
    command.out_len = opcode == 0x89 ? 2 * BLOCK : BLOCK - command.in_len;

    uint32_t tag = initiator_send(from, &command);

    if (draw(seed, 8) == 0)
        initiator_send_manage(from, 1 + (int)draw(seed, WARM_RESET), command.lun, tag);
}

/* Each way to end a command, on top of the others. The sanitizers judge the daemon as it stops. */
static void a_storm_of_aborts_logouts_and_reloads_leaves_nothing_stuck(void **state)
{
    (void)state;
    const char *spare = new_image(MIB, 0);
    const char *layouts[] = {
        scratch_text("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n", spare, remote.url),
        scratch_text("[lun 2]\ndevice = %s\n[lun 1]\ndevice = %s\n", spare, remote.url),
        scratch_text("[lun 1]\ndevice = @DIR@/1\nsize = 1M\n[lun 2]\ndevice = %s\n", remote.url),
    };
    const char *rights[] = { "", HOST("a", "1, 2") HOST("b", "1:ro"),
                             HOST("a", "2") HOST("b", "1, 2") };
    uint64_t seed = 1;

    start("");
    for (int round = 0; round < 16; round++) {
        xcopyd_reload(xcopyd, "%s%s", layouts[draw(&seed, 3)], rights[draw(&seed, 3)]);
        tgt_thaw(array);
        initiator_close(host);
        host = host_login(xcopyd, HOST_NAME("a"));
        tgt_freeze(array);
        for (int i = 0; i < 16; i++)
            send_anything(i % 4 ? host : other, &seed);
        initiator_ping(host);
    }
    tgt_thaw(array);
    xcopyd_reload(xcopyd, "%s", layouts[0]);
    for (uint16_t lun = 1; lun <= 2; lun++)
        WAIT_UNTIL(RUN(other, lun, CDB(0x35), .attribute = INITIATOR_ORDERED).status == 0);
}

#define THEN_STOP(test) cmocka_unit_test_teardown(test, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        THEN_STOP(a_host_sees_only_its_luns),
        THEN_STOP(a_host_that_may_only_read_cannot_disturb_the_writers),
        THEN_STOP(a_disk_at_lun_0_is_hidden_behind_a_copy_manager),
        THEN_STOP(the_copy_manager_at_a_hidden_lun_0_does_not_offer_aptpl),
        THEN_STOP(a_registration_whose_data_comes_after_the_right_has_gone_fails),
        THEN_STOP(a_reload_tells_each_host_what_changed_for_it),
        THEN_STOP(a_port_that_comes_or_goes_changes_the_inquiry_data),
        THEN_STOP(a_reload_that_fails_changes_nothing),
        THEN_STOP(a_renumbered_lun_keeps_its_name_and_its_reservation),
        THEN_STOP(a_withdrawn_lun_stops_the_hosts_commands),
        THEN_STOP(a_withdrawn_right_to_write_stops_its_writes),
        THEN_STOP(a_command_never_follows_its_lun_to_another_disk),
        THEN_STOP(a_copy_stops_when_its_host_loses_either_disk),
        THEN_STOP(a_copy_stops_when_its_host_may_no_longer_write_to_the_array),
        THEN_STOP(a_background_copy_outlives_its_session),
        THEN_STOP(a_background_copy_does_not_outlive_its_hosts_rights),
        THEN_STOP(a_host_that_is_removed_loses_its_session_and_its_reserve),
        THEN_STOP(a_storm_of_aborts_logouts_and_reloads_leaves_nothing_stuck),
    };

    return cmocka_run_group_tests(tests, start_array, NULL);
}
