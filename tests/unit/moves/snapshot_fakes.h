/* Snapshots' stores and rows on the simulated machine. The linker puts them in place of the real
 * ones; see meson.build. */
#pragma once

#include "daemon/luns/snapshot.h"
#include "tests/unit/moves/machine.h"

struct snapshot_fakes {
    json_t *document; /* as it is durable */
    bool stores_fail;
    unsigned store_delay_ms;
};

extern struct snapshot_fakes snapshot_fakes;

size_t store_file_count(void);
void snapshot_fakes_reset(void);
