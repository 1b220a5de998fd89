/* Text, addresses and the log. */
#include "tests/lib/fixtures/fixtures.h"
#include "transports/support/log.h"
#include "transports/support/netaddr.h"
#include "transports/support/text.h"

#include <errno.h>

static char logged[256];
static unsigned log_count;

static void remember(enum log_level level, const struct call_site *call_site, const char *message)
{
    (void)level;
    (void)call_site;
    text_copy(logged, sizeof(logged), message);
    log_count++;
}

static void sizes_are_read_as_people_write_them(void **state)
{
    (void)state;
    static const struct {
        const char *text;
        int error;
        uint64_t bytes;
    } cases[] = {
        { "4096", 0, 4096 },
        { "512 B", 0, 512 },
        { "10G", 0, 10737418240 },
        { "10 GiB", 0, 10737418240 },
        { "10gb", 0, 10737418240 },
        { "1.5k", 0, 1536 },
        { "15E", 0, UINT64_C(15) << 60 },
        { "16E", -ERANGE, 0 },
        { "18446744073709551616", -ERANGE, 0 },
        { "", -EINVAL, 0 },
        { "-1", -EINVAL, 0 },
        { "1.5", -EINVAL, 0 },
        { "1.G", -EINVAL, 0 },
        { "10 GiBs", -EINVAL, 0 },
        { "0x10", -EINVAL, 0 },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t bytes = 0;
        assert_int_equal(text_parse_size(cases[i].text, &bytes), cases[i].error);
        assert_int_equal(bytes, cases[i].bytes);
    }
    assert_string_equal(text_size(1023).text, "1023 B");
    assert_string_equal(text_size(1048575).text, "1.0 MiB");
    assert_string_equal(text_size(UINT64_MAX).text, "16.0 EiB");
}

static void escaping_keeps_utf8_and_defuses_the_rest(void **state)
{
    (void)state;
    char out[64];
    assert_true(text_escape(out, sizeof(out), "\xc3\xa9\x1b[2J\n\xc2\x9b\xc0\xaf\xed\xa0\x80\xe2"));
    assert_string_equal(out, "\xc3\xa9\\x1b[2J\\x0a\\xc2\\x9b\\xc0\\xaf\\xed\\xa0\\x80\\xe2");
    assert_false(text_escape(out, 3, "a\xc3\xa9"));
    assert_string_equal(out, "a");
}

static void percent_coding_gives_every_byte_back(void **state)
{
    (void)state;
    char coded[32], plain[16];
    assert_true(text_percent_encode(coded, sizeof(coded), "a/%\xff\n\xc3\xa9", "%/"));
    assert_string_equal(coded, "a%2f%25%ff%0a\xc3\xa9");
    assert_true(text_percent_decode(plain, sizeof(plain), coded));
    assert_string_equal(plain, "a/%\xff\n\xc3\xa9");
    assert_true(text_percent_decode(plain, 3, "%C3%a9"));
    assert_string_equal(plain, "\xc3\xa9");
    assert_false(text_percent_decode(plain, 3, "abc"));
    assert_false(text_percent_decode(plain, sizeof(plain), "a%00"));
    assert_false(text_percent_decode(plain, sizeof(plain), "a%4"));
}

static void an_errmsg_may_quote_itself(void **state)
{
    (void)state;
    struct errmsg errmsg = { "no route" };
    assert_int_equal(errmsg_set(&errmsg, -EIO, "alpha: %s", errmsg.text), -EIO);
    assert_string_equal(errmsg.text, "alpha: no route");
}

static void endpoints_have_one_form(void **state)
{
    (void)state;
    static const char *const same[][2] = {
        { "192.0.2.1", "192.0.2.1:3260" },
        { "[2001:DB8::1]:99", "[2001:db8::1]:99" },
        { "2001:db8::1", "[2001:db8::1]:3260" },
        { "[::ffff:192.0.2.1]:7", "192.0.2.1:7" },
    };
    static const char *const bad[] = { "",    ":1",   "a:",     "a:0",     "a:65536",
                                       "[a]", "[::1", "[::1]x", "192.0.2", "a b" };
    struct endpoint endpoint;
    for (size_t i = 0; i < COUNT_OF(same); i++) {
        assert_int_equal(endpoint_parse(same[i][0], 3260, &endpoint), 0);
        assert_string_equal(netaddr_text(&endpoint.address).text, same[i][1]);
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_int_equal(endpoint_parse(bad[i], 3260, &endpoint), -EINVAL);
    assert_int_equal(endpoint_parse("alpha.example.org:860", 3260, &endpoint), 0);
    assert_string_equal(endpoint.host, "alpha.example.org");
    assert_int_equal(endpoint.address.port, 860);
}

static bool contains(const char *network_text, const char *address)
{
    struct network network;
    struct endpoint endpoint;
    assert_int_equal(network_parse(network_text, &network), 0);
    assert_int_equal(endpoint_parse(address, 1, &endpoint), 0);
    return network_contains(&network, &endpoint.address);
}

static void networks_end_at_their_prefix(void **state)
{
    (void)state;
    assert_true(contains("198.51.100.0/25", "198.51.100.127"));
    assert_false(contains("198.51.100.0/25", "198.51.100.128"));
    assert_true(contains("::ffff:198.51.100.0/120", "198.51.100.9"));
    assert_false(contains("::/0", "::ffff:198.51.100.9"));
    assert_false(contains("2001:db8::1", "2001:db8::2"));
    assert_int_equal(network_parse("198.51.100.0/33", &(struct network){ 0 }), -EINVAL);
}

static void the_log_escapes_and_limits_each_call_site(void **state)
{
    (void)state;
    log_set_sink(remember);
    for (int i = 0; i < 1000; i++)
        log_warning("refused");
    assert_in_range(log_count, 20, 40);
    log_warning("name %s", "a\nb");
    assert_string_equal(logged, "name a\\x0ab");
    log_debug("hidden");
    assert_string_not_equal(logged, "hidden");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_people_write_them),
        cmocka_unit_test(escaping_keeps_utf8_and_defuses_the_rest),
        cmocka_unit_test(percent_coding_gives_every_byte_back),
        cmocka_unit_test(an_errmsg_may_quote_itself),
        cmocka_unit_test(endpoints_have_one_form),
        cmocka_unit_test(networks_end_at_their_prefix),
        cmocka_unit_test(the_log_escapes_and_limits_each_call_site),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
