/* Which designators each array holds, as of its last scan. */
#pragma once

#include "aliases/resolve/scan.h"

/* One array, as seen through one initiator port, or through any. */
struct inventory {
    const struct array *array;
    uint16_t port;
    uint64_t serial;   /* of the last scan that ended; 0 if none has */
    uint64_t taken_ns; /* when it ended */
    bool failed;       /* it did not see the whole array, for the reason in @errmsg */
    bool complete;     /* it, or an earlier one, did */
    struct errmsg errmsg;

    struct inventories *owner;
    struct builder listings; /* sorted */
    struct scan *scan;
    uint64_t scan_serial;
};

/* Zero it before use. */
struct inventory_watch {
    TAILQ_ENTRY(inventory_watch) link;
    struct inventories *inventories;
    struct deferred notice;
    void (*changed)(struct deferred *notice);
};

struct inventories *inventories_new(struct resolver *resolver);
void inventories_free(struct inventories *inventories);
/* Before the fabric is replaced. */
void inventories_clear(struct inventories *inventories);
/* Every scan that starts from now on has this serial or a higher one. */
uint64_t inventories_next_serial(const struct inventories *inventories);

/* Defers @changed whenever a scan ends or all is cleared. */
void inventories_watch(struct inventories *inventories, struct inventory_watch *watch,
                       void (*changed)(struct deferred *notice));
/* Harmless on one that is not in use. */
void inventory_watch_stop(struct inventory_watch *watch);

/* For an array and a port (or 0) of the present fabric. NULL when out of memory. */
struct inventory *inventory_of(struct inventories *inventories, const struct array *array,
                               uint16_t port);
/* Starts a scan unless one is under way. Returns 0 or -ENOMEM. */
int inventory_refresh(struct inventory *inventory);
/* Returns the count of places that have @designator. They stand in a row from *@first on. */
size_t inventory_find(const struct inventory *inventory, const struct designator *designator,
                      const struct listing **first);
