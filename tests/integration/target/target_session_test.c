/* Sessions: how they begin and end, command numbering, text, task management and ports. */
#include "tests/integration/target/fake_server.h"

#include <errno.h>
#include <poll.h>

static const struct initiator_command nothing, dormant = { .lun = LUN_DORMANT };

static void assert_text(struct initiator *host, const char *request, const char *expected)
{
    char *answer = initiator_text(host, request);
    assert_string_equal(answer, expected);
    free(answer);
}

static void discovery_lists_every_port_by_an_address_that_the_host_can_use(void **state)
{
    uint16_t other = free_port();
    struct target_port ports[] = { fake_port(1, "127.0.0.1", fake.port),
                                   fake_port(5, "0.0.0.0", other), fake_port(9, "::", other) };
    const char *expected = scratch_text("TargetName=" FAKE_NAME "\nTargetAddress=127.0.0.1:%u,1\n"
                                        "TargetAddress=127.0.0.1:%u,5\nTargetAddress=[::1]:%u,9\n",
                                        fake.port, other, other);
    (void)state;

    assert_int_equal(fake_set_ports(ports, 3, NULL), 0);
    struct initiator *seeker =
        initiator_login(&(struct initiator_options){ .address = "::1", .port = other });
    assert_text(seeker, "SendTargets=All\n", expected);
    assert_text(seeker, "SendTargets=IQN.2026-12.org.example:FAKE\n", expected);
    assert_text(seeker, "SendTargets=iqn.2026-12.org.example:other\n", "");
    send_raw(seeker, raw_command(seeker, 0x80, 1, nothing));
    expect_reject(seeker, 0x04);
    assert_int_equal(PEEK(fake.opened), 0);
    initiator_close(seeker);

    struct initiator *host =
        fake_login((struct initiator_options){ .address = "::1", .port = other });
    assert_string_equal(initiator_login_value(host, "TargetPortalGroupTag"), "9");
    assert_int_equal(PEEK(fake.last_info.peer.family), AF_INET6);
    assert_text(host, "SendTargets=\n", expected);
    assert_text(host, "SendTargets=All\n", "SendTargets=Reject\n");
    assert_text(host, "MaxBurstLength=512\nX-a=1\n", "MaxBurstLength=Reject\nX-a=NotUnderstood\n");
    initiator_logout(host);
}

static void long_text_is_continued_in_both_directions(void **state)
{
    struct initiator *host = LOGIN(.max_segment = 512);
    char request[2048] = "", expected[4096] = "";
    (void)state;

    for (int i = 0; i < 100; i++) {
        text_append(request, sizeof request, "X-%d=1\n", i);
        text_append(expected, sizeof expected, "X-%d=NotUnderstood\n", i);
    }
    assert_text(host, request, expected);

    struct initiator_pdu pdu = { .header = { 0x44, 0x40, [20] = 0xff, 0xff, 0xff, 0xff },
                                 .data = (const uint8_t *)"X-sp",
                                 .data_len = 4 };
    send_raw(host, pdu);
    struct initiator_pdu answer = expect_pdu(host, 0x24);
    assert_int_equal(answer.header[1] + answer.data_len, 0);
    memcpy(pdu.header + 20, answer.header + 20, 4);
    pdu.header[1] = 0x80;
    pdu.data = (const uint8_t *)"lit=1";
    pdu.data_len = 6;
    send_raw(host, pdu);
    assert_string_equal(expect_pdu(host, 0x24).data, "X-split=NotUnderstood");
    send_raw(host, pdu);
    expect_reject(host, 0x09);

    memset(pdu.header + 20, 0xff, 4);
    pdu.data = scratch_alloc(16385);
    pdu.data_len = 16384;
    send_raw(host, pdu);
    expect_pdu(host, 0x24);
    pdu.data_len++;
    send_raw(host, pdu);
    expect_reject(host, 0x0a);
    initiator_close(host);
}

static void a_ping_is_echoed_and_strange_pdus_are_rejected(void **state)
{
    struct initiator *host = LOGIN(.data_digest = true, .max_segment = 512);
    struct initiator_pdu pdu = { .header = { 0x40, 0x80, [19] = 5, 0xff, 0xff, 0xff, 0xff },
                                 .data = fake.disk,
                                 .data_len = 601 };
    (void)state;

    send_raw(host, pdu);
    struct initiator_pdu pong = expect_pdu(host, 0x20);
    assert_int_equal(pong.data_len, 512);
    assert_memory_equal(pong.data, fake.disk, 512);
    memset(pdu.header + 16, 0xff, 4);
    send_raw(host, pdu);
    expect_only_pong(host);

    pdu.header[0] = 0x1c;
    send_raw(host, pdu);
    expect_reject(host, 0x05);
    pdu.header[0] = 0x10;
    send_raw(host, pdu);
    expect_reject(host, 0x04);
    pdu.header[0] = 0x40;
    pdu.data_len = 262145;
    send_raw(host, pdu);
    expect_close(host);
}

static void commands_outside_the_window_are_ignored(void **state)
{
    struct initiator *host = LOGIN();
    struct initiator_pdu pong = expect_only_pong(host);
    struct initiator_pdu pdu = raw_command(host, 0x80, 1, nothing);
    uint32_t expected = word_at(&pong, 28);
    (void)state;

    assert_int_equal(word_at(&pong, 32), (uint32_t)(expected + 127));
    initiator_put(pdu.header + 24, 4, expected - 1);
    send_raw(host, pdu);
    initiator_put(pdu.header + 24, 4, expected + 128);
    send_raw(host, pdu);
    expect_only_pong(host);
    initiator_put(pdu.header + 24, 4, expected);
    send_raw(host, pdu);
    expect_pdu(host, 0x21);
    assert_int_equal(PEEK(fake.commands), 1);

    initiator_put(pdu.header + 24, 4, expected + 2);
    send_raw(host, pdu);
    expect_close(host);
}

static void a_full_window_closes_and_reopens(void **state)
{
    struct initiator *host = LOGIN();
    (void)state;

    for (uint32_t tag = 0; tag < 129; tag++)
        send_raw(host, raw_command(host, 0x80, tag, dormant));
    struct initiator_pdu pdu = expect_only_pong(host);
    assert_int_equal(word_at(&pdu, 32) + 1, word_at(&pdu, 28));
    assert_int_equal(PEEK(fake.commands), 128);

    assert_int_equal(PEEK(fake_drop(fake.tasks[0]->owner, &fake.tasks[0]->tag)), 1);
    pdu = expect_pdu(host, 0x20);
    assert_int_equal(word_at(&pdu, 16), 0xffffffff);
    assert_int_equal(word_at(&pdu, 32), word_at(&pdu, 28));

    pdu = raw_command(host, 0x80, 500, dormant);
    pdu.header[0] |= 0x40;
    for (int i = 0; i < 18; i++)
        send_raw(host, pdu);
    expect_reject(host, 0x06);
    assert_int_equal(PEEK(fake.task_count), 128 + 16);
    initiator_close(host);
}

static void task_management_gets_the_rfc_responses(void **state)
{
    struct initiator *host = LOGIN();
    (void)state;

    uint32_t tag = initiator_send(host, &dormant);
    assert_int_equal(initiator_manage(host, 1, LUN_DORMANT, tag), 0);
    assert_int_equal(initiator_manage(host, 1, LUN_DORMANT, tag), 1);
    assert_false(initiator_answered(host, tag, 0));
    assert_int_equal(initiator_manage(host, 8, 0, 0), 4);
    assert_int_equal(initiator_manage(host, 13, 0, 0), 5);

    (*initiator_cmd_sn(host))++;
    assert_int_equal(initiator_manage(host, 1, 0, 0x999), 0);
    assert_scsi_good(initiator_run(host, &nothing));
    initiator_logout(host);
}

static void two_resets_end_sessions(void **state)
{
    struct initiator *first = LOGIN(), *second = LOGIN(), *third = LOGIN();
    (void)state;

    assert_int_equal(initiator_manage(first, 6, 0, 0), 0);
    assert_int_equal(initiator_manage(first, 11, 0, 0), 0);
    expect_close(first);
    initiator_ping(third);
    assert_int_equal(initiator_manage(second, 7, 0, 0), 0);
    expect_close(second);
    expect_close(third);
}

static bool is_silent(struct initiator *host)
{
    struct pollfd watch = { .fd = initiator_socket(host), .events = POLLIN };
    return poll(&watch, 1, 100) == 0;
}

static void logout_is_answered_once_the_server_has_let_go(void **state)
{
    struct initiator *host = LOGIN();
    (void)state;

    send_raw(host, (struct initiator_pdu){ .header = { 0x46, 0x81, [21] = 9 } });
    assert_int_equal(expect_pdu(host, 0x26).header[2], 1);
    send_raw(host, (struct initiator_pdu){ .header = { 0x46, 0x82 } });
    assert_int_equal(expect_pdu(host, 0x26).header[2], 2);

    PEEK(fake.keeps_sessions = true);
    initiator_send(host, &dormant);
    send_raw(host, (struct initiator_pdu){ .header = { 0x46, 0x80 } });
    WAIT_UNTIL(PEEK(fake.lost) == 1);
    assert_true(is_silent(host));
    fake_release_kept();
    assert_int_equal(expect_pdu(host, 0x26).header[2], 0);
    expect_close(host);
}

static struct initiator *begin_login(uint8_t isid, uint16_t tsih, uint8_t cid)
{
    static const char text[] =
        "InitiatorName=IQN.2026-12.org.example:TESTER\0TargetName=" FAKE_NAME;
    struct initiator *host = initiator_connect(&(struct initiator_options){ .port = fake.port });
    struct initiator_pdu pdu = { .header = { 0x43, 0x87, [13] = isid, [21] = cid },
                                 .data = (const uint8_t *)text,
                                 .data_len = sizeof text };
    initiator_put(pdu.header + 14, 2, tsih);
    send_raw(host, pdu);
    return host;
}

static uint64_t login_status(struct initiator *host)
{
    return initiator_get(expect_pdu(host, 0x23).header + 36, 2);
}

static void a_new_login_waits_for_the_end_of_the_session_that_it_replaces(void **state)
{
    struct initiator *old = LOGIN(.isid = 7), *sibling = LOGIN(.isid = 8);
    (void)state;

    PEEK(fake.keeps_sessions = true);
    initiator_send(old, &dormant);
    struct initiator *impatient = begin_login(7, 0, 0);
    expect_close(old);
    struct initiator *heir = begin_login(7, 0, 0);
    expect_close(impatient);
    assert_true(is_silent(heir));
    assert_int_equal(PEEK(fake.opened), 2);
    fake_release_kept();
    assert_int_equal(login_status(heir), 0);
    initiator_ping(sibling);
    initiator_close(heir);
    initiator_close(sibling);
}

static void a_session_has_one_connection(void **state)
{
    struct initiator *host = begin_login(7, 0, 0);
    uint16_t tsih = (uint16_t)initiator_get(expect_pdu(host, 0x23).header + 14, 2);
    (void)state;

    assert_int_not_equal(tsih, 0);
    struct initiator *other = begin_login(7, tsih, 1);
    assert_int_equal(login_status(other), 0x0206);
    expect_close(other);
    other = begin_login(8, tsih, 0);
    assert_int_equal(login_status(other), 0x020a);
    expect_close(other);
    expect_only_pong(host);
    other = begin_login(7, tsih, 0);
    assert_int_equal(login_status(other), 0);
    expect_close(host);
    initiator_close(other);
}

static void readmit(void)
{
    fake_lock();
    target_readmit(fake.target);
    fake_unlock();
}

static void only_a_host_with_the_current_secret_has_a_session(void **state)
{
    struct initiator_options options =
        fake_options((struct initiator_options){ .isid = 7,
                                                 .chap_user = "host",
                                                 .chap_secret = "the host's secret",
                                                 .mutual_user = "us",
                                                 .mutual_secret = "the target's secret" });
    int status;
    (void)state;

    fake_lock();
    fake.chap = (struct chap){ "host", "the host's secret" };
    fake.mutual_chap = (struct chap){ "us", "the target's secret" };
    fake_unlock();
    struct initiator *host = initiator_login(&options);
    options.chap_secret = "a guess";
    assert_null(initiator_try_login(&options, &status));
    assert_int_equal(status, 0x0201);
    assert_true(LOGGED("its CHAP secret is wrong"));
    readmit();
    initiator_ping(host);

    PEEK(text_copy(fake.chap.secret, SECRET_SIZE, "a guess"));
    readmit();
    expect_close(host);
    host = initiator_login(&options);
    PEEK(fake.refuses = true);
    readmit();
    expect_close(host);
}

static void ports_change_as_a_whole_or_not_at_all(void **state)
{
    uint16_t second = free_port(), third = free_port();
    struct target_port two[] = { fake_port(1, "127.0.0.1", fake.port),
                                 fake_port(2, "127.0.0.1", second) };
    struct target_port clashing[] = { fake_port(1, "0.0.0.0", fake.port),
                                      fake_port(3, "127.0.0.1", third),
                                      fake_port(4, "127.0.0.1", third) };
    struct errmsg errmsg;
    (void)state;

    struct initiator *host = LOGIN(.isid = 7);
    assert_int_equal(fake_set_ports(two, 2, NULL), 0);
    struct initiator *other_path = LOGIN(.isid = 7, .port = second);
    assert_int_equal(fake_set_ports(clashing, 3, &errmsg), -EADDRINUSE);
    assert_contains(errmsg.text, scratch_text("127.0.0.1:%u for port 4", third));
    assert_false(port_is_open("127.0.0.1", third));
    initiator_logout(LOGIN());
    initiator_ping(other_path);

    assert_int_equal(fake_set_ports(two, 1, NULL), 0);
    expect_close(other_path);
    assert_false(port_is_open("127.0.0.1", second));
    initiator_ping(host);
    assert_int_equal(fake_set_ports(clashing, 1, NULL), 0);
    expect_close(host);
    initiator_logout(LOGIN());
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FAKE_TEST(discovery_lists_every_port_by_an_address_that_the_host_can_use),
        FAKE_TEST(long_text_is_continued_in_both_directions),
        FAKE_TEST(a_ping_is_echoed_and_strange_pdus_are_rejected),
        FAKE_TEST(commands_outside_the_window_are_ignored),
        FAKE_TEST(a_full_window_closes_and_reopens),
        FAKE_TEST(task_management_gets_the_rfc_responses),
        FAKE_TEST(two_resets_end_sessions),
        FAKE_TEST(logout_is_answered_once_the_server_has_let_go),
        FAKE_TEST(a_new_login_waits_for_the_end_of_the_session_that_it_replaces),
        FAKE_TEST(a_session_has_one_connection),
        FAKE_TEST(only_a_host_with_the_current_secret_has_a_session),
        FAKE_TEST(ports_change_as_a_whole_or_not_at_all),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
