/* Hosts that use the machine's LUN, and the model of what they may read.
 *
 * Each write has a tag of its own. A sector may hold a tag unless a write that began after that
 * one had ended has been acknowledged. After a loss of cache, only writes that were flushed count.
 */
#pragma once

#include "tests/unit/moves/machine.h"

struct hosts {
    unsigned most_pause_ms; /* between one host's requests */
    uint32_t hot_blocks;    /* half of the requests go to this many */
    bool may_see_errors, may_go_round;
    unsigned going_round; /* writes in flight to the disk by its own name */
    uint64_t longest_wait_ms, errors, writes;
};

extern struct hosts hosts;

/* Takes what the first disk holds as the LUN's content. */
void hosts_init(void);
void hosts_start(void);
/* Requests in flight go on. */
void hosts_stop(void);
void hosts_note_lost_cache(void);
/* Fails unless the disk has every acknowledged write, and on its medium every flushed one. */
void hosts_check_disk(const struct simulated_disk *disk);
/* One request, outside the model, that is waited for. Returns how long it took. */
uint64_t host_run(enum io_op op, uint64_t lba, uint32_t tag, bool fua);
