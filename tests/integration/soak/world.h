/* What the soak runs on: a daemon, a host, and two tgt arrays, each behind a proxy. */
#pragma once

#include "tests/lib/fakes/dice.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"
#include "tests/lib/proxy/proxy.h"

#define BLOCK_LEN 512
#define DISK_BYTES (4 * MIB)
#define DEVICE_TIMEOUT_MS 1000

/* Disk N is the daemon's LUN N + 1, and holds pattern N + 1 at the start. */
enum disk_id {
    FIRST_SOURCE,
    SECOND_SOURCE,
    DESTINATION,
    DISKS
};

enum array_id {
    SOURCE_ARRAY,
    DESTINATION_ARRAY,
    ARRAYS
};

struct array {
    struct tgt *tgt;
    struct tgt *impostor; /* the same name, LUNs and sizes, but other disks */
    struct proxy *proxy;
};

struct disk {
    const char *path, *impostor_path;
    const char *url;
};

struct world {
    struct dice dice;
    struct array arrays[ARRAYS];
    struct disk disks[DISKS];
    struct xcopyd *daemon;
    struct initiator *host;
    unsigned array_crashes;
};

void world_start(struct world *world, uint64_t seed);
void world_stop(struct world *world);
/* Drops the host's connection, and logs in again as the same initiator port. */
void world_log_in(struct world *world);
/* Breaks the array's connections, and leads its portal to @tgt from now on. */
void array_lead_to(struct array *array, const struct tgt *tgt);
/* A tgtd that ends by itself is one more fault: it is reported and restarted. */
void world_revive_arrays(struct world *world);
uint64_t world_traffic_bytes(const struct world *world);
void assert_impostors_untouched(const struct world *world);
