/* The limits of the block commands, which VPD page B0h and mode page 10h report. */
#pragma once

#include "transports/support/base.h"

#define WRITE_SAME_MAX_BLOCKS 65535
#define UNMAP_MAX_BLOCKS (1024 * 1024)
#define UNMAP_MAX_RANGES 256

/* XDWRITE and its kin, XPWRITE, XDREAD, REGENERATE, and a REBUILD with intermediate data. */
#define XOR_MAX_BYTES (4 * MIB)
/* The largest single read of a source. */
#define XOR_MAX_SOURCE_READ_BYTES (1 * MIB)

/* Data that waits for XDREAD. It is outside the buffer budget, which it could otherwise starve. */
#define XOR_RETAINED_MAX_RESULTS_PER_NEXUS 256
#define XOR_RETAINED_MAX_BYTES_PER_NEXUS (16 * MIB)
#define XOR_RETAINED_MAX_BYTES (64 * MIB)
