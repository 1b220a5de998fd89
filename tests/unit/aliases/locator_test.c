#include "tests/unit/aliases/checks.h"

#include <errno.h>

static struct locator parse(const char *text)
{
    struct locator locator;
    struct errmsg errmsg;
    if (locator_parse(text, &locator, &errmsg) < 0)
        fail_msg("%s: %s", text, errmsg.text);
    return locator;
}

static void every_form_is_read_and_written_back(void **state)
{
    (void)state;
    const struct {
        const char *typed, *written;
        enum locator_kind kind;
    } cases[] = {
        { "iscsi://192.0.2.1/iqn.a:b/1", "iscsi://192.0.2.1:3260/iqn.a:b/1", LOCATE_ISCSI },
        { "ISCSI://box:1/iqn.A%3ab/16383", "iscsi://box:1/iqn.A:b/16383", LOCATE_ISCSI },
        { "iscsi://[::1]:99/iqn.a%2fb/256", "iscsi://[::1]:99/iqn.a%2fb/256", LOCATE_ISCSI },
        { "iscsi://box:1,7/iqn.a/16640?x=y", "iscsi://box:1/iqn.a/256", LOCATE_ISCSI },
        { "iscsi:///iqn.a/+01?header_digest=none", "iscsi:///iqn.a/1", LOCATE_ISCSI },
        { "iscsi:///iqn.a/1?a&header_digest=crc32c&", "iscsi:///iqn.a/1?header_digest=crc32c",
          LOCATE_ISCSI },
        { "iscsi:///iqn.a/49409", "iscsi:///iqn.a/0xc101000000000000", LOCATE_ISCSI },
        { "iscsi:///iqn.a/0xc101000000000000", "iscsi:///iqn.a/0xc101000000000000", LOCATE_ISCSI },
        { "iscsi:///iqn.a/0", "iscsi:///iqn.a/0", LOCATE_ISCSI },
        { "fc://0x500601603B2019D4/2", "fc://50:06:01:60:3b:20:19:d4/2", LOCATE_FC },
        { "naa.3000000100000A01", "naa.3000000100000a01", LOCATE_DESIGNATOR },
        { "eui.0011223344556677", "eui.0011223344556677", LOCATE_DESIGNATOR },
        { "t10.494554", "t10.494554", LOCATE_DESIGNATOR },
        { "id.69716E2E61000000", "id.69716e2e61000000", LOCATE_DESIGNATOR },
        { "id.img", "id.img", LOCATE_PATH },
        { "id.01", "id.01", LOCATE_PATH },
        { "lun:300", "lun:300", LOCATE_LUN },
        { "/dev/disk/by-path/pci-0:1", "/dev/disk/by-path/pci-0:1", LOCATE_PATH },
        { "./naa.img", "./naa.img", LOCATE_PATH },
        { "disk:1.img", "disk:1.img", LOCATE_PATH },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct locator locator = parse(cases[i].typed);
        assert_int_equal(locator.kind, cases[i].kind);
        assert_string_equal(locator_text(&locator), cases[i].written);
    }
    assert_int_equal(parse("fc://500601603b2019d4/2").lun, 0x0002000000000000);
    assert_int_equal(parse("iscsi:///iqn.a/256").lun, 0x4100000000000000);
}

static void a_mistake_is_named_and_never_becomes_a_path(void **state)
{
    (void)state;
    const char *const cases[][2] = {
        { "", "empty" },
        { "iscsi://box/iqn.a", "expected iscsi://" },
        { "iscsi:/box/iqn.a/1", "expected iscsi://" },
        { "ftp://box/disk", "expected iscsi://" },
        { "nbd:box:10809", "expected iscsi://" },
        { "iscsi://box/iqn.a/", "LUN" },
        { "iscsi://box/iqn.a/65536", "LUN" },
        { "lun:16384", "LUN" },
        { "iscsi://box/iqn.a?x/1", "expected iscsi://" },
        { "iscsi://box/iqn.a/-1", "LUN" },
        { "iscsi://box/iqn.a/1/2", "LUN" },
        { "iscsi://box//1", "iSCSI name" },
        { "iscsi://box/iqn.a%00b/1", "iSCSI name" },
        { "iscsi://box/iqn.a%4/1", "iSCSI name" },
        { "iscsi://box:65536/iqn.a/1", "host" },
        { "iscsi://me%hunter2@box/iqn.a/1", "credentials" },
        { "iscsi://box/iqn.a/1?target_password=hunter2", "credentials" },
        { "fc://500601603b2019/1", "WWPN" },
        { "fc://500601603b2019d4", "expected fc://" },
        { "naa.600", "hex digits" },
        { "eui.00112233", "hex digits" },
        { "t10.", "hex digits" },
        { "lun:", "LUN" },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct locator locator;
        struct errmsg errmsg;
        assert_int_equal(locator_parse(cases[i][0], &locator, &errmsg), -EINVAL);
        assert_non_null(strstr(errmsg.text, cases[i][1]));
        assert_null(strstr(errmsg.text, "hunter2"));
    }
}

static void a_wwpn_is_read_as_people_write_it(void **state)
{
    (void)state;
    const char *const good[] = { "50:06:01:60:3b:20:19:d4", "50:06:01:60:3B:20:19:D4",
                                 "0x500601603b2019d4",      "0X500601603B2019D4",
                                 "500601603b2019d4",        "50-06-01-60-3b-20-19-d4" };
    const char *const bad[] = { "",
                                "0x",
                                "500601603b2019d",
                                "500601603b2019d400",
                                "500601603b2019dg",
                                "50:06:01:60:3b:20:19:d4:",
                                "50:06:01:60:3b:20:19d4",
                                "0000000000000000" };
    uint64_t wwpn = 0;
    for (size_t i = 0; i < COUNT_OF(good); i++, wwpn = 0) {
        assert_int_equal(wwpn_parse(good[i], &wwpn), 0);
        assert_int_equal(wwpn, 0x500601603b2019d4);
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_int_equal(wwpn_parse(bad[i], &wwpn), -EINVAL);
}

static void a_unit_is_its_name_and_number(void **state)
{
    (void)state;
    struct locator unit = parse("iscsi://box/iqn.a:b/1");
    struct locator other = parse("iscsi:///IQN.A:B/1");
    assert_true(locator_same_unit(&unit, &other));
    other.lun = 0x4001000000000000;
    assert_true(locator_same_unit(&unit, &other));
    other = parse("iscsi://box/iqn.a:b/2");
    assert_false(locator_same_unit(&unit, &other));
    other = parse("iscsi://box/iqn.a:bc/1");
    assert_false(locator_same_unit(&unit, &other));
    unit = parse("fc://500601603b2019d4/1");
    assert_true(locator_same_unit(&unit, &unit));
    other = parse("fc://500601603b2019d5/1");
    assert_false(locator_same_unit(&unit, &other));
}

/* clang-format off */
#define LUN_3 "\0\x03\0\0\0\0\0\0"
#define WWPN "\x50\x06\x01\x60\x3b\x20\x19\xd4"
#define BLOCKS "\0\0\x02\0"
#define ZEROS "\0\0\0\0\0\0\0\0"
#define E0 "\xe0\0\0\x09" LUN_3 WWPN ZEROS BLOCKS
#define E1 "\xe1\0\0\x09" LUN_3 ZEROS "\0\x01\x02\x03\0\0\0\0" BLOCKS
#define E2 "\xe2\0\0\x09" LUN_3 WWPN "\0\x01\x02\x03\0\0\0\0" BLOCKS
#define E4 "\xe4\xc0\0\x09" "\x51\x83\0\x08" WWPN "junk" ZEROS BLOCKS
#define E5 "\xe5\0\0\x09" LUN_3 "\xc0\0\x02\x14\0\0\0\0" "\0\0\x0c\xbd\0\0\0\x06" BLOCKS
#define E6 "\xe6\0\0\x09" LUN_3 "\0\0\0\0\0\0\0\x07" ZEROS BLOCKS
#define EA "\xea\0\0\x09" LUN_3 "\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x01" BLOCKS \
           "\xff\0\0\0\x0c\xbd\0\x06" ZEROS ZEROS ZEROS
#define ALIASES ZEROS "\0\0\0\0\0\0\0\x07" "\x05\0\0\0\0\0\0\x08" "iqn.a:b\0" \
                      "\0\0\0\0\0\0\0\x08" "\x05\0\0\0\0\0\0\x04" "iqn."
/* clang-format on */

static void every_descriptor_is_read_and_refused_if_cut(void **state)
{
    (void)state;
    const struct {
        struct view bytes;
        const char *meaning;
    } cases[] = {
        { BYTES(E0), "fc://50:06:01:60:3b:20:19:d4/3" },
        { BYTES(E1), "fc://*(N_Port 0x010203)/3" },
        { BYTES(E2), "fc://50:06:01:60:3b:20:19:d4(N_Port 0x010203)/3" },
        { BYTES(E4), "naa.500601603b2019d4" },
        { BYTES(E5), "iscsi://192.0.2.20:3261/*/3" },
        { BYTES(E6), "iscsi:///iqn.a:b/3" },
        { BYTES(EA), "iscsi://[2001:db8::1]:3261/*/3" },
    };
    struct alias_list *aliases = alias_list_new();
    assert_good(alias_list_change(aliases, BYTES(ALIASES), false));
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct locator locator;
        assert_int_equal(cscd_len(cases[i].bytes.data[0], true), cases[i].bytes.len);
        assert_good(cscd_check(cases[i].bytes, 16));
        assert_int_equal(locator_from_cscd(cases[i].bytes, aliases, &locator, NULL), 0);
        assert_string_equal(locator_text(&locator), cases[i].meaning);
        assert_int_equal(locator.port, 9);
        for (size_t len = 0; len < cases[i].bytes.len; len++) {
            struct view part = cut(cases[i].bytes, len);
            assert_int_not_equal(sense_of(cscd_check(part, 16)), 0);
            assert_int_equal(locator_from_cscd(part, aliases, &locator, NULL), -ENOENT);
            free((void *)part.data);
        }
    }
    alias_list_free(aliases);
}

static void only_the_listed_bits_of_a_designator_count(void **state)
{
    (void)state;
    struct locator locator;
    assert_int_equal(locator_from_cscd(BYTES(E4), NULL, &locator, NULL), 0);
    struct designator expected = { 1, 0, 3, 8, WWPN };
    assert_memory_equal(&locator.designator, &expected, sizeof(expected));
}

static void a_bad_field_is_pointed_at(void **state)
{
    (void)state;
    const struct {
        struct view bytes;
        size_t at;
        uint8_t value;
        unsigned sense, byte;
    } cases[] = {
        { BYTES(E6), 1, 0x40, 0x052600, 1 },  { BYTES(E0), 1, 0x80, 0x052600, 1 },
        { BYTES(E4), 7, 21, 0x052600, 7 },    { BYTES(E5), 27, 17, 0x052600, 26 },
        { BYTES(EA), 39, 17, 0x052600, 38 },  { BYTES(EA), 32, 0, 0x0a2600, 32 },
        { BYTES(E1), 0, 0xe2, 0x052600, 12 }, { BYTES(E0), 0, 0xe3, 0x052607, 0 },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint8_t bytes[64];
        memcpy(bytes, cases[i].bytes.data, cases[i].bytes.len);
        bytes[cases[i].at] = cases[i].value;
        struct scsi_result result = cscd_check((struct view){ bytes, cases[i].bytes.len }, 48);
        assert_sense(result, cases[i].sense);
        assert_int_equal(result.field.byte, 48 + cases[i].byte);
    }
}

static void an_alias_is_validated_when_it_is_used(void **state)
{
    (void)state;
    struct alias_list *aliases = alias_list_new();
    struct locator locator;
    struct errmsg errmsg;
    assert_good(alias_list_change(aliases, BYTES(ALIASES), false));
    assert_int_equal(locator_from_alias(aliases, 8, 0, &locator, &errmsg), -ENOENT);
    assert_non_null(strstr(errmsg.text, "alias 0x8: malformed"));
    assert_int_equal(locator_from_alias(aliases, 9, 0, &locator, &errmsg), -ENOENT);
    assert_string_equal(errmsg.text, "alias 0x9 is not in the list");
    assert_int_equal(locator_from_cscd(BYTES(E6), NULL, &locator, &errmsg), -ENOENT);
    alias_list_free(aliases);
}

static void fibre_channel_types_need_a_port(void **state)
{
    (void)state;
    uint8_t types[32];
    assert_int_equal(cscd_types(false, types), 4);
    assert_memory_equal(types, "\xe4\xe5\xe6\xea", 4);
    assert_int_equal(cscd_types(true, types), 7);
    assert_memory_equal(types, "\xe0\xe1\xe2\xe4\xe5\xe6\xea", 7);
    assert_int_equal(cscd_len(0xe0, false), 0);
    assert_int_equal(cscd_len(0xe9, true), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_form_is_read_and_written_back),
        cmocka_unit_test(a_mistake_is_named_and_never_becomes_a_path),
        cmocka_unit_test(a_wwpn_is_read_as_people_write_it),
        cmocka_unit_test(a_unit_is_its_name_and_number),
        cmocka_unit_test(every_descriptor_is_read_and_refused_if_cut),
        cmocka_unit_test(only_the_listed_bits_of_a_designator_count),
        cmocka_unit_test(a_bad_field_is_pointed_at),
        cmocka_unit_test(an_alias_is_validated_when_it_is_used),
        cmocka_unit_test(fibre_channel_types_need_a_port),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
