/* Commands and their data, by every route that the keys allow and by some that they do not. */
#include "tests/integration/target/fake_server.h"

#define READ 0x28
#define WRITE 0x2a
#define NO_TAG 0xffffffff

static uint8_t payload[8 * MIB], readback[8 * MIB];

static void assert_written(uint32_t lba, size_t len, uint32_t seed)
{
    size_t at = lba * (size_t)512;
    assert_pattern(fake.disk + at - 512, 512, FAKE_PREFILL, at - 512);
    assert_pattern(fake.disk + at, len, seed, 0);
    assert_pattern(fake.disk + at + len, 512, FAKE_PREFILL, at + len);
}

static void data_survives_every_combination_of_keys(void **state)
{
    static const size_t sizes[] = { 512, 4096, 66048, 263168 };
    static const uint32_t segments[] = { 513, 262144 };
    (void)state;

    for (uint32_t variant = 0; variant < 32; variant++) {
        struct initiator *host =
            LOGIN(.header_digest = variant & 1, .data_digest = variant & 2,
                  .no_immediate_data = variant & 4, .initial_r2t = variant & 8,
                  .max_segment = segments[variant / 16], .max_burst = variant < 16 ? 20001 : 0);
        for (uint32_t i = 0; i < COUNT_OF(sizes); i++) {
            uint32_t seed = 1 + variant * 4 + i, lba = 1 + i * 1024;
            pattern_fill(payload, sizes[i], seed, 0);
            assert_scsi_good(
                initiator_collect(host, send_block(host, WRITE, 0, lba, payload, sizes[i])));
            assert_written(lba, sizes[i], seed);
            struct initiator_result result =
                initiator_collect(host, send_block(host, READ, 0, lba, readback, sizes[i]));
            assert_scsi_good(result);
            assert_int_equal(result.in_len, sizes[i]);
            assert_int_equal(result.residual, 0);
            assert_pattern(readback, sizes[i], seed, 0);
        }
        initiator_logout(host);
    }
}

static void the_longest_transfer_works_in_both_directions_at_once(void **state)
{
    struct initiator *host = LOGIN();
    struct initiator_command command = block_command(0x53, 0, 1, payload, sizeof payload);
    (void)state;

    pattern_fill(payload, sizeof payload, 5, 0);
    command.in = readback;
    command.in_len = sizeof readback;
    assert_scsi_good(initiator_run(host, &command));
    assert_written(1, sizeof payload, 5);
    assert_pattern(readback, sizeof readback, FAKE_PREFILL, 512);
    initiator_logout(host);
}

static void residuals_follow_the_cdb(void **state)
{
    static const struct {
        uint8_t opcode;
        size_t out, in;
        int64_t residual, read_residual;
        size_t arrives;
    } cases[] = {
        { READ, 0, 0, -1024, 0, 0 },         { READ, 0, 201, -823, 0, 201 },
        { READ, 0, 10000, 8976, 0, 1024 },   { WRITE, 0, 0, -1024, 0, 0 },
        { WRITE, 512, 0, -512, 0, 0 },       { WRITE, 100000, 0, 98976, 0, 0 },
        { 0x53, 2048, 24, 1024, -1000, 24 }, { 0x53, 512, 1030, -512, 6, 1024 },
    };
    struct initiator *host = LOGIN();
    (void)state;

    pattern_fill(payload, 100000, 7, 0);
    for (uint32_t i = 0; i < COUNT_OF(cases); i++) {
        struct initiator_command command = block_command(cases[i].opcode, 0, 1 + i * 8, NULL, 1024);
        command.out = payload;
        command.out_len = cases[i].out;
        command.in = readback;
        command.in_len = cases[i].in;
        struct initiator_result result = initiator_run(host, &command);
        assert_scsi_good(result);
        assert_int_equal(result.residual, cases[i].residual);
        assert_int_equal(result.read_residual, cases[i].read_residual);
        assert_int_equal(result.in_len, cases[i].arrives);
        assert_written(1 + i * 8, min_u64(cases[i].out, 1024), 7);
    }
    initiator_logout(host);
}

static void a_long_cdb_and_its_attribute_reach_the_server(void **state)
{
    struct initiator *host = LOGIN(.header_digest = true);
    struct initiator_command command = { .lun = 300, .attribute = INITIATOR_ORDERED };
    uint8_t ahs[56] = { 0, 50, 1 };
    (void)state;

    for (command.cdb_len = 16; command.cdb_len <= 64; command.cdb_len++) {
        pattern_fill(command.cdb, command.cdb_len, 3, 0);
        command.cdb[0] = 0x7f;
        assert_scsi_good(initiator_run(host, &command));
        assert_int_equal(PEEK(fake.last_task.cdb_len), command.cdb_len);
        assert_memory_equal(fake.last_task.cdb, command.cdb, 64);
    }
    assert_int_equal(fake.last_task.attribute, TASK_ORDERED);
    assert_int_equal(fake.last_task.lun, 0x412c000000000000);

    struct initiator_pdu pdu = raw_command(host, 0x80, 1, (struct initiator_command){ 0 });
    pdu.ahs = ahs;
    pdu.ahs_len = sizeof ahs;
    send_raw(host, pdu);
    pdu = expect_pdu(host, 0x21);
    assert_int_equal(pdu.header[3], 2);
    assert_int_equal(pdu.data[2 + 12], 0x24);
    assert_int_equal(PEEK(fake.commands), 49);
    initiator_close(host);
}

static void data_in_ends_a_sequence_at_each_burst_and_carries_the_status(void **state)
{
    static const uint8_t flags[] = { 0x00, 0x80, 0x00, 0x80, 0x81 };
    static const uint32_t offsets[] = { 0, 1024, 1536, 2560, 3072, 3584 };
    struct initiator *host = LOGIN(.max_segment = 1024, .max_burst = 1536);
    (void)state;

    send_raw(host, raw_command(host, 0xc0, 9, block_command(READ, 0, 0, NULL, 3584)));
    for (uint32_t i = 0; i < COUNT_OF(flags); i++) {
        struct initiator_pdu pdu = expect_pdu(host, 0x25);
        assert_int_equal(pdu.header[1], flags[i]);
        assert_int_equal(word_at(&pdu, 20), NO_TAG);
        assert_int_equal(word_at(&pdu, 36), i);
        assert_int_equal(word_at(&pdu, 40), offsets[i]);
        assert_int_equal(pdu.data_len, offsets[i + 1] - offsets[i]);
    }
    expect_only_pong(host);
    initiator_close(host);
}

static struct initiator_pdu data_out(uint8_t flags, uint32_t transfer_tag, uint32_t data_sn,
                                     uint32_t offset, size_t len)
{
    struct initiator_pdu pdu = { .header = { 0x05, flags, [19] = 1 },
                                 .data = payload + offset,
                                 .data_len = len };
    initiator_put(pdu.header + 20, 4, transfer_tag);
    initiator_put(pdu.header + 36, 4, data_sn);
    initiator_put(pdu.header + 40, 4, offset);
    return pdu;
}

static void expect_sense(struct initiator *host, uint8_t key, uint16_t code)
{
    struct initiator_pdu pdu = expect_pdu(host, 0x21);
    assert_int_equal(pdu.header[3], 2);
    assert_int_equal(initiator_get(pdu.data, 2), pdu.data_len - 2);
    assert_int_equal(pdu.data[2 + 2], key);
    assert_int_equal(initiator_get(pdu.data + 2 + 12, 2), code);
    assert_written(1, 0, 0);
}

static uint32_t begin_solicited_write(struct initiator *host)
{
    send_raw(host, raw_command(host, 0xa0, 1, block_command(WRITE, 0, 1, NULL, 1024)));
    struct initiator_pdu r2t = expect_pdu(host, 0x31);
    assert_int_equal(word_at(&r2t, 40), 0);
    assert_int_equal(word_at(&r2t, 44), 1024);
    return word_at(&r2t, 20);
}

static void misplaced_data_fails_only_its_command(void **state)
{
    static const struct {
        uint32_t data_sn, offset, len;
        uint16_t code;
    } cases[] = {
        { 1, 0, 1024, 0x4705 },
        { 0, 512, 1024, 0x4705 },
        { 0, 0, 1028, 0x0c0d },
        { 0, 0, 512, 0x0c0d },
    };
    struct initiator *host = LOGIN();
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint32_t tag = begin_solicited_write(host);
        send_raw(host, data_out(0x80, tag, cases[i].data_sn, cases[i].offset, cases[i].len));
        expect_sense(host, 0x0b, cases[i].code);
    }
    uint32_t tag = begin_solicited_write(host);
    send_raw(host, data_out(0x80, tag + 1, 0, 0, 1024));
    send_raw(host, data_out(0x80, tag, 0, 0, 1024));
    expect_sense(host, 0x0b, 0x4b00);
    send_raw(host, data_out(0x80, tag, 0, 0, 1024));
    expect_only_pong(host);
    initiator_close(host);
}

static void unsolicited_data_beyond_the_keys_is_refused(void **state)
{
    struct initiator *strict = LOGIN(.no_immediate_data = true, .initial_r2t = true);
    struct initiator *narrow = LOGIN(.first_burst = 512);
    struct initiator_command write = block_command(WRITE, 0, 1, NULL, 1024);
    struct initiator *hosts[] = { strict, narrow };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(hosts); i++) {
        struct initiator_pdu pdu = raw_command(hosts[i], 0xa0, 1, write);
        pdu.data = payload;
        pdu.data_len = 1024;
        send_raw(hosts[i], pdu);
        expect_sense(hosts[i], 0x0b, 0x0c0c);
    }
    send_raw(strict, raw_command(strict, 0x20, 1, write));
    send_raw(strict, data_out(0x80, NO_TAG, 0, 0, 1024));
    expect_sense(strict, 0x0b, 0x0c0c);
    assert_int_equal(PEEK(fake.commands), 0);
    initiator_close(strict);
    initiator_close(narrow);
}

static void a_wrong_digest_writes_nothing(void **state)
{
    struct initiator *host = LOGIN(.header_digest = true, .data_digest = true);
    struct initiator_command write = block_command(WRITE, 0, 1, NULL, 1024);
    (void)state;

    struct initiator_pdu pdu = data_out(0x80, begin_solicited_write(host), 0, 0, 1024);
    pdu.spoil_data_digest = true;
    send_raw(host, pdu);
    expect_reject(host, 0x02);
    expect_sense(host, 0x0b, 0x4705);

    pdu = raw_command(host, 0xa0, 1, write);
    pdu.data = payload;
    pdu.data_len = 1024;
    pdu.spoil_data_digest = true;
    send_raw(host, pdu);
    expect_reject(host, 0x02);
    expect_sense(host, 0x0b, 0x4705);

    pdu = raw_command(host, 0xa0, 1, write);
    pdu.spoil_header_digest = true;
    send_raw(host, pdu);
    expect_close(host);
    assert_int_equal(PEEK(fake.commands), 2);
    assert_true(LOGGED("header digest is wrong"));
}

static void an_early_status_waits_for_the_data_under_way(void **state)
{
    struct initiator *host = LOGIN();
    struct initiator_command write = block_command(WRITE, LUN_FAILING, 1, NULL, 1024);
    (void)state;

    send_raw(host, raw_command(host, 0x20, 1, write));
    send_raw(host, data_out(0x00, NO_TAG, 0, 0, 512));
    expect_only_pong(host);
    send_raw(host, data_out(0x80, NO_TAG, 1, 512, 512));
    expect_sense(host, 0x06, 0x2900);

    send_raw(host, raw_command(host, 0x20, 1, write));
    send_raw(host, (struct initiator_pdu){
                       .header = { 0x42, 0x81, [9] = LUN_FAILING, [19] = 2, [23] = 1 } });
    assert_int_equal(expect_pdu(host, 0x22).header[2], 0);
    send_raw(host, data_out(0x80, NO_TAG, 0, 0, 1024));
    expect_only_pong(host);
    initiator_close(host);
}

static void data_that_comes_before_its_buffer_is_kept(void **state)
{
    struct initiator *host = LOGIN(.no_immediate_data = true);
    (void)state;

    pattern_fill(payload, 200 * KIB, 11, 0);
    uint32_t tag = send_block(host, WRITE, LUN_DORMANT, 1, payload, 200 * KIB);
    initiator_ping(host);
    assert_int_equal(PEEK(buffer_pool_in_use(fake.pool)), 0);
    fake_let_go(LUN_DORMANT);
    assert_scsi_good(initiator_collect(host, tag));
    assert_written(1, 200 * KIB, 11);
    initiator_logout(host);
}

static void send_half_a_write(struct initiator *host, enum fake_lun lun, uint32_t lba)
{
    size_t seen = PEEK(fake.commands);
    uint8_t first[48 + 2048];

    memcpy(first, raw_command(host, 0xa0, 1, block_command(WRITE, lun, lba, NULL, 4096)).header,
           48);
    initiator_put(first + 5, 3, 4096);
    memcpy(first + 48, payload, 2048);
    initiator_send_bytes(host, first, sizeof first);
    WAIT_UNTIL(PEEK(fake.commands) > seen);
}

static void a_buffer_may_come_or_go_in_the_middle_of_a_segment(void **state)
{
    struct initiator *host = LOGIN();
    (void)state;

    pattern_fill(payload, 4096, 13, 0);
    send_half_a_write(host, LUN_DORMANT, 1);
    fake_let_go(LUN_DORMANT);
    initiator_send_bytes(host, payload + 2048, 2048);
    assert_int_equal(expect_pdu(host, 0x21).header[3], 0);
    assert_written(1, 4096, 13);

    send_half_a_write(host, LUN_PROMPT, 100);
    assert_int_equal(PEEK(fake_drop(fake.tasks[0]->owner, NULL)), 1);
    initiator_send_bytes(host, payload + 2048, 2048);
    expect_only_pong(host);
    assert_written(100, 0, 0);

    send_half_a_write(host, LUN_PROMPT, 100);
    initiator_close(host);
    WAIT_UNTIL(PEEK(fake.lost) == 1);
    assert_written(100, 0, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FAKE_TEST(data_survives_every_combination_of_keys),
        FAKE_TEST(the_longest_transfer_works_in_both_directions_at_once),
        FAKE_TEST(residuals_follow_the_cdb),
        FAKE_TEST(a_long_cdb_and_its_attribute_reach_the_server),
        FAKE_TEST(data_in_ends_a_sequence_at_each_burst_and_carries_the_status),
        FAKE_TEST(misplaced_data_fails_only_its_command),
        FAKE_TEST(unsolicited_data_beyond_the_keys_is_refused),
        FAKE_TEST(a_wrong_digest_writes_nothing),
        FAKE_TEST(an_early_status_waits_for_the_data_under_way),
        FAKE_TEST(data_that_comes_before_its_buffer_is_kept),
        FAKE_TEST(a_buffer_may_come_or_go_in_the_middle_of_a_segment),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
