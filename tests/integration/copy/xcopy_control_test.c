/* The life of a copy: aliases, list identifiers, background copies, results, and every way to stop.
 */
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/proxy.h"

#include <string.h>

#define DISK_BYTES (16 * MIB)
#define NO_DATA ((struct view){ 0 })
#define REPORT_ALIASES hex("a3 0b 00000000 00001000 0000")

enum {
    ALPHA = 1,
    BETA
};
enum {
    SOURCE_SEED = 1,
    PREFILL
};

static struct tgt *alpha, *beta;
static struct tgt_lun target;
static struct proxy *to_alpha, *to_beta;
static struct xcopyd *xcopyd;
static const char *configuration;
static struct initiator *host;

static int start_all(void **state)
{
    (void)state;
    alpha = tgt_start(NULL);
    beta = tgt_start(NULL);
    tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = SOURCE_SEED });
    target = tgt_add_disk(beta, (struct tgt_disk){ .size_bytes = DISK_BYTES });
    to_alpha = proxy_start(alpha->portal, 0);
    to_beta = proxy_start(beta->portal, 0);
    configuration = scratch_text("[array alpha]\nportal = %s\n[array beta]\nportal = %s\n"
                                 "[lun 1]\ndevice = @DIR@/1.img\nsize = 1M\n",
                                 proxy_portal(to_alpha), proxy_portal(to_beta));
    xcopyd = xcopyd_start("%s", configuration);
    return 0;
}

static int stop_all(void **state)
{
    (void)state;
    proxy_stop(to_alpha);
    proxy_stop(to_beta);
    return 0;
}

static struct copy_list blocks(unsigned count, uint32_t id)
{
    struct copy_list list =
        one_segment(cscd_disk(ALPHA, 1, 512), cscd_disk(BETA, 1, 512), count, 0, 0);
    list.id = id;
    return list;
}

static struct copy_list lid4(unsigned count, uint32_t id, uint8_t flags)
{
    struct copy_list list = blocks(count, id);
    list.lid4 = true;
    list.lid4_flags = flags;
    return list;
}

static struct initiator_result run(struct copy_list list)
{
    return host_run_list(host, 0, &list);
}

static uint32_t start(struct copy_list list)
{
    uint32_t tag = host_send_list(host, 0, &list);
    initiator_ping(host);
    return tag;
}

/* Both arrays are logged in to, so that a frozen link stalls a copy and not a login. */
static int log_in(void **state)
{
    (void)state;
    proxy_freeze(to_alpha, false);
    pattern_write(target.path, 0, DISK_BYTES, PREFILL);
    host = host_login(xcopyd, NULL);
    host_set_alias(host, 0, ALPHA, alpha->name, proxy_port(to_alpha));
    host_set_alias(host, 0, BETA, beta->name, proxy_port(to_beta));
    assert_scsi_good(run(blocks(0, 200)));
    return 0;
}

static int log_out(void **state)
{
    (void)state;
    initiator_close(host);
    return 0;
}

static struct view ask(unsigned action, uint32_t id, size_t room)
{
    return host_in(
        host, 0, hex("84 %02x %08x 00000000 %08zx 0000", action, action < 5 ? id << 24 : id, room),
        room);
}

static void assert_unknown(unsigned action, uint32_t id)
{
    struct view data;
    struct view cdb =
        hex("84 %02x %08x 00000000 00000100 0000", action, action < 5 ? id << 24 : id);
    assert_scsi_sense(host_try_in(host, 0, cdb, 256, &data), 0x05, 0x2400);
}

static void assert_nothing_is_running_or_written(void)
{
    WAIT_UNTIL(!strstr(XCOPYCTL_OK(xcopyd, "--json", "jobs"), "\"running\""));
    assert_image_pattern(target.path, 0, DISK_BYTES, PREFILL, 0);
}

static void an_alias_list_belongs_to_one_nexus_and_unit_until_a_reset(void **state)
{
    (void)state;
    struct initiator *other = host_login(xcopyd, NULL);
    struct view entry = hex("0000000000000005 00 0000 00 0000 0008 500601603b2019d4");
    assert_scsi_good(host_change_aliases(host, 1, entry));
    struct view reply = host_in(host, 1, REPORT_ALIASES, 4096);
    assert_hex(reply.data, reply.len,
               "0000001c 0000 0001 0000000000000005 00 0000 00 0000 0008 500601603b2019d4");
    reply = host_in(other, 0, REPORT_ALIASES, 4096);
    assert_hex(reply.data, reply.len, "00000004 00000000");
    struct copy_list list = blocks(1, 0);
    assert_scsi_sense(host_run_list(other, 0, &list), 0x0a, 0x0d02);
    assert_scsi_sense(host_run_list(host, 1, &list), 0x0a, 0x0d02);

    assert_int_equal(initiator_manage(other, LUN_RESET, 0, 0), 0);
    initiator_clear_attentions(host, 0);
    assert_int_equal(host_in(host, 0, REPORT_ALIASES, 4096).len, 8);
    assert_int_equal(host_in(host, 1, REPORT_ALIASES, 4096).len, 32);
    assert_unknown(0, 200);
    initiator_logout(other);
}

static void no_reservation_blocks_report_aliases(void **state)
{
    (void)state;
    struct initiator *other = host_login(xcopyd, HOST_NAME("other"));
    size_t len = host_in(host, 0, REPORT_ALIASES, 4096).len;

    assert_scsi_good(RUN(other, 0, CDB(0x16)));
    assert_scsi_status(host_test_unit_ready(host, 0), RESERVATION_CONFLICT);
    assert_int_equal(host_in(host, 0, REPORT_ALIASES, 4096).len, len);
    assert_scsi_good(RUN(other, 0, CDB(0x17)));
    host_reserve(other, 0, EXCLUSIVE_ACCESS);
    assert_int_equal(host_in(host, 0, REPORT_ALIASES, 4096).len, len);
    host_unregister(other, 0);
    initiator_logout(other);
}

static void aliases_cannot_change_while_a_copy_uses_them(void **state)
{
    (void)state;
    proxy_freeze(to_alpha, true);
    uint32_t tag = start(blocks(8, 1));
    struct view removal = hex("0000000000000001 80 0000 00 0000 0000");
    assert_scsi_sense(host_change_aliases(host, 0, removal), 0x05, 0x0016);
    proxy_freeze(to_alpha, false);
    assert_scsi_good(initiator_collect(host, tag));
    assert_scsi_good(host_change_aliases(host, 0, removal));
    assert_scsi_sense(run(blocks(8, 1)), 0x0a, 0x0d02);
}

static void both_forms_of_the_limits_agree(void **state)
{
    (void)state;
    const char *types = "1b 000102030405060708090a0b0c0d0e0f10111213141516 e4e5e6ea";
    struct view reply = ask(3, 0, 256);
    assert_hex(reply.data, reply.len,
               "00000043 01 000000 0100 0400 0000f000 10000000 0000f000 00040000 00100000 0000 "
               "0080 80 000000 000000 %s",
               types);
    reply = host_in(host, 0, hex("12 01 8f 0400 00"), 1024);
    assert_hex(reply.data + 1, reply.len - 1,
               "8f 00b4  0001 0010 0e 83 03 00011c 84 07 00010304050607 00"
               "0004 001c 00000000 0100 0400 0000f000 0000f000 00*12 "
               "0008 001c %s  000c 0008 0004 c000 c001 0000"
               "8001 0020 00000080 00000080 10000000 00*20  9101 000c 00100000 00*8  c001 001c "
               "00040000 00*24",
               types);
}

static void every_reply_is_cut_to_its_allocation_length(void **state)
{
    (void)state;
    for (unsigned action = 0; action < 8; action += action == 1 ? 2 : 1) {
        assert_scsi_good(run(blocks(1, 1)));
        assert_int_equal(ask(action, 1, 1).len, 1);
        struct view whole = ask(action, 1, 4096);
        assert_int_equal(whole.len, 4 + get_be32(whole.data));
        assert_scsi_good(run(blocks(1, 1)));
        assert_int_equal(ask(action, 1, whole.len).len, whole.len);
        assert_scsi_good(run(blocks(1, 1)));
        assert_int_equal(ask(action, 1, 0).len, 0);
    }
    for (size_t room = 0; room < 2; room++)
        assert_int_equal(host_in(host, 0, hex("a3 0b 00000000 %08zx 0000", room), 64).len, room);
}

static void held_data_is_the_newest_and_goes_once_read(void **state)
{
    (void)state;
    struct copy_list list = blocks(512, 3);
    list.segments = with_byte(list.segments, 0, 0x0d);
    assert_scsi_good(run(list));
    struct view reply = ask(1, 3, MIB);
    assert_hex(reply.data, 4, "00040000");
    assert_pattern(reply.data + 4, 256 * KIB, SOURCE_SEED, 0);
    assert_unknown(1, 3);
    assert_int_equal(ask(0, 3, 12).data[4], 0x01);

    list = lid4(513, 0x01020304, 0);
    list.segments = with_byte(list.segments, 0, 0x0d);
    assert_scsi_good(run(list));
    reply = ask(6, 0x01020304, MIB);
    assert_hex(reply.data, 6, "00040020 01 81");
    assert_hex(reply.data + 32, 4, "00040000");
    assert_pattern(reply.data + 36, 256 * KIB, SOURCE_SEED, 512);
    assert_unknown(6, 0x01020304);
}

static void a_list_identifier_serves_one_copy_at_a_time(void **state)
{
    (void)state;
    proxy_freeze(to_alpha, true);
    struct copy_list shared = blocks(8, 2);
    shared.flags = LIST_USAGE_DROP;
    uint32_t tags[] = { start(blocks(8, 1)), start(shared), start(shared) };
    assert_scsi_sense(run(blocks(8, 1)), 0x05, 0x0016);
    assert_scsi_sense(run(lid4(8, 1, 0)), 0x05, 0x2600);
    assert_hex(ask(0, 1, 12).data, 12, "00000008 00 0001 00 00000000");
    assert_int_equal(ask(5, 1, 32).data[5], 0x11);
    assert_unknown(4, 1);
    proxy_freeze(to_alpha, false);
    for (size_t i = 0; i < COUNT_OF(tags); i++)
        assert_scsi_good(initiator_collect(host, tags[i]));
    assert_hex(ask(4, 1, 12).data, 4, "00000000");
    assert_hex(ask(0, 1, 12).data, 12, "00000008 01 0001 00 00001000");
    assert_unknown(0, 1);

    shared = blocks(8, 0);
    shared.flags = LIST_USAGE_NO_ID;
    assert_scsi_good(run(shared));
    assert_unknown(0, 0);
}

static void g_sense_counts_the_segments_with_good_status(void **state)
{
    (void)state;
    struct copy_list list = lid4(8, 1, LID4_G_SENSE);
    list.segments = joined(segment_blocks(1, 2, 4, 0, 0), segment_blocks(1, 2, 4, 4, 4));
    struct initiator_result result = run(list);
    assert_scsi_good(result);
    assert_hex(result.sense, result.sense_len, "70 00 0f 00000000 0a 00000002 0020 00000000");
    assert_image_copied(target.path, 0, 4096, SOURCE_SEED, 0, PREFILL);
}

static void a_background_copy_reports_by_status_and_outlives_its_nexus(void **state)
{
    (void)state;
    proxy_freeze(to_alpha, true);
    assert_scsi_good(run(lid4(8, 70000, LID4_IMMED)));
    assert_hex(ask(5, 70000, 64).data, 32,
               "0000001c 01 12 0000 00000064 00 00 00 00 00*8 0001 00*6");
    proxy_freeze(to_alpha, false);
    WAIT_UNTIL(ask(5, 70000, 64).data[5] != 0x12);
    assert_hex(ask(5, 70000, 64).data, 32,
               "0000001c 01 01 0002 fffffffe 00 00 00 00 0000000000001000 0001 00*6");

    struct copy_list failing = lid4(8, 5, LID4_IMMED);
    failing.cscds = with_byte(failing.cscds, 19, 99);
    assert_scsi_good(run(failing));
    WAIT_UNTIL(ask(5, 5, 64).data[5] != 0x12);
    assert_hex(ask(5, 5, 64).data, 52,
               "00000030 01 02 0000 fffffffe 02 14 12 00 00*16 "
               "70 00 0a 00000000 0a 00000000 0d02 00 800030 0000");

    proxy_freeze(to_alpha, true);
    assert_scsi_good(run(lid4(32768, 6, LID4_IMMED)));
    initiator_logout(host);
    host = NULL;
    proxy_freeze(to_alpha, false);
    WAIT_UNTIL(!strstr(XCOPYCTL_OK(xcopyd, "--json", "jobs"), "\"running\""));
    assert_image_pattern(target.path, 0, DISK_BYTES, SOURCE_SEED, 0);
}

static void the_most_copies_run_at_once_and_one_more_is_refused(void **state)
{
    (void)state;
    proxy_freeze(to_alpha, true);
    for (uint32_t id = 0; id < 128; id++)
        assert_scsi_good(run(lid4(1, id, LID4_IMMED)));
    assert_scsi_sense(run(lid4(1, 128, LID4_IMMED)), 0x05, 0x5503);
    proxy_freeze(to_alpha, false);
    for (uint32_t id = 0; id < 128; id++)
        WAIT_UNTIL(ask(5, id, 64).data[5] == 0x01);
}

static uint32_t send_abort(uint32_t id)
{
    struct initiator_command command = { .cdb = { 0x83, 0x1c, 0, 0, 0, (uint8_t)id } };
    uint32_t tag = initiator_send(host, &command);
    initiator_ping(host);
    return tag;
}

static void copy_operation_abort_stops_a_copy_and_leaves_its_status(void **state)
{
    (void)state;
    proxy_freeze(to_alpha, true);
    assert_scsi_good(run(lid4(32768, 1, LID4_IMMED)));
    uint32_t foreground = start(lid4(32768, 2, 0)), aborts[] = { send_abort(1), send_abort(2) };
    proxy_freeze(to_alpha, false);
    assert_scsi_good(initiator_collect(host, aborts[0]));
    assert_scsi_good(initiator_collect(host, aborts[1]));
    assert_scsi_sense(initiator_collect(host, foreground), 0x0a, 0x2f02);
    struct view status = ask(5, 1, 64);
    assert_true(status.len == 32 && status.data[5] == 0x60 && status.data[12] == 0x40);
    assert_scsi_good(initiator_collect(host, send_abort(1)));
    assert_scsi_sense(initiator_collect(host, send_abort(3)), 0x05, 0x2400);
    assert_nothing_is_running_or_written();
}

static void an_abort_or_reset_is_answered_only_when_no_write_can_land(void **state)
{
    (void)state;
    static const int functions[] = { ABORT_TASK, ABORT_TASK_SET, LUN_RESET };
    for (size_t i = 0; i < COUNT_OF(functions); i++) {
        uint64_t sent = proxy_counts(to_beta).bytes_to_server;
        proxy_freeze(to_beta, true);
        uint32_t copy = start(blocks(32768, 1));
        WAIT_UNTIL(proxy_counts(to_beta).bytes_to_server > sent + 4096);
        uint32_t tag = initiator_send_manage(host, functions[i], 0, copy);
        assert_false(initiator_answered(host, tag, 200));
        proxy_freeze(to_beta, false);
        assert_int_equal(initiator_collect(host, tag).status, 0);
        pattern_write(target.path, 0, DISK_BYTES, PREFILL);
        assert_nothing_is_running_or_written();
    }
}

/* In the last two tests the array stays silent, so the daemon has to give up on it. */
static void shorten_the_timeout(void)
{
    xcopyd_reload(xcopyd, "[daemon]\ndevice_timeout = 4\n%s", configuration);
}

static void a_lost_connection_ends_its_copy(void **state)
{
    (void)state;
    shorten_the_timeout();
    proxy_freeze(to_alpha, true);
    start(blocks(32768, 1));
    initiator_close(host);
    host = NULL;
    assert_nothing_is_running_or_written();
}

static void shutdown_ends_copies_on_an_array_that_hangs(void **state)
{
    (void)state;
    proxy_freeze(to_alpha, true);
    assert_scsi_good(run(lid4(32768, 1, LID4_IMMED)));
    start(blocks(32768, 2));
    xcopyd_stop(xcopyd);
    assert_image_pattern(target.path, 0, DISK_BYTES, PREFILL, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(an_alias_list_belongs_to_one_nexus_and_unit_until_a_reset,
                                        log_in, log_out),
        cmocka_unit_test_setup_teardown(no_reservation_blocks_report_aliases, log_in, log_out),
        cmocka_unit_test_setup_teardown(aliases_cannot_change_while_a_copy_uses_them, log_in,
                                        log_out),
        cmocka_unit_test_setup_teardown(both_forms_of_the_limits_agree, log_in, log_out),
        cmocka_unit_test_setup_teardown(every_reply_is_cut_to_its_allocation_length, log_in,
                                        log_out),
        cmocka_unit_test_setup_teardown(held_data_is_the_newest_and_goes_once_read, log_in,
                                        log_out),
        cmocka_unit_test_setup_teardown(a_list_identifier_serves_one_copy_at_a_time, log_in,
                                        log_out),
        cmocka_unit_test_setup_teardown(g_sense_counts_the_segments_with_good_status, log_in,
                                        log_out),
        cmocka_unit_test_setup_teardown(a_background_copy_reports_by_status_and_outlives_its_nexus,
                                        log_in, log_out),
        cmocka_unit_test_setup_teardown(the_most_copies_run_at_once_and_one_more_is_refused, log_in,
                                        log_out),
        cmocka_unit_test_setup_teardown(copy_operation_abort_stops_a_copy_and_leaves_its_status,
                                        log_in, log_out),
        cmocka_unit_test_setup_teardown(an_abort_or_reset_is_answered_only_when_no_write_can_land,
                                        log_in, log_out),
        cmocka_unit_test_setup_teardown(a_lost_connection_ends_its_copy, log_in, log_out),
        cmocka_unit_test_setup_teardown(shutdown_ends_copies_on_an_array_that_hangs, log_in,
                                        log_out),
    };
    return cmocka_run_group_tests(tests, start_all, stop_all);
}
