/* One pass of the copy engine from the primary of a mirror to its secondary, while hosts write. It
 * copies or compares, as mirror.h describes, and keeps little in flight while hosts are busy. */
#pragma once

#include "copyengine/engine.h"
#include "daemon/luns/mirror.h"

struct resync;

struct resync_request {
    /* These are as in struct transfer. A pass that writes takes what it has copied off the mirror's
     * pending set. */
    enum transfer_mode mode;
    const struct extent_set *extents;
    bool skips_holes, skips_unreadable;
    uint32_t max_chunk_bytes;
    uint64_t rate_bytes;
    /* As in struct copy_options, but RANGE_DIFFERS leaves out what is pending or was written. */
    void (*report)(void *context, enum range_status status, struct extent range);
    /* Runs exactly once, later. The pass is freed after it. */
    void (*done)(void *context, const struct copy_result *result);
    void *context;
};

/* For a mirror with both disks and no other pass. It ends as cancelled when the mirror's epoch
 * does. NULL when out of memory. */
struct resync *resync_start(struct engine *engine, struct mirror *mirror,
                            const struct resync_request *request);
/* For copy_cancel(), copy_set_rate() and copy_progress(). */
struct copy *resync_copy(const struct resync *resync);
/* Whether the mirror's epoch has ended, so that it should be cancelled. */
bool resync_is_outdated(const struct resync *resync);
