/* The parsers of what an array sends, on plain buffers. */
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/proxy/scripted.h"
#include "transports/remote/link/login_reply.h"
#include "transports/remote/scsi/cdb.h"

#include <stdlib.h>
#include <string.h>

#define RUN(first, count, status) 0, 0, 0, 0, 0, 0, 0, first, 0, 0, 0, count, status, 0, 0, 0
#define RUNS(count, ...) BYTES(0, 0, 0, 4 + 16 * (count), 0, 0, 0, 0, __VA_ARGS__)

static const char *runs_of(struct view reply, uint64_t lba, uint64_t blocks, size_t capacity)
{
    struct block_run runs[4];
    const char *text = "";
    size_t count = parse_lba_status(reply, lba, blocks, runs, capacity);
    for (size_t i = 0; i < count; i++)
        text = scratch_text("%s%c%ju", text, runs[i].mapped ? '+' : '-', (uintmax_t)runs[i].blocks);
    return text;
}

static void only_what_is_clearly_unmapped_counts_as_a_hole(void **state)
{
    (void)state;
    struct view three = RUNS(3, RUN(8, 8, 1), RUN(16, 8, 2), RUN(24, 100, 0));
    assert_string_equal(runs_of(three, 10, 50, 4), "-14+36");
    assert_string_equal(runs_of(three, 10, 50, 1), "-14");
    assert_string_equal(runs_of(three, 10, 3, 4), "-3");
    assert_string_equal(runs_of(three, 7, 50, 4), "+50");
    assert_string_equal(runs_of(three, 16, 50, 4), "+50");
    assert_string_equal(runs_of(RUNS(2, RUN(0, 8, 1), RUN(9, 8, 1)), 0, 50, 4), "-8");
    assert_string_equal(runs_of(RUNS(1, RUN(0, 8, 0), RUN(8, 8, 1)), 0, 50, 4), "+8");
    assert_string_equal(runs_of(RUNS(1, RUN(0, 0, 1)), 0, 50, 4), "+50");
    assert_string_equal(runs_of(RUNS(1, RUN(0, 8, 4)), 0, 50, 4), "+8");
}

static void the_most_telling_designators_are_kept(void **state)
{
    (void)state;
    struct unit_facts facts = { 0 };
    assert_true(parse_vpd_identification(
        BYTES(0, 0x83, 0, 44, 2, 1, 0, 1, 'a', 2, 1, 0, 1, 'b', 2, 1, 0, 1, 'c', 2, 1, 0, 1, 'd', 2,
              1, 0, 1, 'e', 1, 2, 0, 1, 'E', 1, 0x13, 0, 1, 'P', 1, 3, 0, 0, 1, 3, 0, 1, 'N'),
        &facts));
    assert_int_equal(facts.info.identity.designator_count, 6);
    for (size_t i = 0; i < 6; i++)
        assert_int_equal(facts.info.identity.designators[i].value[0], "NEabcd"[i]);
}

static void limits_are_the_lowest_of_all(void **state)
{
    (void)state;
    struct unit_facts facts = { .info = { .block_len = 512, .blocks = UINT64_C(1) << 33 } };
    facts_conclude(&facts, 16 * MIB);
    assert_int_equal(facts.info.max_transfer_blocks, 2048);
    assert_true(
        parse_vpd_limits(BYTES(0, 0xb0, 0, 16, [8] = 255, 255, 255, 255, [19] = 40), &facts));
    facts_conclude(&facts, 16 * MIB);
    assert_int_equal(facts.info.max_transfer_blocks, 32768);

    struct view has_xpwrite = BYTES(0, 3, 0, 10, 0x51);
    assert_true(parse_xor_write_support(has_xpwrite, &facts));
    assert_false(facts.info.can_xor_write);
    facts.info.blocks /= 2;
    assert_true(parse_xor_write_support(has_xpwrite, &facts));
    facts_conclude(&facts, 16 * MIB);
    assert_int_equal(facts.info.max_transfer_blocks, 40);
}

static const char *parse_login(struct view text, struct login_reply *reply)
{
    uint8_t pdu[ISCSI_HEADER_LEN + 256] = { 0x23, 0x87, [7] = (uint8_t)text.len, [36] = 1, 2 };
    memcpy(pdu + ISCSI_HEADER_LEN, text.data, text.len);
    return login_reply_parse((struct view){ pdu, ISCSI_HEADER_LEN + text.len }, reply);
}

static void a_login_reply_is_read_as_libiscsi_will_read_it(void **state)
{
    (void)state;
    struct login_reply reply;
    assert_null(parse_login(KEYS("TargetPortalGroupTag=7\0TargetAddress=[2001:db8::1],7"), &reply));
    assert_int_equal(reply.status, 0x0102);
    assert_int_equal(reply.portal_group, 7);
    assert_string_equal(netaddr_text(&reply.redirect).text, "[2001:db8::1]:3260");

    assert_null(parse_login(KEYS("A=b\0\0CHAP_R=0x00"), &reply));
    assert_false(reply.has_chap_response);
    assert_non_null(parse_login(KEYS("CHAP_C=0x123"), &reply));
    assert_non_null(parse_login(KEYS("MaxRecvDataSegmentLength=511"), &reply));
    assert_non_null(parse_login(KEYS("MaxRecvDataSegmentLength=4294967296"), &reply));
    assert_non_null(parse_login(BYTES('A', '=', 'b'), &reply));
}

/* Each buffer has its exact size, so that the sanitizer sees a read past the end. */
static void random_replies_give_usable_limits(void **state)
{
    (void)state;
    static const struct {
        uint8_t page;
        bool (*parse)(struct view, struct unit_facts *);
    } parsers[] = {
        { 0x00, parse_vpd_pages },          { 0x80, parse_vpd_serial },
        { 0x83, parse_vpd_identification }, { 0, parse_capacity_16 },
        { 0xb0, parse_vpd_limits },         { 0xb2, parse_vpd_provisioning },
        { 0, parse_mode_header },           { 3, parse_xor_write_support },
        { 0, parse_copy_parameters },
    };
    for (uint32_t seed = 1; seed <= 3000; seed++) {
        struct unit_facts facts = { .info = { .block_len = 512, .blocks = 1 } };
        size_t len = 1 + seed % 80;
        uint8_t *reply = malloc(len);
        for (size_t i = 0; i < COUNT_OF(parsers); i++) {
            pattern_fill(reply, len, seed, i * 100);
            if (len >= 4)
                memcpy(reply + 1, (uint8_t[]){ parsers[i].page, 0, reply[3] % 64 }, 3);
            parsers[i].parse((struct view){ reply, len }, &facts);
        }
        free(reply);
        facts_conclude(&facts, MIB);
        assert_in_range((uint64_t)facts.info.max_transfer_blocks * facts.info.block_len, 512, MIB);
        assert_in_range(device_bytes(&(struct device){ .info = facts.info }), 512,
                        DEVICE_MAX_BYTES);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_what_is_clearly_unmapped_counts_as_a_hole),
        cmocka_unit_test(the_most_telling_designators_are_kept),
        cmocka_unit_test(limits_are_the_lowest_of_all),
        cmocka_unit_test(a_login_reply_is_read_as_libiscsi_will_read_it),
        cmocka_unit_test(random_replies_give_usable_limits),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
