/* Runs a target on its corpus without libFuzzer, and converts a corpus to and from files.
 *
 * A corpus has one input on each line, and comments after '#'. An input is made of hexadecimal
 * bytes, zN for N zeros, "text" in which ' stands for ", | for a newline and ~ for a NUL, and
 * (...) for a 16-bit length and the bytes that it counts. */
#include "tests/fuzz/lib/fuzz.h"
#include "tests/lib/fixtures/fixtures.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *corpus_path, *unpack_folder;

static const char *read_text(const char *at, struct builder *out)
{
    for (; *at != '"'; at++) {
        assert_true(*at != '\0');
        builder_be(out, 1, *at == '\'' ? '"' : *at == '|' ? '\n' : *at == '~' ? 0 : (uint8_t)*at);
    }
    return at + 1;
}

static void read_input(const char *at, struct builder *out)
{
    size_t piece_at = 0;

    while (*at && *at != '#') {
        char first = *at++, *end;

        if (first == '"') {
            at = read_text(at, out);
        } else if (first == '(') {
            piece_at = builder_zeros(out, 2);
        } else if (first == ')') {
            builder_set_length(out, piece_at, 2);
        } else if (first == 'z') {
            builder_zeros(out, strtoul(at, &end, 10));
            at = end;
        } else if (!isspace(first)) {
            assert_true(isxdigit(first) && isxdigit(*at));
            builder_be(out, 1, strtoul((char[]){ first, *at++, 0 }, NULL, 16));
        }
    }
    assert_false(out->failed);
}

static void unpack(unsigned number, struct view input)
{
    FILE *file = fopen(scratch_text("%s/line-%u", unpack_folder, number), "we");

    assert_true(file && fwrite(input.data, input.len, 1, file) == 1 && fclose(file) == 0);
}

static void every_input_of_the_corpus_passes(void **state)
{
    char *rest = scratch_text("%s", read_text_file(corpus_path));
    unsigned inputs = 0;
    (void)state;

    for (unsigned number = 1; rest; number++) {
        struct builder input = { 0 };

        read_input(strsep(&rest, "\n"), &input);
        if (input.len > 0 && unpack_folder)
            unpack(number, builder_view(&input));
        else if (input.len > 0)
            LLVMFuzzerTestOneInput(input.data, input.len);
        inputs += input.len > 0;
        builder_done(&input);
    }
    assert_true(inputs > 0);
}

static void print_as_line(const char *path)
{
    size_t len = image_size(path);
    uint8_t *bytes = scratch_alloc(len + 1);

    image_read(path, 0, bytes, len);
    for (size_t at = 0; at < len;) {
        size_t zeros = 0;

        while (at + zeros < len && bytes[at + zeros] == 0)
            zeros++;
        if (zeros > 2)
            printf(" z%zu ", zeros);
        else
            printf("%02x", bytes[at]);
        at += zeros > 2 ? zeros : 1;
    }
    putchar('\n');
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(every_input_of_the_corpus_passes) };

    if (argc > 2 && strcmp(argv[1], "--pack") == 0) {
        for (int i = 2; i < argc; i++)
            print_as_line(argv[i]);
        return 0;
    }
    if (argc != 2 && argc != 3) {
        fprintf(stderr, "usage: %s CORPUS [FOLDER-TO-UNPACK-INTO] | --pack FILE...\n", argv[0]);
        return 2;
    }
    corpus_path = argv[1];
    unpack_folder = argv[2];
    return cmocka_run_group_tests(tests, NULL, NULL);
}
