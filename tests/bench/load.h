/* A host's random 4 KiB requests to one disk, over iSCSI or NBD, each of which is timed. */
#pragma once

#include "tests/bench/host.h"
#include "tests/lib/fakes/dice.h"

struct nbd_handle;

/* Zero it, then fill in the first part. */
struct load {
    struct host *host;
    struct nbd_handle *nbd; /* in its place */
    uint64_t len_bytes;
    unsigned depth; /* at most 32 */
    bool reads;
    uint8_t
        *model; /* optional: gets what is written. With a depth of 1 it is what the disk holds */

    struct dice dice;
    struct builder seconds; /* a double for each request of the last run */
};

/* Each ends when its requests have. */
void load_until(struct load *load, bool (*is_over)(void *context), void *context);
void load_for(struct load *load, double seconds);
/* Runs a command meanwhile, which must succeed, and returns its output. */
const char *load_during(struct load *load, const char *const argv[]);

size_t load_requests(const struct load *load);
/* The time that this share of the requests kept to: 0.5 for the median, 1 for the longest. */
double load_seconds(struct load *load, double share);
void load_done(struct load *load);
