/* One unit's persistent reservations and RESERVE(6) state. The server asks it whether a command may
 * run; the commands in daemon/commands/reservations change it. */
#pragma once

#include "daemon/server/reservations/registry.h"

struct nexus;
struct unit;

/* Which reservations of others shut a command out (SPC-4 5.13.1). */
enum access_class {
    ACCESS_ALWAYS, /* none; also for the commands that check for themselves */
    ACCESS_STATUS, /* only RESERVE(6) */
    ACCESS_READ,   /* also the exclusive access types */
    ACCESS_WRITE,  /* all */
};

struct reservations {
    const struct unit *unit;
    struct registry registry;
    const struct nexus *reserver; /* by RESERVE(6) */
    /* The commands that change it take turns, in this order. */
    TAILQ_HEAD(, reservation_change) changes;
};

/* Restores the unit's saved reservations. Returns 0, -ENOMEM, or -EBADMSG if they are damaged. */
int reservations_new(struct unit *unit, struct reservations **out, struct errmsg *errmsg);
void reservations_free(struct reservations *reservations);

/* @nexus is NULL for an operator's job, which no reservation includes. */
bool reservations_allow(const struct reservations *reservations, const struct nexus *nexus,
                        enum access_class access);
/* Whether @nexus has the RESERVE(6) reservation. */
bool reservations_reserved_by(const struct reservations *reservations, const struct nexus *nexus);
/* NULL if it is not registered. */
const struct registration *registration_of(const struct registry *registry,
                                           const struct nexus *nexus);
