/* Splits a step into chunks: backwards for an overlap that needs it, with zeros for the holes of a
 * thin source, and as requests to the array where it can copy by itself. It does no I/O. */
#pragma once

#include "copyengine/pipeline/allocation_map.h"
#include "copyengine/pipeline/chunk.h"

enum split_answer {
    SPLIT_CHUNK,
    SPLIT_NEEDS_MAP,  /* fetch @wanted_map */
    SPLIT_WAITING,    /* for splitter_note() */
    SPLIT_BOTH_SIDES, /* refused: no order suits all the sources that overlap the destination */
    SPLIT_NO_OFFLOAD, /* refused: the step allows nothing else */
};

/* Zero it before use. */
struct splitter {
    struct step step;
    uint64_t split_bytes;
    bool overlaps, backward, both_sides, waiting, ended;
    uint32_t filemarks;
    bool offload_declined; /* for the rest of the copy */
    struct allocation_map source_map, destination_map, *wanted_map;
    struct chunk *chunk; /* with SPLIT_CHUNK: the caller's now; NULL when out of memory */
};

void splitter_begin(struct splitter *splitter, const struct step *step);
/* For a step that has not ended. @chunk_bytes is the size for data, and @long_bytes the most for
 * zeros or an offload that takes as long as writing would. */
enum split_answer splitter_next(struct splitter *splitter, uint64_t chunk_bytes,
                                uint64_t long_bytes);
/* For each chunk that ends a stage. What follows an offload or a tape object depends on it. */
void splitter_note(struct splitter *splitter, const struct chunk *chunk);
