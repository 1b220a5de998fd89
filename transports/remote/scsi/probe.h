/* Asks a unit, over one link, all that we need to know before we trust it with data; or else one
 * query of the caller's. It waits out BUSY, and starts over after a unit attention. */
#pragma once

#include "transports/remote/link/link.h"
#include "transports/remote/scsi/disposition.h"
#include "transports/remote/scsi/replies.h"

struct probe;

/* One command that only returns data. */
struct probe_query {
    uint8_t cdb[16];
    uint32_t max_len;

    struct reply reply; /* whatever its status */
    struct builder data;
};

struct probe_listener {
    /* Each unit attention that the probe took, which nobody else will now get. */
    void (*attention)(struct probe_listener *, enum disposition disposition);
    /* Runs once, later, and the probe is gone. @facts is NULL if it failed. It does not run if the
     * link goes down: abandon the probe then. */
    void (*done)(struct probe_listener *, const struct remote_result *result,
                 const struct unit_facts *facts);
};

/* With a @query it sends only that, and learns no facts. A unit's first probe finds out
 * in which form the target knows @lun; give later ones that form. NULL when out of memory. */
struct probe *probe_start(struct link *link, uint64_t lun, bool is_first, struct probe_query *query,
                          struct probe_listener *listener);
/* Accepts NULL. */
void probe_abandon(struct probe *probe);
