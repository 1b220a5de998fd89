/* Settles whether two disks of unknown identity are one, by reading both until they differ.
 * Nothing is ever written. Once they have differed, device_compare() calls them different for as
 * long as both devices are open. Finding no difference proves nothing. */
#pragma once

#include "transports/device/device.h"

/* Zero it, then fill in the request. It is borrowed until @done runs. */
struct tell_apart {
    struct device *devices[2];
    /* Samples are read from this range of devices[0], and then from all that the two may share. */
    uint64_t at_bytes, len_bytes;
    bool thorough; /* after the samples, all of the range is read */
    void (*done)(struct tell_apart *);

    bool differ;
    bool saw_data; /* what they agreed on was not all zeros */
    /* The last read. Its fault, if it has one, is what ended the search, on @failed. */
    struct io io;
    struct device *failed;

    /* The rest is private. */
    struct deferred step;
    struct write_watch watches[2];
    uint8_t *buffers;
    uint64_t window_at, window_len, windows;
    unsigned reads;
    bool running, cancelled, written;
};

/* @done runs exactly once, later. */
void tell_apart_start(struct tell_apart *search);
/* Harmless on one that is not running. */
void tell_apart_cancel(struct tell_apart *search);
