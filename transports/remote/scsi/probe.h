/* Asks a unit, over one link, all that we need to know before we trust it with data. */
#pragma once

#include "transports/remote/link/link.h"
#include "transports/remote/scsi/disposition.h"
#include "transports/remote/scsi/replies.h"

struct probe;

struct probe_result {
    enum remote_failure failure;
    struct errmsg errmsg;
    bool is_reserved;
    const struct unit_facts *facts; /* unless it failed */
};

struct probe_listener {
    /* Each unit attention that the probe took, which nobody else will now get. */
    void (*attention)(struct probe_listener *, enum disposition disposition);
    /* Runs once, later, and the probe is gone. It does not run if the
     * link goes down: abandon the probe then. */
    void (*done)(struct probe_listener *, const struct probe_result *result);
};

/* NULL when out of memory. */
struct probe *probe_start(struct link *link, uint64_t lun, struct probe_listener *listener);
/* Accepts NULL. */
void probe_abandon(struct probe *probe);
