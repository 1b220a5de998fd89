/* GNU ddrescue's map file: which areas of a disk are rescued, bad or not tried yet.
 *
 * After its comments it has a status line, "POSITION STATUS [PASS]", and then a line "POSITION SIZE
 * STATUS" for each area, in order and without gaps. Numbers are written as in C. */
#pragma once

#include "transports/scsi/bytes.h"
#include "transports/support/text.h"

#define DDRESCUE_MAP_MAX_BYTES (64 * MIB)

enum area_status {
    AREA_NON_TRIED = '?',
    AREA_NON_TRIMMED = '*', /* a large read has failed here */
    AREA_NON_SCRAPED = '/', /* and a small one */
    AREA_BAD = '-',
    AREA_FINISHED = '+',
};

struct map_area {
    uint64_t at_bytes, len_bytes;
    enum area_status status;
    unsigned line; /* of the file that it was read from */
};

/* Zero it before use. */
struct ddrescue_map {
    struct builder areas;
    enum area_status working_on; /* for the status line; AREA_FINISHED at the end */
};

size_t ddrescue_map_count(const struct ddrescue_map *map);
const struct map_area *ddrescue_map_area(const struct ddrescue_map *map, size_t index);
uint64_t ddrescue_map_end(const struct ddrescue_map *map);
/* Extends it to @end_bytes, if it is shorter. A lack of memory shows in areas.failed. */
void ddrescue_map_extend(struct ddrescue_map *map, uint64_t end_bytes, enum area_status status);
void ddrescue_map_done(struct ddrescue_map *map);

/* These return 0 or a negative errno. @text is changed. @path is for the message. */
int ddrescue_map_parse(struct ddrescue_map *map, char *text, const char *path,
                       struct errmsg *errmsg);
/* These two block. A missing file is an empty map. Writing replaces the file durably, in one step.
 */
int ddrescue_map_read(struct ddrescue_map *map, const char *path, struct errmsg *errmsg);
int ddrescue_map_write(const struct ddrescue_map *map, const char *path, struct errmsg *errmsg);
