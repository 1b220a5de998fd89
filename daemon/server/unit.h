/* Logical units, the hosts' nexuses, and the state that one nexus has on one unit. */
#pragma once

#include "daemon/server/server.h"

struct nexus {
    TAILQ_ENTRY(nexus) link;
    struct server *server;
    struct session_info info;
    bool lost; /* it outlives its session while a background command of its runs */
};

struct unit {
    TAILQ_ENTRY(unit) link;
    struct server *server;
    const struct lun_config *config; /* replaced by a reload */
    struct designator designator;
    struct device *device;    /* NULL with no medium, or while not ready */
    struct problem not_ready; /* why */
    struct reservations *reservations;
    bool descriptor_sense; /* control mode page: D_SENSE */
    bool write_protected;  /* and SWP */
    bool xor_disabled;     /* XOR control mode page */
};

/* Lives as long as any command that refers to it. */
struct attachment {
    struct nexus *nexus;
    struct unit *unit;
    /* Each belongs to one command family, which frees it in its forget(). */
    struct alias_list *aliases;
    struct copy_results *copy_results;
    struct xor_results *xor_results;
    unsigned alias_users; /* running commands that name a device by one of @aliases */
};

/* Iteration: pass NULL for the first; NULL comes back after the last. */
struct unit *server_next_unit(struct server *server, struct unit *unit);
struct nexus *server_next_nexus(struct server *server, struct nexus *nexus);
struct attachment *unit_next_attachment(struct unit *unit, struct attachment *attachment);

struct unit *server_find_unit(struct server *server, uint64_t lun);
/* By any designator that the unit itself reports in VPD page 83h. */
struct unit *server_find_unit_by_designator(struct server *server,
                                            const struct designator *designator);

/* Queues a unit attention for that nexus on that unit. */
void attachment_raise_attention(struct attachment *attachment, uint16_t code);
