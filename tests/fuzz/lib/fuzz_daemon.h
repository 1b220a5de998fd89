/* The daemon's parts in this process, with no port and no array. LUNs 1 to 3 are small fake disks,
 * and LUN 3 is read-only. */
#pragma once

#include "daemon/services.h"

/* The server and its disks are new each time; the database stays. */
struct services *fuzz_daemon_open(void);
/* Also checks that no buffer or reference is left, and that LUN 3 is unchanged. */
void fuzz_daemon_close(void);
