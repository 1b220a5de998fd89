/* The read-only device of a frozen snapshot. It is no layer: no array may copy from beneath it. */
#pragma once

#include "daemon/luns/snapshot.h"

/* For a snapshot whose LUN is ready. NULL when out of memory. */
struct device *snapshot_device_new(struct snapshot *snapshot);
/* Makes it stale, which also fails the requests in flight, and drops a reference. Accepts NULL. */
void snapshot_device_end(struct device *device);

/* The first part of @range that is wholly inside @set or wholly outside. Returns which. */
bool extent_trim_to_edge(struct extent *range, const struct extent_set *set);
/* A read or a map of a lasting device that waits for no range lock. The write that holds the lock
 * may be waiting for this very request. */
struct io io_past_locks(enum io_op op, const struct device *lasting, struct extent range,
                        void (*done)(struct io *));
