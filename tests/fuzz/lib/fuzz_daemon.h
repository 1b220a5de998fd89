/* The daemon's parts in this process, with no port and no array. LUNs 1 to 3 are small fake disks,
 * and LUN 3 is read-only. Every nbd+unix:// URL leads to a fourth, and no host name has an address.
 */
#pragma once

#include "daemon/services.h"

#include <stdbool.h>

/* The server and its disks are new each time; the database stays. */
struct services *fuzz_daemon_open(void);
/* Also checks that no buffer or reference is left, and that LUN 3 is unchanged. */
void fuzz_daemon_close(void);

/* The same with snapshots and jobs. With @forgets, the next input gets a new database. */
struct services *fuzz_daemon_open_jobs(void);
void fuzz_daemon_close_jobs(bool forgets);
