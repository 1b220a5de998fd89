/* An atomic read, change and write of a range of a disk. */
#pragma once

#include "transports/device/device.h"

/* Zero it, then fill in the request. It is borrowed until @done runs. */
struct update {
    uint64_t lba, blocks;
    uint8_t *old; /* room for the blocks, which are read into it */
    bool fua;
    const void *writer; /* as in struct io */
    /* Returns the blocks to write, which may be @old changed in place, or NULL to write nothing. */
    uint8_t *(*change)(struct update *);
    void (*done)(struct update *);

    struct io io; /* the last request: its op, fault and reply tell how the update ended */

    struct range_lock lock;
    struct deferred withdrawal;
    bool reading_or_writing, cancelled;
};

/* @done runs exactly once, later. */
void update_start(struct device *device, struct update *update);
/* @done still runs, and the write may have happened. Harmless on one that has ended. */
void update_cancel(struct update *update);
