/* The map file of a salvage, as ddrescue writes it and as people edit it. */
#include "daemon/jobs/ddrescue_map.h"
#include "tests/lib/fixtures/fixtures.h"

#include <string.h>

/* The areas as "at+len?", or why the file is refused. */
static const char *read_bytes(const void *bytes, size_t len)
{
    const char *path = scratch_file("map", ""), *text = "";
    struct ddrescue_map map = { 0 };
    struct errmsg errmsg;
    image_write(path, 0, bytes, len);
    int error = ddrescue_map_read(&map, path, &errmsg);
    for (size_t i = 0; i < ddrescue_map_count(&map); i++) {
        const struct map_area *area = ddrescue_map_area(&map, i);
        text =
            scratch_text("%s%s%llu+%llu%c", text, i ? " " : "", (unsigned long long)area->at_bytes,
                         (unsigned long long)area->len_bytes, area->status);
    }
    ddrescue_map_done(&map);
    return error < 0 ? scratch_text("%s", errmsg.text) : text;
}

static const char *read_map(const char *text)
{
    return read_bytes(text, strlen(text));
}

static void every_way_of_saving_it_reads_alike(void **state)
{
    (void)state;
    static const char *const texts[] = {
        "# Mapfile\n0x0     +    1\n#  pos size status\n0x00000000  0x00000200  +\n0x200 0x400 -\n",
        "0 ?\r\n0 512 +\r\n512 1024 -",
        "\xef\xbb\xbf 0 * 3\r\r0\t0X200\t+ # fine\r01000 02000 -#bad\r\r",
        "0 F\n\n0\302\240512 +  \n512 0 ?\n512 1024 -\n",
    };
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        assert_string_equal(read_map(texts[i]), "0+512+ 512+1024-");
    assert_string_equal(read_bytes("\xff\xfe"
                                   "0\0 \0?\0\n\0"
                                   "0\0 \0"
                                   "9\0 \0/\0",
                                   20),
                        "0+9/");
    assert_string_equal(read_map("0 ?\n4096 512 *\n"), "0+4096? 4096+512*");
    assert_string_equal(read_map("# nothing yet\n"), "");
    assert_string_equal(read_map(""), "");
}

static void a_mistake_is_refused_with_its_line(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        { "#\n0 512 +\n", "line 2: expected the status line" },
        { "0 ?\n0 512\n", "line 2: expected a position" },
        { "0 ?\n0 512 + +\n", "line 2: expected a position" },
        { "0 ?\n0 -512 +\n", "line 2: expected a position" },
        { "0 ?\n0 1,024 +\n", "line 2: expected a position" },
        { "0 ?\n0 08 +\n", "line 2: expected a position" },
        { "0 ?\n1 0x7fffffffffffffff +\n", "line 2: expected a position" },
        { "0 ?\n0 99999999999999999999 +\n", "line 2: expected a position" },
        { "0 ?\r\n\r\n0 512 F\r\n", "line 3: the status is none of" },
        { "0 ?\n0 512 +\n1024 512 -\n", "line 3: the area does not begin where" },
        { "0 ?\n0 512 +\n511 512 -\n", "line 3: the area does not begin where" },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_contains(read_map(cases[i][0]), cases[i][1]);
}

static void what_is_written_is_in_ddrescues_form(void **state)
{
    (void)state;
    struct ddrescue_map map = { .working_on = AREA_NON_TRIED };
    ddrescue_map_extend(&map, 512, AREA_FINISHED);
    ddrescue_map_extend(&map, 4096, AREA_FINISHED);
    ddrescue_map_extend(&map, 1024, AREA_BAD);
    ddrescue_map_extend(&map, 64 * GIB, AREA_NON_TRIED);
    assert_int_equal(ddrescue_map_write(&map, scratch_path("new.map"), NULL), 0);
    ddrescue_map_done(&map);
    assert_string_equal(read_text_file(scratch_path("new.map")),
                        "# Mapfile. Created by xcopyd\n"
                        "# current_pos  current_status  current_pass\n"
                        "0x00000000     ?               1\n"
                        "#      pos        size  status\n"
                        "0x00000000  0x00001000  +\n"
                        "0x00001000  0xFFFFFF000  ?\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_way_of_saving_it_reads_alike),
        cmocka_unit_test(a_mistake_is_refused_with_its_line),
        cmocka_unit_test(what_is_written_is_in_ddrescues_form),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
