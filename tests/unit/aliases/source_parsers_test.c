/* What name servers and arrays send, on plain buffers. */
#include "tests/unit/aliases/checks.h"

#include "aliases/resolve/scan.h"
#include "aliases/sources/isns_message.h"

#include <errno.h>

/* clang-format off */
#define NAME(four) "\0\0\0\x20\0\0\0\x08" "iqn." four
#define DELIMITER "\0\0\0\0\0\0\0\0"
#define IPV4(last) "\0\0\0\x10\0\0\0\x10" "\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02" last
#define IPV6 "\0\0\0\x10\0\0\0\x10" "\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x01"
#define TCP "\0\0\0\x11\0\0\0\x04" "\0\0\x0c\xbc"
#define UDP "\0\0\0\x11\0\0\0\x04" "\0\x01\x0c\xbc"
#define VENDOR "\0\0\x01\x81\0\0\0\x04" "junk"
#define RESPONSE NAME("one\0") DELIMITER NAME("one\0") IPV4("\x01") TCP VENDOR IPV6 TCP \
                 NAME("two\0") IPV4("\x02") UDP IPV4("\x03") TCP

#define LUNS "\0\0\0\x10\0\0\0\0" "\0\0\0\0\0\0\0\0" "\x41\0\0\0\0\0\0\0"
#define PAGE "\0\x83\0\x38" \
             "\x02\x01\0\x0c" "VENDOR  disk" \
             "\x01\x02\0\x08" "\0\x11\x22\x33\x44\x55\x66\x77" \
             "\x01\x03\0\x08" "\x30\0\0\x01\0\0\0\x01" \
             "\x51\x93\0\x08" "\x50\x06\x01\x60\x3b\x20\x19\xd4" \
             "\x01\x03\0\0"
/* clang-format on */

static void assert_built(struct builder *built, struct view expected)
{
    assert_int_equal(built->len, expected.len);
    assert_memory_equal(built->data, expected.data, expected.len);
    builder_done(built);
}

static void an_isns_query_asks_for_the_portals_of_a_name(void **state)
{
    (void)state;
    struct builder query = { 0 };
    isns_build_query("iqn.me", "iqn.one", &query);
    assert_built(&query, BYTES(NAME("me\0\0") NAME("one\0") DELIMITER
                               "\0\0\0\x20\0\0\0\0\0\0\0\x10\0\0\0\0\0\0\0\x11\0\0\0\0"));
}

static const char *parse_response(struct view response)
{
    static char text[256];
    struct builder built = { 0 };
    int error = isns_parse_targets(response, &built);
    const struct remote_target *targets = (const struct remote_target *)built.data;
    text[0] = '\0';
    for (size_t i = 0; i < built.len / sizeof(*targets); i++)
        text_append(text, sizeof(text), "%s=%s ", targets[i].name,
                    netaddr_text(&targets[i].portal.address).text);
    builder_done(&built);
    return error == 0 ? text : error == -EBADMSG ? "malformed" : "too long";
}

static void an_isns_response_gives_each_tcp_portal_of_each_target(void **state)
{
    (void)state;
    assert_string_equal(parse_response(BYTES(RESPONSE)), "iqn.one=192.0.2.1:3260 "
                                                         "iqn.one=[2001:db8::1]:3260 "
                                                         "iqn.two=192.0.2.3:3260 ");
}

static void an_echo_of_the_key_is_no_find(void **state)
{
    (void)state;
    assert_true(isns_found_anything(BYTES(RESPONSE)));
    assert_false(isns_found_anything(BYTES(NAME("one\0") DELIMITER)));
    assert_false(isns_found_anything(BYTES("")));
}

static void portals_after_a_bad_name_belong_to_nobody(void **state)
{
    (void)state;
    assert_string_equal(parse_response(BYTES(NAME("one\0") NAME("a b\0") IPV6 TCP)), "");
    assert_string_equal(parse_response(BYTES(NAME("one\0") "\0\0\0\x20\0\0\0\0" IPV6 TCP)), "");
    assert_string_equal(parse_response(BYTES(NAME("one\0") TCP)), "");
    assert_string_equal(parse_response(BYTES("\0\0\0\x20\xff\xff\xff\xfc")), "malformed");
}

static void an_isns_response_may_be_cut_at_any_byte(void **state)
{
    (void)state;
    size_t whole_parts = 0;
    for (size_t len = 0; len < sizeof(RESPONSE) - 1; len++) {
        struct view part = cut(BYTES(RESPONSE), len);
        whole_parts += strcmp(parse_response(part), "malformed") != 0;
        free((void *)part.data);
    }
    assert_int_equal(whole_parts, 13); /* those that end where an attribute begins */
}

static void an_isns_response_has_a_limit(void **state)
{
    (void)state;
    struct builder response = { 0 };
    builder_bytes(&response, NAME("one\0"), 16);
    for (int i = 0; i < 4096; i++)
        builder_bytes(&response, IPV6 TCP, 36);
    assert_non_null(strstr(parse_response(builder_view(&response)), "iqn.one="));
    builder_bytes(&response, IPV6 TCP, 36);
    assert_string_equal(parse_response(builder_view(&response)), "too long");
    builder_done(&response);
}

static void a_lun_list_is_read_whole_or_not_at_all(void **state)
{
    (void)state;
    struct builder luns = { 0 };
    for (size_t len = 0; len < sizeof(LUNS) - 1; len++) {
        struct view part = cut(BYTES(LUNS), len);
        assert_false(scan_parse_luns(part, &luns));
        free((void *)part.data);
    }
    assert_true(scan_parse_luns(BYTES(LUNS), &luns));
    const uint64_t expected[] = { 0, 0x4100000000000000 };
    assert_built(&luns, (struct view){ (const uint8_t *)expected, sizeof(expected) });
}

static void a_page_lists_the_designators_of_the_unit_only(void **state)
{
    (void)state;
    const struct unit_address where = { .lun = 7 };
    struct builder built = { 0 };
    for (size_t len = 0; len < sizeof(PAGE) - 1; len++) {
        struct view part = cut(BYTES(PAGE), len);
        assert_false(scan_parse_page(part, &where, &built));
        free((void *)part.data);
    }
    assert_false(scan_parse_page(BYTES("\0\x83\0\x08\x01\x03\0\x08junk"), &where, &built));
    assert_true(scan_parse_page(BYTES("\x7f\x83\0\x08\x01\x03\0\x04junk"), &where, &built));
    assert_int_equal(built.len, 0);

    assert_true(scan_parse_page(BYTES(PAGE), &where, &built));
    const struct listing *listings = (const struct listing *)built.data;
    assert_int_equal(built.len, 3 * sizeof(*listings));
    for (size_t i = 0; i < 3; i++) {
        assert_int_equal(listings[i].designator.type, i + 1);
        assert_int_equal(listings[i].where.lun, 7);
    }
    builder_done(&built);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_isns_query_asks_for_the_portals_of_a_name),
        cmocka_unit_test(an_isns_response_gives_each_tcp_portal_of_each_target),
        cmocka_unit_test(an_echo_of_the_key_is_no_find),
        cmocka_unit_test(portals_after_a_bad_name_belong_to_nobody),
        cmocka_unit_test(an_isns_response_may_be_cut_at_any_byte),
        cmocka_unit_test(an_isns_response_has_a_limit),
        cmocka_unit_test(a_lun_list_is_read_whole_or_not_at_all),
        cmocka_unit_test(a_page_lists_the_designators_of_the_unit_only),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
