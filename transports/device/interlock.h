/* The last check before a request starts: suspended devices and write watches. For device.c. */
#pragma once

#include "transports/device/device.h"

/* Tells the watches of @io, and returns whether it may start. If not, @retry is deferred on
 * io->step once the answer may have changed. */
bool interlock_enter(struct io *io, void (*retry)(struct deferred *));
/* For a request that has ended, or is given up while it waits. Harmless on any other. */
void interlock_leave(struct io *io);
/* The identity of some device has changed. */
void interlock_forget_comparisons(void);
