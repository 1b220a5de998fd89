/* The limits of the XOR commands, which mode page 10h and VPD page B0h report. */
#pragma once

#include "transports/support/base.h"

/* XDWRITE and its kin, XPWRITE, XDREAD, REGENERATE, and a REBUILD with intermediate data. */
#define XOR_MAX_BYTES (4 * MIB)
/* The largest single read of a source. */
#define XOR_MAX_SOURCE_READ_BYTES (1 * MIB)
