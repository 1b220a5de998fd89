/* The faults. Each strikes a round under way, mends what it broke, and sees the round through. */
#pragma once

#include "tests/integration/soak/work.h"

struct fault {
    const char *name;
    unsigned weight;
    bool restarts_daemon;
    void (*strike)(struct round *round, struct array *array);
};

extern const struct fault faults[];
extern const size_t fault_kinds;
/* How often data was kept back on a connection, and delivered after newer data was written. */
extern unsigned late_deliveries;
