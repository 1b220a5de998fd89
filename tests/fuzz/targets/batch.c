/* The table of copy --batch. */
#include "daemon/cli/batch_file.h"
#include "tests/fuzz/lib/fuzz.h"

#include <string.h>

#define MAX_ROWS 8

void fuzz_one(struct view input)
{
    struct errmsg errmsg = { "" };
    struct batch_file file;

    if (batch_file_parse(input, MAX_ROWS, &file, &errmsg) < 0) {
        assert(errmsg.text[0]);
        return;
    }
    assert(file.count > 0 && file.count <= MAX_ROWS);
    for (size_t i = 0; i < file.count; i++) {
        const struct batch_row *row = &file.rows[i];

        assert(row->number > (i > 0 ? row[-1].number : 1));
        assert(row->source[0] && !strpbrk(row->source, "\n\x1b"));
        assert(row->destination[0] && !strpbrk(row->destination, "\n\x1b"));
    }
    batch_file_done(&file);
}
