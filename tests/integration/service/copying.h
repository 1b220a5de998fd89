/* A daemon that exports disks of one array, and a host that copies between them. */
#pragma once

#include "tests/lib/host/host.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (4 * MIB)
#define COPY_BYTES (2 * MIB)
#define SOURCE_SEED 1
#define PREFILL_SEED 2

struct copy_rig {
    struct tgt *array;
    struct tgt_lun spare, source, destination;
    const char *luns; /* the sections of LUN 2, the source, and LUN 3, the destination */
    struct xcopyd *xcopyd;
};

/* Starts the array. The test starts the daemon, with @luns in its configuration. */
struct copy_rig copy_rig_new(void);

/* Freezes the array, and sends LUN 2 an EXTENDED COPY to LUN 3, which therefore keeps running. */
uint32_t start_stalled_copy(struct copy_rig *rig, struct initiator *host);
