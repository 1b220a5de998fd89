/* Which designators each array had at its last scan. A look-up asks for a new scan when the last is
 * too old for it; lookups_wake() is called whenever one ends. */
#pragma once

#include "aliases/resolve/scan.h"

/* One array, as seen through one initiator port, or through any. */
struct cached_array {
    const struct array *array;
    uint16_t port;
    uint64_t serial;   /* of the last scan that ended; 0 if none has */
    uint64_t taken_ns; /* when it ended */
    bool failed;       /* it did not see the whole array, for the reason in @errmsg */
    bool complete;     /* it, or an earlier one, did */
    struct errmsg errmsg;

    struct resolver *resolver;
    struct builder listings; /* sorted */
    struct scan *scan;       /* under way, with the serial @scan_serial */
    uint64_t scan_serial;
};

/* Start from { 0 }. */
struct designator_cache {
    /* For each array: one for each port of the fabric, then one for any port. Made when needed. */
    struct cached_array *table;
    size_t count;
    uint64_t last_serial; /* scans are numbered as they start */
};

/* Must be called before the fabric is replaced, as the cache points into it. */
void designator_cache_clear(struct designator_cache *cache);

/* For an array and a port (or 0) of the present fabric. NULL when out of memory. */
struct cached_array *cached_array_of(struct resolver *resolver, const struct array *array,
                                     uint16_t port);
/* Starts a scan unless one is under way. Returns 0 or -ENOMEM. */
int cached_array_refresh(struct cached_array *cached);
/* Returns the count of listings with @designator. They stand in a row from *@first on. */
size_t cached_array_find(const struct cached_array *cached, const struct designator *designator,
                         const struct listing **first);
