/* The bare libiscsi loop: a fixed window of chunks, each read from every source and then written
 * from the first one's buffer, with no copy and no arithmetic. */
#pragma once

#include "tests/bench/host.h"

enum {
    PUMP_MAX_SOURCES = 4
};

struct pump {
    struct host *sources[PUMP_MAX_SOURCES];
    size_t source_count;
    struct host *destination; /* or NULL */
    uint32_t chunk_bytes;
    unsigned depth;
    bool scattered; /* takes the chunks in a shuffled order */
    uint8_t *image; /* if set, each chunk goes to or comes from its own place in this */
};

/* @len is a multiple of the chunk. */
void pump_run(const struct pump *pump, uint64_t len);
