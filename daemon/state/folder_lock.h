/* The lock on the folder of a state database. Daemons without failover may share a folder, each
 * with its own database. One with failover has it alone, since the cluster takes it away. */
#pragma once

#include "transports/support/text.h"

/* Makes the folder if need be. For start-up only: it blocks. The lock lasts until *@fd is closed,
 * which is -1 if there is none to take. Returns 0 or a negative errno, -EBUSY if it is in use. */
int state_folder_lock(const char *database_path, bool alone, int *fd, struct errmsg *errmsg);
