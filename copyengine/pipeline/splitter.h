/* Cuts a step into chunks: backwards for an overlap that needs it, with zeros for the holes of a
 * thin source, and as requests to the array where it can copy by itself. */
#pragma once

#include "copyengine/pipeline/chunk.h"
#include "copyengine/pipeline/tape.h"

#define MAP_RUNS 128

enum cut_answer {
    CUT_PIECE,
    CUT_NEEDS_MAP, /* submit splitter_map_request(), then call splitter_note_map() */
    CUT_WAITING,   /* for one of the notes below */
    CUT_END,
    CUT_BOTH_SIDES, /* refused: no order suits all the sources that overlap the destination */
    CUT_NO_OFFLOAD, /* refused: the step allows nothing else */
};

struct piece {
    enum chunk_kind kind;
    uint64_t offset, len_bytes;
    bool must_follow;
    bool unmaps; /* so the time that it takes says nothing of its length */
};

struct splitter {
    struct step step;
    uint64_t cut_bytes;
    bool overlaps, backward, both_sides, waiting, ended;
    uint32_t filemarks;
    bool map_failed, offload_declined; /* these two last for the whole copy */

    struct block_run runs[MAP_RUNS];
    size_t run_count, next_run;
    uint64_t run_end; /* on the source, in bytes */
    bool in_hole;
    struct location onward; /* where the next step must read from to keep the map; or no device */
};

void splitter_begin(struct splitter *splitter, const struct step *step);
/* @chunk_bytes is the size for data, and @long_bytes the most for zeros or an offload that takes
 * as long as writing would. */
enum cut_answer splitter_next(struct splitter *splitter, uint64_t chunk_bytes, uint64_t long_bytes,
                              struct piece *out);

/* Fills in @io but for its callback. Returns the place from which it looks. */
struct location splitter_map_request(struct splitter *splitter, struct io *io);
void splitter_note_map(struct splitter *splitter, const struct io *io);
/* @done_bytes is 0 if the array declined. */
void splitter_note_offload(struct splitter *splitter, uint64_t done_bytes);
void splitter_note_object(struct splitter *splitter, enum tape_object object);
