/* The map file of --salvage. */
#include "daemon/config/textfile.h"
#include "daemon/jobs/ddrescue_map.h"
#include "tests/fuzz/lib/fuzz.h"

#include <stdlib.h>
#include <string.h>

/* The areas follow one another from byte 0, and joining like ones loses no byte. */
static void check_areas(const struct ddrescue_map *map)
{
    struct ddrescue_map joined = { 0 };
    uint64_t end = 0;

    for (size_t i = 0; i < ddrescue_map_count(map); i++) {
        const struct map_area *area = ddrescue_map_area(map, i);

        assert(area->at_bytes == end && area->len_bytes > 0 && area->len_bytes <= INT64_MAX - end);
        assert(area->line > 1 && area->status && strchr("?*/-+", (int)area->status));
        end += area->len_bytes;
        ddrescue_map_extend(&joined, end, area->status);
        assert(ddrescue_map_end(&joined) == end);
        assert(ddrescue_map_area(&joined, ddrescue_map_count(&joined) - 1)->status == area->status);
    }
    assert(ddrescue_map_end(map) == end);
    ddrescue_map_done(&joined);
}

void fuzz_one(struct view input)
{
    struct errmsg errmsg = { "" };
    struct ddrescue_map map = { 0 };
    unsigned bad_line;
    char *text;

    if (textfile_decode(input, &text, &bad_line) < 0)
        return;
    if (ddrescue_map_parse(&map, text, "rescue.map", &errmsg) < 0)
        assert(strstr(errmsg.text, "rescue.map, line "));
    else
        check_areas(&map);
    ddrescue_map_done(&map);
    free(text);
}
