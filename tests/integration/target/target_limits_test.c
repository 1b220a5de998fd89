/* What a slow, silent or greedy host can cost the others. */
#include "tests/integration/target/fake_server.h"

#include <poll.h>
#include <sys/resource.h>

#define READ 0x28
#define WRITE 0x2a
#define HOSTS_SHARE (48 * MIB)

static const struct target_limits defaults = TARGET_DEFAULT_LIMITS;
static uint8_t payload[8 * MIB];

static struct initiator *connect_only(void)
{
    return initiator_connect(&(struct initiator_options){ .port = fake.port });
}

static void assert_inquiry_works(struct initiator *host)
{
    uint8_t data[96];
    struct initiator_command inquiry = { .cdb = { 0x12, [4] = 96 }, .in = data, .in_len = 96 };
    assert_scsi_good(initiator_run(host, &inquiry));
    assert_memory_equal(data, fake.disk, 96);
}

static void shorten_transfer_deadline(void)
{
    struct target_limits limits = defaults;
    limits.transfer_ms = 150;
    fake_set_limits(limits);
}

static void a_login_has_a_deadline(void **state)
{
    struct target_limits limits = defaults;
    struct initiator *settled = LOGIN(), *silent = connect_only(), *halting = connect_only();
    (void)state;

    initiator_send_bytes(halting, "\x43\x87", 2);
    limits.login_ms = 150;
    fake_set_limits(limits);
    expect_close(silent);
    expect_close(halting);
    assert_true(LOGGED("did not finish in time"));
    initiator_logout(settled);
}

static void what_is_not_a_login_is_dropped_at_once(void **state)
{
    struct initiator *host = connect_only();
    (void)state;

    send_raw(host, raw_command(host, 0x80, 1, (struct initiator_command){ 0 }));
    expect_close(host);
    host = connect_only();
    initiator_send_bytes(host, (uint8_t[48]){ 0x43, 0x87, [6] = 0x20, 0x01 }, 48);
    expect_close(host);
    assert_false(LOGGED("in time"));
    assert_int_equal(PEEK(fake.commands), 0);
}

static void the_connection_limit_holds_and_idlers_give_way(void **state)
{
    static struct initiator *hosts[1024];
    struct initiator_options options = fake_options((struct initiator_options){ 0 });
    struct rlimit files;
    int status;
    (void)state;

    assert_int_equal(getrlimit(RLIMIT_NOFILE, &files), 0);
    files.rlim_cur = 4096;
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &files), 0);
    for (size_t i = 0; i < 1023; i++)
        hosts[i] = LOGIN();
    struct initiator *idler = connect_only();
    hosts[1023] = LOGIN();
    expect_close(idler);
    assert_true(LOGGED("oldest that has not logged in"));
    assert_null(initiator_try_login(&options, &status));
    assert_int_equal(status, -1);
    for (size_t i = 0; i < 1024; i++) {
        assert_inquiry_works(hosts[i]);
        initiator_close(hosts[i]);
    }
    WAIT_UNTIL(PEEK(fake.lost) == 1024);
    initiator_logout(LOGIN());
}

static void a_host_that_does_not_read_holds_little_and_not_for_long(void **state)
{
    struct initiator *deaf = LOGIN(), *other = LOGIN();
    (void)state;

    for (uint32_t tag = 0; tag < 128; tag++)
        send_raw(deaf, raw_command(deaf, 0xc0, tag, block_command(READ, 0, 0, NULL, 8 * MIB)));
    WAIT_UNTIL(PEEK(fake.commands) == 128);
    assert_scsi_good(initiator_collect(other, send_block(other, READ, 0, 0, payload, 8 * MIB)));
    initiator_ping(other);
    assert_in_range(PEEK(buffer_pool_in_use(fake.pool)), 1, 16 * MIB);

    shorten_transfer_deadline();
    WAIT_UNTIL(PEEK(fake.lost) == 1);
    assert_true(LOGGED("does not read its responses"));
    assert_int_equal(PEEK(buffer_pool_in_use(fake.pool)), 0);
    initiator_close(deaf);
    initiator_close(other);
}

static void pings_that_are_never_read_stop_being_taken(void **state)
{
    static uint8_t ping[48 + 8192] = { 0x40, 0x80, [6] = 0x20, [20] = 0xff, 0xff, 0xff, 0xff };
    struct initiator *deaf = LOGIN();
    struct pollfd watch = { .fd = initiator_socket(deaf), .events = POLLOUT };
    size_t total = 0;
    (void)state;

    while (total < 256 * MIB && poll(&watch, 1, 300) == 1) {
        size_t at = total % sizeof ping;
        ssize_t sent = send(watch.fd, ping + at, sizeof ping - at, MSG_DONTWAIT);
        assert_true(sent > 0);
        total += (size_t)sent;
    }
    /* The two kernels' socket buffers account for this much at most. */
    assert_in_range(total, 1, 128 * MIB);
    for (size_t i = 0; i < total / sizeof ping; i++)
        expect_pdu(deaf, 0x20);
    initiator_close(deaf);
}

static void promised_data_has_a_deadline(void **state)
{
    struct initiator *unasked = LOGIN(), *asked = LOGIN(), *patient = LOGIN();
    struct initiator *seeker = initiator_login(&(struct initiator_options){ .port = fake.port });
    struct initiator_command write = block_command(WRITE, 0, 1, NULL, 4096);
    (void)state;

    uint32_t tag = send_block(patient, WRITE, LUN_SLOW, 1, payload, 4096);
    send_raw(unasked, raw_command(unasked, 0x20, 1, write));
    send_raw(asked, raw_command(asked, 0xa0, 1, write));
    expect_pdu(asked, 0x31);
    shorten_transfer_deadline();
    expect_close(unasked);
    expect_close(asked);
    expect_close(seeker);
    assert_true(LOGGED("does not send the data"));
    fake_set_limits(defaults);
    fake_let_go(LUN_SLOW);
    assert_scsi_good(initiator_collect(patient, tag));
    initiator_close(patient);
}

static void exhaust_pool(struct initiator *hogs[3])
{
    for (size_t i = 0; i < 3; i++) {
        hogs[i] = LOGIN();
        send_block(hogs[i], READ, LUN_SLOW, 0, payload, 8 * MIB);
        send_block(hogs[i], READ, LUN_SLOW, 0, payload, 8 * MIB);
    }
    WAIT_UNTIL(PEEK(buffer_pool_in_use(fake.pool)) == HOSTS_SHARE);
}

static void short_commands_pass_while_the_pool_is_spent(void **state)
{
    struct initiator *hogs[3], *host = LOGIN();
    (void)state;

    exhaust_pool(hogs);
    pattern_fill(payload, MIB, 4, 0);
    uint32_t aborted = send_block(host, WRITE, 0, 8192, payload, MIB);
    uint32_t waiting = send_block(host, WRITE, 0, 4096, payload, MIB);
    assert_inquiry_works(host);
    assert_scsi_good(initiator_collect(host, send_block(host, WRITE, 0, 1, payload, 512)));
    assert_pattern(fake.disk + 512, 512, 4, 0);
    assert_int_equal(initiator_manage(host, 1, 0, aborted), 0);
    assert_false(initiator_answered(host, waiting, 0));

    for (size_t i = 0; i < 3; i++)
        initiator_close(hogs[i]);
    assert_scsi_good(initiator_collect(host, waiting));
    assert_pattern(fake.disk + 2 * MIB, MIB, 4, 0);
    assert_pattern(fake.disk + 4 * MIB, MIB, FAKE_PREFILL, 4 * MIB);
    initiator_close(host);
}

static void early_data_beyond_the_reserve_gets_task_set_full(void **state)
{
    struct target_limits limits = defaults;
    struct initiator *hogs[3], *host = LOGIN();
    uint32_t tags[5];
    (void)state;

    limits.reserve_bytes = 4 * (64 * KIB);
    fake_set_limits(limits);
    exhaust_pool(hogs);
    for (uint32_t i = 0; i < 5; i++) {
        pattern_fill(payload, 64 * KIB, i + 1, 0);
        tags[i] = send_block(host, WRITE, 0, 128 * i, payload, 64 * KIB);
    }
    assert_scsi_status(initiator_collect(host, tags[4]), 0x28);
    assert_inquiry_works(host);
    struct initiator_command long_reply = { .cdb = { 0x12, [3] = 0x20 },
                                            .in = payload,
                                            .in_len = 8192 };
    assert_scsi_status(initiator_run(hogs[0], &long_reply), 0x28);
    for (size_t i = 0; i < 3; i++)
        initiator_close(hogs[i]);
    for (uint32_t i = 0; i < 4; i++) {
        assert_scsi_good(initiator_collect(host, tags[i]));
        assert_pattern(fake.disk + 64 * KIB * i, 64 * KIB, i + 1, 0);
    }
    assert_pattern(fake.disk + 256 * KIB, 64 * KIB, FAKE_PREFILL, 256 * KIB);
    initiator_close(host);
}

static void a_host_that_crowds_the_reserve_gets_no_new_window(void **state)
{
    struct target_limits limits = defaults;
    struct initiator *host = LOGIN();
    uint32_t max_cmd_sn = *initiator_cmd_sn(host) + 127;
    (void)state;

    limits.reserve_bytes = 64 * KIB;
    fake_set_limits(limits);
    send_block(host, WRITE, LUN_DORMANT, 0, payload, 64 * KIB);
    send_raw(host, raw_command(host, 0x80, 1, (struct initiator_command){ 0 }));
    struct initiator_pdu pdu = expect_pdu(host, 0x21);
    assert_int_equal(word_at(&pdu, 32), max_cmd_sn);
    fake_let_go(LUN_DORMANT);
    pdu = expect_pdu(host, 0x21);
    assert_int_equal(word_at(&pdu, 32), max_cmd_sn + 2);
    initiator_close(host);
}

/* Together they want four times the pool, with each write's data queued behind later commands. */
static void many_deep_queues_do_not_deadlock(void **state)
{
    struct initiator *hosts[8];
    uint32_t tags[8][24];
    size_t left = 8 * 24;
    (void)state;

    for (uint32_t h = 0; h < 8; h++) {
        hosts[h] = LOGIN();
        pattern_fill(payload, MIB, h + 1, 0);
        for (size_t i = 0; i < 24; i++)
            tags[h][i] = send_block(hosts[h], i % 3 ? WRITE : READ, 0, 2048 * h,
                                    i % 3 ? payload : payload + MIB, MIB);
    }
    for (double began_s = now_s(); left > 0;) {
        int wait_ms = 1;
        assert_true(now_s() - began_s < PATIENCE_S);
        for (size_t n = 0; n < 8 * 24; n++) {
            uint32_t *tag = &tags[n % 8][n / 8];
            if (*tag == 0)
                continue;
            if (!initiator_answered(hosts[n % 8], *tag, wait_ms)) {
                wait_ms = 0;
                continue;
            }
            assert_scsi_good(initiator_collect(hosts[n % 8], *tag));
            *tag = 0;
            left--;
        }
    }
    for (uint32_t h = 0; h < 8; h++) {
        assert_pattern(fake.disk + h * MIB, MIB, h + 1, 0);
        initiator_close(hosts[h]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FAKE_TEST(a_login_has_a_deadline),
        FAKE_TEST(what_is_not_a_login_is_dropped_at_once),
        FAKE_TEST(a_host_that_does_not_read_holds_little_and_not_for_long),
        FAKE_TEST(pings_that_are_never_read_stop_being_taken),
        FAKE_TEST(promised_data_has_a_deadline),
        FAKE_TEST(short_commands_pass_while_the_pool_is_spent),
        FAKE_TEST(early_data_beyond_the_reserve_gets_task_set_full),
        FAKE_TEST(a_host_that_crowds_the_reserve_gets_no_new_window),
        FAKE_TEST(many_deep_queues_do_not_deadlock),
        FAKE_TEST(the_connection_limit_holds_and_idlers_give_way),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
