/* One pass of the copy engine from the primary of a mirror to its secondary, while hosts write. It
 * copies or compares, as mirror.h describes, and keeps little in flight while hosts are busy. */
#pragma once

#include "copyengine/engine.h"
#include "daemon/luns/mirror.h"

struct resync;

/* copy_start() for a mirror with both disks and no other pass. @transfer is copied, and is given
 * its two ends and its length here. A pass that writes takes what it has copied off the mirror's
 * pending set, and RANGE_DIFFERS leaves out what is pending or was written. It ends as cancelled
 * when the mirror's epoch does, and is freed after @options->done. NULL when out of memory. */
struct resync *resync_start(struct engine *engine, struct mirror *mirror,
                            const struct transfer *transfer, const struct copy_options *options);
/* For copy_cancel(), copy_set_rate() and copy_progress(). */
struct copy *resync_copy(const struct resync *resync);
/* Whether the mirror's epoch has ended, so that it should be cancelled. */
bool resync_is_outdated(const struct resync *resync);
