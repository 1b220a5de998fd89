/* One configuration, as different people and editors would save it. */
#include "tests/unit/config/parsing.h"

#include <stdlib.h>
#include <uchar.h>

#define DISK "/srv/caf\u00e9 1.img"

static void assert_means_the_same(struct view bytes)
{
    struct config *config = accept_bytes(bytes);

    assert_int_equal(config->lun_count, 2);
    assert_int_equal(config->luns[1].number, 7);
    assert_string_equal(config->luns[1].device, DISK);
    assert_int_equal(config->luns[1].size_bytes, 10737418240);
    assert_true(config->luns[1].read_only);
    config_unref(config);
}

static void spellings_mean_the_same(void **unused)
{
    static const char *const texts[] = {
        "[lun 7]\ndevice = " DISK "\nsize = 10G\nread_only = yes\n",
        "\xef\xbb\xbf[lun 7]\r\ndevice = " DISK "\r\nsize = 10 GiB\r\nread_only = yes\r\n\x1a",
        "[lun 7]\rdevice=" DISK "\rsize=10gb\rread_only=1",
        "[LUN 7]\nDEVICE = " DISK "\nSize = 10240M\nRead_Only = TRUE\n",
        "  [ Lun   7 ]\n    device = " DISK "\n\t\tsize\t=\t10G  \n      read-only = On\n",
        "# it's\n[lun7] ; one\n;\ndevice = " DISK
        " # it's \"here\nsize = 10G\t;big\nread only: y\n",
        "[lun \"7\"]\ndevice = \"" DISK "\" # a\nsize = '10G'\nread_only = \u201cyes\u201d\n",
        "[lun\u00a07]\ndevice\u00a0=\u00a0" DISK
        "\u00a0\nsize = 10\u00a0GiB\nread_only = yes\u200b\n",
        "# caf\xe9 in Latin-1\n[lun 7]\ndevice = " DISK "\nsize = 10737418240\nread_only = yes\n",
    };

    (void)unused;
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        assert_means_the_same(view_of_text(texts[i]));
}

static struct view widen(const char32_t *text, size_t width, bool big_endian)
{
    uint8_t *bytes = scratch_alloc(1024);
    size_t len = 0;

    for (; *text; text++)
        for (size_t i = 0; i < width; i++)
            bytes[len++] = (uint8_t)(*text >> 8 * (big_endian ? width - 1 - i : i));
    return (struct view){ bytes, len };
}

static void wide_encodings_mean_the_same(void **unused)
{
    const char32_t *text =
        U"\ufeff[lun 7]\r\ndevice = /srv/caf\u00e9 1.img\r\nsize = 10G\r\nread_only = yes\r\n";

    (void)unused;
    for (int big_endian = 0; big_endian < 2; big_endian++) {
        assert_means_the_same(widen(text, 2, big_endian));
        assert_means_the_same(widen(text + 1, 2, big_endian));
        assert_means_the_same(widen(text, 4, big_endian));
    }

    struct view cut = widen(text, 2, false);

    cut.len--;
    assert_contains(refuse_bytes(cut), ":5: this is not UTF-8 or UTF-16 text");
    assert_contains(refuse_bytes(widen(U"\ufeff[daemon]\r\n\r\nx = 1", 2, false)), ":3: unknown");
}

/* What followed it would otherwise be dropped: here, the one rule that keeps hosts out. */
static void nul_byte_is_refused(void **unused)
{
    static const char text[] = "[daemon]\n\0[host h]\ninitiator = iqn.h\n";

    (void)unused;
    assert_contains(refuse_bytes((struct view){ (const uint8_t *)text, sizeof(text) - 1 }),
                    ":2: this is not");
}

static void comment_marks_inside_a_value_stay(void **unused)
{
    struct config *config = accept_text("[lun 1]\ndevice = /a#b;c's\n"
                                        "[lun 2]\ndevice = \"/a #b ;c \" ; d\n"
                                        "[array a]\nportal = \"x\", 'y:1' ,z, # w\n");

    (void)unused;
    assert_string_equal(config->luns[1].device, "/a#b;c's");
    assert_string_equal(config->luns[2].device, "/a #b ;c ");
    assert_int_equal(config->fabric->arrays[0].portal_count, 3);
    assert_string_equal(config->fabric->arrays[0].portals[1].host, "y");
    config_unref(config);
}

static void long_lines_and_names_are_read_whole(void **unused)
{
    const char *name = scratch_text("%063d", 1);
    struct config *config =
        accept_text(scratch_text("#%0200000d\n[array %s]\nportal = a,%65524sb\n", 0, name, ""));

    (void)unused;
    assert_string_equal(config->fabric->arrays[0].name, name);
    assert_string_equal(config->fabric->arrays[0].portals[1].host, "b");
    config_unref(config);
    assert_contains(refuse_text(scratch_text("[array a]\nportal = a,%65525sb\n", "")),
                    ":2: the line is longer than 64");
    assert_contains(refuse_text(scratch_text("[array %064d]\n", 1)), "1 to 63");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(spellings_mean_the_same),
        cmocka_unit_test(wide_encodings_mean_the_same),
        cmocka_unit_test(nul_byte_is_refused),
        cmocka_unit_test(comment_marks_inside_a_value_stay),
        cmocka_unit_test(long_lines_and_names_are_read_whole),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
