/* What reservations.h keeps opaque, for the two files that work on it. */
#pragma once

#include "daemon/commands/reservations/actions.h"
#include "daemon/commands/reservations/reservations.h"

struct turn;

struct reservations {
    const struct unit *unit;
    struct registry registry;
    const struct nexus *reserver; /* by RESERVE(6) */

    /* The command whose change is being saved; until then it has no effect, and others wait. */
    struct command *saving;
    struct registry proposed;
    struct pr_effects effects;
    TAILQ_HEAD(, turn) waiting;
    struct deferred resuming;
};

/* Whether @nexus has the RESERVE(6) reservation. */
bool reservations_reserved_by(const struct reservations *reservations, const struct nexus *nexus);
/* NULL if it is not registered. */
const struct registration *registration_of(const struct registry *registry,
                                           const struct nexus *nexus);
