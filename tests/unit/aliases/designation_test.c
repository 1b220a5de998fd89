#include "tests/unit/aliases/checks.h"

#include <errno.h>

#define TAIL_3261 "\0\0\x0c\xbd\0\0\0\x06"
#define IPV6 "\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x01"
#define WWPN "\x50\x06\x01\x60\x3b\x20\x19\xd4"

struct example {
    uint8_t protocol, format;
    struct view bytes;
    const char *meaning; /* NULL if it is not valid */
};

static void check_examples(const struct example *examples, size_t count)
{
    for (const struct example *example = examples; example < examples + count; example++) {
        struct designation designation = { example->protocol, example->format, example->bytes };
        struct locator locator;
        struct errmsg errmsg;
        int error = designation_parse(&designation, &locator, &errmsg);
        assert_int_equal(error, example->meaning ? 0 : -ENOENT);
        if (example->meaning)
            assert_string_equal(locator_text(&locator), example->meaning);
    }
}

/* clang-format off */
static void every_format_is_read_and_survives_a_cut_at_any_byte(void **state)
{
    (void)state;
    const struct example examples[] = {
        { 5, 0, BYTES("iqn.a:bc\0\0\0\0"), "iscsi:///iqn.a:bc/0" },
        { 5, 1, BYTES("iqn.a:b\0" "\xc0\0\x02\x14" TAIL_3261), "iscsi://192.0.2.20:3261/iqn.a:b/0" },
        { 5, 2, BYTES("iqn.a\0" "box.test\0\0" TAIL_3261), "iscsi://box.test:3261/iqn.a/0" },
        { 5, 2, BYTES("iqn.a\0" "box.test\0\0" "gap!" TAIL_3261), "iscsi://box.test:3261/iqn.a/0" },
        { 5, 2, BYTES("iqn.a\0" "192.0.2.1\0" TAIL_3261), "iscsi://192.0.2.1:3261/iqn.a/0" },
        { 5, 3, BYTES("iqn.a\0\0\0" IPV6 TAIL_3261), "iscsi://[2001:db8::1]:3261/iqn.a/0" },
        { 0, 0, BYTES(WWPN), "fc://50:06:01:60:3b:20:19:d4/0" },
        { 0, 1, BYTES(WWPN "\xff\x01\x02\x03"), "fc://50:06:01:60:3b:20:19:d4(N_Port 0x010203)/0" },
    };
    check_examples(examples, COUNT_OF(examples));
    for (size_t i = 0; i < COUNT_OF(examples); i++) {
        for (size_t len = 0; len < examples[i].bytes.len; len++) {
            struct designation part = { examples[i].protocol, examples[i].format,
                                        cut(examples[i].bytes, len) };
            struct locator locator;
            /* What still parses must not have become another target's name. */
            if (designation_parse(&part, &locator, NULL) == 0)
                assert_string_equal(locator.name, (const char *)examples[i].bytes.data);
            free((void *)part.bytes.data);
        }
    }
}

static void an_address_of_no_use_leaves_the_name(void **state)
{
    (void)state;
    const struct example examples[] = {
        { 5, 1, BYTES("iqn.a:b\0" "\0\0\0\0" TAIL_3261), "iscsi:///iqn.a:b/0" },
        { 5, 1, BYTES("iqn.a:b\0" "\xc0\0\x02\x14" "\0\0\x0c\xbd\0\0\0\x11"), "iscsi:///iqn.a:b/0" },
        { 5, 2, BYTES("iqn.ab\0" "\0" TAIL_3261), "iscsi:///iqn.ab/0" },
        { 5, 2, BYTES("iqn.a:b\0" "a b\0" TAIL_3261), "iscsi:///iqn.a:b/0" },
        { 5, 1, BYTES("iqn.a:b\0" "\xc0\0\x02\x14" "\0\0\0\0\0\0\0\x06"),
          "iscsi://192.0.2.20:3260/iqn.a:b/0" },
        { 5, 3, BYTES("iqn.a:b\0" "\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x14" TAIL_3261),
          "iscsi://192.0.2.20:3261/iqn.a:b/0" },
    };
    check_examples(examples, COUNT_OF(examples));
}

static void a_malformed_designation_is_not_valid(void **state)
{
    (void)state;
    const struct example examples[] = {
        { 5, 0, BYTES(""), NULL },
        { 5, 0, BYTES("\0\0\0\0"), NULL },
        { 5, 0, BYTES("iqn.a:bc"), NULL },
        { 5, 0, BYTES("iqn.a\0b\0"), NULL },
        { 5, 0, BYTES("iqn.a\nb\0"), NULL },
        { 5, 1, BYTES("iqn.a:b\0" TAIL_3261), NULL },
        { 5, 2, BYTES("iqn.a:b\0" "host" TAIL_3261), NULL },
        { 5, 3, BYTES("iqn.a:b\0" "\xc0\0\x02\x14" TAIL_3261), NULL },
        { 5, 4, BYTES("iqn.a:b\0"), NULL },
        { 0, 0, BYTES("\0\0\0\0\0\0\0\0"), NULL },
        { 0, 0, BYTES(WWPN "\0\x01\x02\x03"), NULL },
        { 0, 1, BYTES(WWPN), NULL },
        { 4, 0, BYTES(WWPN WWPN), NULL },
    };
    check_examples(examples, COUNT_OF(examples));
}
/* clang-format on */

static void a_name_has_at_most_223_bytes_however_it_is_padded(void **state)
{
    (void)state;
    uint8_t bytes[256] = { 0 };
    struct designation designation = { 5, 0, { bytes, sizeof(bytes) } };
    struct locator locator;
    memset(bytes, 'a', 223);
    assert_int_equal(designation_parse(&designation, &locator, NULL), 0);
    assert_int_equal(strlen(locator.name), 223);
    bytes[223] = 'a';
    assert_int_equal(designation_parse(&designation, &locator, NULL), -ENOENT);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_format_is_read_and_survives_a_cut_at_any_byte),
        cmocka_unit_test(an_address_of_no_use_leaves_the_name),
        cmocka_unit_test(a_malformed_designation_is_not_valid),
        cmocka_unit_test(a_name_has_at_most_223_bytes_however_it_is_padded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
