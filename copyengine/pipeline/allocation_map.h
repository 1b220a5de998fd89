/* Where a thin disk has holes, for a reader that moves forwards through it. The map is fetched in
 * parts, as the reader gets to them. Holes too short to be worth skipping count as data. */
#pragma once

#include "copyengine/plan.h"

#define MAP_RUNS 128

/* Zero it before use. */
struct allocation_map {
    /* After allocation_map_seek(): the hole, or the stretch between holes, that it has found. */
    bool in_hole;
    uint64_t run_end; /* on the disk, in bytes */

    struct location from; /* where @io looks from */
    struct io io;
    void *context; /* for the callback of @io */
    struct block_run runs[MAP_RUNS];
    size_t next_run;
    struct location onward; /* where the next step must read from to keep the map; or no device */
    bool failed;            /* for the rest of the copy, which then reads everything */
};

/* Begins @step, which reads from @from; NULL if it reads no single disk. */
void allocation_map_begin(struct allocation_map *map, const struct location *from,
                          const struct step *step);
/* Whether a hole of that disk can be known, and reads as zeros. */
bool allocation_map_usable(const struct allocation_map *map, const struct location *disk);
/* Moves on to the run that has the byte at @at, from where the step has @left_bytes to go. If that
 * is not known it returns false, having filled in @from and all of @io but its callback. Submit
 * that, and call allocation_map_fetched() when it has ended. */
bool allocation_map_seek(struct allocation_map *map, struct location at, uint64_t left_bytes);
void allocation_map_fetched(struct allocation_map *map);
