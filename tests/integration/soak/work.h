/* The copies that a fault strikes, and what the destination must hold after them. */
#pragma once

#include "tests/integration/soak/control.h"
#include "tests/integration/soak/world.h"

/* Each has a third of the destination to itself. */
enum work_kind {
    WORK_JOB,
    WORK_EXTENDED_COPY,
    WORK_REBUILD,
    WORK_KINDS
};

struct work {
    enum work_kind kind;
    bool open; /* begun, and not yet reported as complete */
    bool xors;
    uint64_t from[2], to, len_bytes;
    uint64_t segment_bytes;
    uint32_t tag;
    json_int_t job;
};

struct round {
    struct world *world;
    struct work works[WORK_KINDS];
    uint64_t traffic_bytes; /* that they cause at least */
};

struct work_counts {
    unsigned completed[WORK_KINDS], failed[WORK_KINDS];
    unsigned partial_reports; /* of progress, each checked against the disk */
};

extern struct work_counts work_counts;

/* Fills the destination with new data, which the next check expects. */
void destination_refill(struct world *world);
void destination_check(const struct world *world);

void round_begin(struct round *round, struct world *world);
/* Checks each result that has come, and starts again what failed. Returns whether any is open. */
bool round_poll(struct round *round);
/* After the host's session has ended: logs in, and sends its open commands again. */
void round_reconnect(struct round *round);
/* Polls until everything is complete, and checks the whole destination. */
void round_finish(struct round *round);
