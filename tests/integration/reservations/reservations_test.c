/* Reservations as hosts meet them: the real daemon, two ports, and its state database. */
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/proxy.h"

#include <sqlite3.h>
#include <string.h>

#define APTPL 0x01
#define IGNORE_PORT 0x02
#define ALL_TG_PT 0x04

enum action {
    REGISTER,
    RESERVE,
    RELEASE,
    CLEAR,
    PREEMPT,
    PREEMPT_AND_ABORT,
    SET_CAPABILITIES = 7
};

static struct xcopyd *xcopyd;
static uint16_t second_port, lun;
static struct initiator *hosts[16];
static size_t host_count;

/* LUN 1 is ratified, LUN 2 speaks the draft, and @more may add to them. */
static const char *configuration(const char *more)
{
    return scratch_text("[port 1]\nlisten = 127.0.0.1:@PORT@\n[port 2]\nlisten = 127.0.0.1:%u\n"
                        "[lun 1]\ndevice = @DIR@/1.img\nsize = 32M\n"
                        "[lun 2]\ndevice = @DIR@/2.img\nsize = 32M\ndraft_reservations = yes\n%s",
                        second_port, more);
}

static void start(const char *more)
{
    second_port = free_port();
    lun = 1;
    xcopyd = xcopyd_start("%s", configuration(more));
}

static int stop(void **state)
{
    (void)state;
    while (host_count > 0)
        initiator_close(hosts[--host_count]);
    xcopyd_stop(xcopyd);
    return 0;
}

static void crash_and_restart(void)
{
    xcopyd_kill(xcopyd);
    xcopyd_restart(xcopyd);
}

static struct initiator *join(const char *name, int port)
{
    struct initiator *host = initiator_login(
        &(struct initiator_options){ .port = port == 1 ? xcopyd->port : second_port,
                                     .target = xcopyd->name,
                                     .name = scratch_text("iqn.2026-12.org.example:%s", name),
                                     .isid = 0x800000000001 });
    for (uint16_t each = 1; each <= 3; each++)
        initiator_clear_attentions(host, each);
    hosts[host_count++] = host;
    return host;
}

static uint32_t send_out(struct initiator *host, enum action action, uint8_t type, uint8_t key,
                         uint8_t action_key, uint8_t flags)
{
    uint8_t list[24] = { [7] = key, [15] = action_key, [20] = flags };
    return initiator_send(
        host, &(struct initiator_command){ .lun = lun,
                                           .cdb = { 0x5f, (uint8_t)action, type, [8] = 24 },
                                           .out = list,
                                           .out_len = 24 });
}

static struct initiator_result out(struct initiator *host, enum action action, uint8_t type,
                                   uint8_t key, uint8_t action_key, uint8_t flags)
{
    return initiator_collect(host, send_out(host, action, type, key, action_key, flags));
}

static struct initiator_result in(struct initiator *host, uint8_t action, uint16_t allocation_len,
                                  uint8_t reply[512])
{
    struct initiator_command command = {
        .lun = lun, .cdb = { 0x5e, action }, .in = reply, .in_len = 512
    };
    initiator_put(command.cdb + 7, 2, allocation_len);
    return initiator_run(host, &command);
}

static void assert_reply(struct initiator *host, uint8_t action, const char *expected, size_t len)
{
    uint8_t reply[512];
    struct initiator_result result = in(host, action, sizeof reply, reply);
    assert_scsi_good(result);
    assert_int_equal(result.in_len, len);
    assert_memory_equal(reply, expected, len);
}

#define ASSERT_REPLY(host, action, literal) assert_reply(host, action, literal, sizeof(literal) - 1)

static struct initiator_result simple(struct initiator *host, uint8_t opcode)
{
    return initiator_run(host, &(struct initiator_command){ .lun = lun, .cdb = { opcode } });
}

static struct initiator_result read_block(struct initiator *host)
{
    uint8_t block[512];
    return initiator_run(
        host, &(struct initiator_command){
                  .lun = lun, .cdb = { 0x28, [8] = 1 }, .in = block, .in_len = sizeof block });
}

static struct initiator_result write_block(struct initiator *host, uint32_t seed)
{
    uint8_t block[512];
    pattern_fill(block, sizeof block, seed, 0);
    return initiator_run(
        host, &(struct initiator_command){
                  .lun = lun, .cdb = { 0x2a, [8] = 1 }, .out = block, .out_len = sizeof block });
}

static const char *image(int number)
{
    return scratch_text("%s/%d.img", xcopyd->dir, number);
}

static void a_reservation_belongs_to_one_nexus_and_outlives_its_session(void **state)
{
    uint8_t reply[512];
    (void)state;

    start("");
    struct initiator *a = join("a", 1), *other_path = join("a", 2), *b = join("b", 1);
    assert_scsi_good(out(a, REGISTER, 0, 0, 1, 0));
    assert_scsi_good(out(a, RESERVE, 1, 1, 0, 0));
    assert_scsi_good(write_block(a, 5));
    assert_scsi_status(write_block(b, 6), RESERVATION_CONFLICT);
    assert_scsi_status(write_block(other_path, 6), RESERVATION_CONFLICT);
    assert_scsi_good(read_block(b));
    assert_image_copied(image(1), 0, 512, 5, 0, 0);

    assert_int_equal(initiator_manage(b, 5, lun, 0), 0);
    initiator_clear_attentions(b, lun);
    a = join("A", 1);
    assert_scsi_status(write_block(b, 6), RESERVATION_CONFLICT);
    assert_scsi_good(write_block(a, 7));
    ASSERT_REPLY(b, 3,
                 "\0\0\0\1\0\0\0\x48\0\0\0\0\0\0\0\1\0\0\0\0\1\1\0\0\0\0\0\1\0\0\0\x30"
                 "\x45\0\0\x2ciqn.2026-12.org.example:a,i,0x800000000001\0\0");
    for (uint8_t action = 0; action < 4; action++) {
        assert_int_equal(in(b, action, 0, reply).in_len, 0);
        assert_int_equal(in(b, action, 1, reply).in_len, 1);
        assert_int_equal(in(b, action, 8, reply).in_len, 8);
    }
    assert_scsi_sense(in(b, 4, 8, reply), 5, 0x2400);
    assert_scsi_sense(out(a, 8, 1, 0, 1, 0), 5, 0x2400);
}

static void the_right_hosts_get_unit_attentions(void **state)
{
    (void)state;
    start("");
    struct initiator *a = join("a", 1), *b = join("b", 1), *b_2 = join("b", 2), *c = join("c", 1);
    struct initiator *bystander = join("d", 1);
    assert_scsi_good(out(a, REGISTER, 0, 0, 1, 0));
    assert_scsi_good(out(b, REGISTER, 0, 0, 2, ALL_TG_PT));
    assert_scsi_good(out(c, REGISTER, 0, 0, 3, 0));

    assert_scsi_good(out(b_2, RESERVE, 5, 2, 0, 0));
    assert_scsi_good(out(a, PREEMPT, 6, 1, 2, 0));
    assert_scsi_sense(simple(b, 0), 6, 0x2a05);
    assert_scsi_sense(simple(b_2, 0), 6, 0x2a05);
    assert_scsi_sense(simple(c, 0), 6, 0x2a04);
    assert_scsi_status(read_block(b), RESERVATION_CONFLICT);

    assert_scsi_good(out(a, RELEASE, 6, 1, 0, 0));
    assert_scsi_sense(simple(c, 0), 6, 0x2a04);
    assert_scsi_good(out(a, CLEAR, 0, 1, 0, 0));
    assert_scsi_sense(simple(c, 0), 6, 0x2a03);
    for (size_t i = 0; i < host_count; i++)
        assert_scsi_good(simple(hosts[i], 0));
    assert_scsi_good(write_block(bystander, 1));
}

static void reserve_6_and_persistent_reservations_exclude_each_other(void **state)
{
    uint8_t reply[512];
    (void)state;

    start("");
    struct initiator *a = join("a", 1), *b = join("b", 1);
    assert_scsi_good(simple(a, 0x16));
    assert_scsi_status(simple(b, 0x16), RESERVATION_CONFLICT);
    assert_scsi_good(simple(b, 0x17));
    assert_scsi_status(simple(b, 0), RESERVATION_CONFLICT);
    assert_scsi_good(simple(b, 0x12));
    assert_scsi_status(in(b, 0, 8, reply), RESERVATION_CONFLICT);
    assert_scsi_status(out(a, REGISTER, 0, 0, 1, 0), RESERVATION_CONFLICT);
    a = join("a", 1);
    assert_scsi_good(simple(b, 0x16));
    assert_int_equal(initiator_manage(a, 5, lun, 0), 0);
    assert_scsi_good(initiator_clear_attentions(a, lun));
    assert_scsi_good(initiator_clear_attentions(b, lun));

    assert_scsi_good(out(a, REGISTER, 0, 0, 1, 0));
    assert_scsi_status(simple(a, 0x16), RESERVATION_CONFLICT);
    assert_scsi_good(out(a, RESERVE, 1, 1, 0, 0));
    assert_scsi_good(simple(a, 0x16));
    assert_scsi_good(read_block(b));
    assert_scsi_good(simple(a, 0x17));
    assert_scsi_status(simple(b, 0x17), RESERVATION_CONFLICT);
    assert_scsi_status(write_block(b, 1), RESERVATION_CONFLICT);
}

static void only_aptpl_survives_a_crash(void **state)
{
    (void)state;
    start("");
    struct initiator *a = join("a", 1);
    assert_scsi_good(out(a, REGISTER, 0, 0, 1, 0));
    assert_scsi_good(out(join("b", 2), REGISTER, 0, 0, 2, APTPL));
    assert_scsi_good(out(a, RESERVE, 3, 1, 0, 0));
    xcopyd_reload(xcopyd, "%s", configuration("[lun 9]\ndevice = @DIR@/9.img\nsize = 1M\n"));
    assert_scsi_status(read_block(join("c", 1)), RESERVATION_CONFLICT);
    crash_and_restart();

    struct initiator *b = join("b", 2);
    assert_scsi_status(read_block(b), RESERVATION_CONFLICT);
    assert_scsi_good(write_block(join("a", 1), 1));
    ASSERT_REPLY(b, 0, "\0\0\0\0\0\0\0\x10\0\0\0\0\0\0\0\1\0\0\0\0\0\0\0\2");
    ASSERT_REPLY(b, 2, "\0\x08\x1d\xc1\xea\x01\0\0");
    assert_scsi_good(out(b, REGISTER, 0, 2, 3, 0));
    crash_and_restart();

    b = join("b", 2);
    ASSERT_REPLY(b, 0, "\0\0\0\0\0\0\0\0");
    assert_scsi_good(write_block(b, 1));
}

static struct initiator_result set_mode(struct initiator *host, uint8_t mode)
{
    uint8_t list[8] = { mode };
    return initiator_run(
        host,
        &(struct initiator_command){
            .lun = lun, .cdb = { 0x5f, SET_CAPABILITIES, [8] = 8 }, .out = list, .out_len = 8 });
}

static void the_draft_mode_survives_a_crash_without_aptpl(void **state)
{
    (void)state;
    start("");
    struct initiator *a = join("a", 1);
    assert_scsi_sense(set_mode(a, 1), 5, 0x1a00);
    lun = 2;
    assert_scsi_good(set_mode(a, 1));
    assert_scsi_good(out(a, REGISTER, 0, 0, 1, IGNORE_PORT));
    crash_and_restart();

    a = join("a", 1);
    struct initiator *other_path = join("a", 2), *b = join("b", 2);
    ASSERT_REPLY(a, 2, "\0\x08\x03\x01\0\0\0\0");
    ASSERT_REPLY(a, 0, "\0\0\0\0\0\0\0\0");
    assert_scsi_good(simple(a, 0x16));
    assert_scsi_good(read_block(other_path));
    assert_scsi_good(simple(other_path, 0x17));
    assert_scsi_sense(out(a, REGISTER, 0, 0, 1, 0), 5, 0x2600);
    assert_scsi_good(out(a, REGISTER, 0, 0, 1, IGNORE_PORT | APTPL));
    assert_scsi_good(out(other_path, RESERVE, 3, 1, 0, 0));
    assert_scsi_sense(set_mode(b, 0), 5, 0x2c00);
    crash_and_restart();

    assert_scsi_good(write_block(join("a", 1), 1));
    assert_scsi_good(write_block(join("a", 2), 1));
    assert_scsi_status(read_block(join("b", 2)), RESERVATION_CONFLICT);
}

/* Closing the result lets the daemon write again. */
static sqlite3 *lock_database(void)
{
    sqlite3 *db;
    assert_int_equal(sqlite3_open(xcopyd->state_path, &db), SQLITE_OK);
    sqlite3_busy_timeout(db, PATIENCE_S * 1000);
    assert_int_equal(sqlite3_exec(db, "BEGIN IMMEDIATE", NULL, NULL, NULL), SQLITE_OK);
    return db;
}

static void a_change_that_cannot_be_saved_has_no_effect(void **state)
{
    (void)state;
    start("");
    struct initiator *a = join("a", 1), *b = join("b", 1);
    assert_scsi_good(out(a, REGISTER, 0, 0, 1, APTPL));

    sqlite3 *db = lock_database();
    uint32_t tag = send_out(a, RESERVE, 3, 1, 0, 0);
    initiator_ping(a);
    assert_scsi_good(read_block(b));
    assert_scsi_sense(initiator_collect(a, tag), 4, 0x4400);
    sqlite3_close(db);
    ASSERT_REPLY(b, 1, "\0\0\0\1\0\0\0\0");
    assert_contains(xcopyd_log(xcopyd), "cannot save the reservations of LUN 1");
    assert_scsi_good(out(a, RESERVE, 1, 1, 0, 0));
}

static void a_damaged_record_stops_the_daemon_from_starting(void **state)
{
    (void)state;
    start("");
    assert_scsi_good(out(join("a", 1), REGISTER, 0, 0, 1, APTPL));
    initiator_close(hosts[--host_count]);
    xcopyd_stop(xcopyd);

    sqlite3 *db = lock_database();
    assert_int_equal(
        sqlite3_exec(db, "UPDATE luns SET reservations = substr(reservations, 1, 40); COMMIT", NULL,
                     NULL, NULL),
        SQLITE_OK);
    sqlite3_close(db);
    struct output output =
        child_run(ARGV(build_path("daemon/xcopyd"), "--config", xcopyd->config_path));
    assert_int_not_equal(output.status, 0);
    assert_contains(output.err, "cannot restore the reservations of LUN 1");
}

/* Each of these is valid only on top of the one before, and none waits for an answer. */
static void changes_that_arrive_together_take_turns(void **state)
{
    uint32_t tags[20];
    (void)state;

    start("");
    struct initiator *a = join("a", 1);
    for (uint8_t key = 0; key < 20; key++)
        tags[key] = send_out(a, REGISTER, 0, key, key + 1, APTPL);
    for (size_t i = 0; i < 20; i++)
        assert_scsi_good(initiator_collect(a, tags[i]));
    crash_and_restart();
    a = join("a", 1);
    ASSERT_REPLY(a, 0, "\0\0\0\0\0\0\0\x08\0\0\0\0\0\0\0\x14");

    for (uint8_t key = 20; key < 100; key++)
        send_out(a, REGISTER, 0, key, key + 1, APTPL);
    assert_int_equal(initiator_manage(a, 2, lun, 0), 0);
    uint8_t keys[512];
    assert_scsi_good(in(a, 0, 16, keys));
    crash_and_restart();
    uint8_t restored[512];
    assert_scsi_good(in(join("a", 1), 0, 16, restored));
    assert_memory_equal(restored + 4, keys + 4, 12);
}

static void a_host_that_may_only_read_cannot_shut_others_out(void **state)
{
    (void)state;
    start("[host a]\ninitiator = iqn.2026-12.org.example:a\nluns = 1:ro\n");
    struct initiator *a = join("a", 1);
    assert_scsi_sense(out(a, REGISTER, 0, 0, 1, 0), 7, 0x2700);
    assert_scsi_sense(simple(a, 0x16), 7, 0x2700);
    ASSERT_REPLY(a, 0, "\0\0\0\0\0\0\0\0");
}

/* Sends to LUN 0 a copy of the first @blocks of LUN 1, laid end to end @times over on LUN @to. */
static uint32_t send_copy(struct initiator *host, uint16_t to, uint16_t blocks, size_t times)
{
    struct copy_list list = host_list_between(host, 1, to, blocks);

    for (size_t i = 1; i < times; i++)
        list_add_segment(&list, segment_blocks(0, 1, blocks, 0, i * blocks));
    initiator_clear_attentions(host, 0);
    return host_send_list(host, 0, &list);
}

static void a_copy_obeys_the_reservations_of_both_disks(void **state)
{
    (void)state;
    start("");
    pattern_write(image(1), 0, MIB, 3);
    struct initiator *a = join("a", 1), *b = join("b", 1);
    for (lun = 1; lun <= 2; lun++) {
        uint8_t type = lun == 1 ? 3 : 1;
        assert_scsi_good(out(a, REGISTER, 0, 0, 1, 0));
        assert_scsi_good(out(a, RESERVE, type, 1, 0, 0));
        assert_int_not_equal(initiator_collect(b, send_copy(b, 2, 2048, 1)).status, 0);
        assert_image_pattern(image(2), 0, 2 * MIB, 0, 0);
        if (lun == 1)
            assert_scsi_good(out(a, RELEASE, type, 1, 0, 0));
    }
    assert_scsi_good(initiator_collect(a, send_copy(a, 2, 2048, 1)));
    assert_image_copied(image(2), 0, MIB, 3, 0, 0);
}

static void preempt_and_abort_stops_the_copy_of_the_preempted_host(void **state)
{
    struct tgt *tgt = tgt_start(NULL);
    struct tgt_lun disk = tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = GIB });
    struct proxy *link = proxy_start(tgt->portal, 0);
    (void)state;

    start(scratch_text("[lun 3]\ndevice = iscsi://%s/%s/1\n", proxy_portal(link), tgt->name));
    pattern_write(image(1), 0, 16 * MIB, 3);
    struct initiator *a = join("a", 1), *b = join("b", 1);
    lun = 3;
    assert_scsi_good(out(a, REGISTER, 0, 0, 1, 0));
    assert_scsi_good(out(b, REGISTER, 0, 0, 2, 0));
    assert_scsi_good(out(a, RESERVE, 1, 1, 0, 0));

    proxy_set_round_trip(link, 200);
    uint32_t copy = send_copy(a, 3, 32768, 64);
    WAIT_UNTIL(proxy_counts(link).bytes_to_server > 256 * KIB);
    assert_scsi_good(out(b, PREEMPT_AND_ABORT, 1, 2, 1, 0));
    uint64_t sent = proxy_counts(link).bytes_to_server;
    assert_scsi_status(initiator_collect(a, copy), TASK_ABORTED);
    assert_scsi_good(write_block(b, 9));
    assert_scsi_good(read_block(b));
    assert_in_range(proxy_counts(link).bytes_to_server - sent, 512, 4 * KIB);
    assert_image_pattern(disk.path, 0, 512, 9, 0);
    assert_image_pattern(disk.path, GIB - MIB, MIB, 0, 0);
    assert_scsi_sense(write_block(a, 1), 6, 0x2a05);
    assert_scsi_status(write_block(a, 1), RESERVATION_CONFLICT);
    proxy_stop(link);
    tgt_kill(tgt);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_reservation_belongs_to_one_nexus_and_outlives_its_session,
                                  stop),
        cmocka_unit_test_teardown(the_right_hosts_get_unit_attentions, stop),
        cmocka_unit_test_teardown(reserve_6_and_persistent_reservations_exclude_each_other, stop),
        cmocka_unit_test_teardown(only_aptpl_survives_a_crash, stop),
        cmocka_unit_test_teardown(the_draft_mode_survives_a_crash_without_aptpl, stop),
        cmocka_unit_test_teardown(a_change_that_cannot_be_saved_has_no_effect, stop),
        cmocka_unit_test(a_damaged_record_stops_the_daemon_from_starting),
        cmocka_unit_test_teardown(changes_that_arrive_together_take_turns, stop),
        cmocka_unit_test_teardown(a_host_that_may_only_read_cannot_shut_others_out, stop),
        cmocka_unit_test_teardown(a_copy_obeys_the_reservations_of_both_disks, stop),
        cmocka_unit_test_teardown(preempt_and_abort_stops_the_copy_of_the_preempted_host, stop),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
