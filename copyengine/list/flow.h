/* The one mechanism behind every segment that moves data.
 *
 * Bytes pass from the source through two queues, "read" and "processed", to the destination, and
 * what a segment leaves in them goes first in the next. Whenever both are empty and the ends can
 * take it, a run of bytes moves straight across as one step. The sizes are all known in advance,
 * so a flow only yields steps; the pipeline orders those that touch the same memory. */
#pragma once

#include "copyengine/plan.h"

/* A queue holds less than one unit between segments, and at most this many within one. */
#define QUEUE_UNITS 4

struct residual_queue {
    uint8_t *memory;
    uint64_t size, start, len;
};

/* What one segment does, in bytes. */
struct flow_sizes {
    struct location source, destination;
    bool skips_read_queue, skips_processed_queue;
    uint64_t read_bytes, process_bytes, pad_bytes;
    uint64_t write_bytes; /* the padding included */
    bool drops_read, drops_processed;
};

struct flow {
    struct residual_queue read, processed;
    uint64_t held_bytes;

    struct flow_sizes left;
    struct step model; /* what all steps of the segment have in common */
    struct held_data held;
    bool fresh;
    struct step sorted[12];
    size_t sorted_count, sorted_next;
};

/* @ring is NULL unless the segment holds data. */
void flow_begin(struct flow *flow, const struct flow_sizes *sizes, const struct step *model,
                uint8_t *ring, uint64_t ring_size);
/* Returns false when the segment is complete. */
bool flow_next(struct flow *flow, struct step *step);
