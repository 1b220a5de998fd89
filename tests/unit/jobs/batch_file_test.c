/* Tables as people and spreadsheets save them. */
#include "daemon/cli/batch_file.h"
#include "tests/lib/fixtures/fixtures.h"

#include <string.h>

/* The rows as "NUMBER:SOURCE>DESTINATION ", or the message. */
static struct errmsg parse_bytes(const char *bytes, size_t len)
{
    struct errmsg text = { "" };
    struct batch_file file;
    if (batch_file_parse((struct view){ (const uint8_t *)bytes, len }, 3, &file, &text) < 0)
        return text;
    for (size_t i = 0; i < file.count; i++)
        text_append(text.text, sizeof(text.text), "%u:%s>%s ", file.rows[i].number,
                    file.rows[i].source, file.rows[i].destination);
    batch_file_done(&file);
    return text;
}

#define PARSE(literal) (parse_bytes(literal, sizeof(literal) - 1).text)

static void every_dialect_reads_alike(void **state)
{
    static const char *const tables[] = {
        "source,destination\na,b\n",
        "\xef\xbb\xbfSource;Destination\r\na;b",
        "DESTINATION\tnote\tSOURCE\rb\tx, y; z\ta\r",
        "\"source\", \"destination\"\n \"a\" ,\xc2\xa0\x62 \n",
        ",Source device (old),Destination disk,\n,a,b,\n,,,\n\n",
        "from,to,source,destination\n9:00,10:00,a,b\n",
        "#,src,dst,owner\n#1,a,b,Ren\xe9\n# later,c,d,\n",
        "note,source,destination\n\"two\nlines, \"\"quoted\"\"\",a,b\nnote,source,destination\n",
        "source,destination,size\na,b\n,,12 TB\n",
    };
    (void)state;
    for (size_t i = 0; i < COUNT_OF(tables); i++)
        assert_string_equal(parse_bytes(tables[i], strlen(tables[i])).text, "2:a>b ");
    assert_string_equal(PARSE("\xff\xfes\0r\0c\0\t\0d\0s\0t\0\r\0\n\0\xe9\0\t\0b\0"),
                        "2:\xc3\xa9>b ");
}

static void rows_are_numbered_as_in_a_spreadsheet(void **state)
{
    (void)state;
    assert_string_equal(PARSE("\"Plan for 3.5\" disks, source and destination\n\n"
                              "source;destination\na,1;\"b;2\"\n;\nc;d\n"),
                        "4:a,1>b;2 6:c>d ");
}

static void what_is_unclear_is_refused(void **state)
{
    (void)state;
    assert_contains(PARSE(""), "no header");
    assert_contains(PARSE("a,b\nc,d\n"), "no header");
    assert_contains(PARSE("source,destination\n\n"), "no row under");
    assert_contains(PARSE("source,Source,destination\n"), "two columns for the source");
    assert_contains(PARSE("source,destination\na,b\n,d\n"), "row 3: it has no source");
    assert_contains(PARSE("note,source,destination\nx, y,a,b\n"), "row 2: it has more cells");
    assert_contains(PARSE("source,destination,note\na,b,\"x\nc,d\n"), "row 2: a quote opens");
    assert_contains(PARSE("source,destination\na,caf\xe9\n"), "row 2: the destination has");
    assert_contains(PARSE("PK\x03\x04\x14\0\0\0"), "save the sheet as CSV");
    assert_contains(PARSE("src,dst\na,1\na,2\na,3\na,4\n"), "row 5: a batch has at most 3");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_dialect_reads_alike),
        cmocka_unit_test(rows_are_numbered_as_in_a_spreadsheet),
        cmocka_unit_test(what_is_unclear_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
