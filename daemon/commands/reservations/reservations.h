/* One unit's persistent reservations and RESERVE(6) state, as the device server sees them. */
#pragma once

#include "daemon/server/command.h"

/* Restores unit->config->saved_reservations. Returns 0, -ENOMEM, or -EBADMSG if they are damaged.
 */
int reservations_new(struct unit *unit, struct reservations **out, struct errmsg *errmsg);
void reservations_free(struct reservations *reservations);

/* @nexus is NULL for an operator's job, which no reservation includes. */
bool reservations_allow(const struct reservations *reservations, const struct nexus *nexus,
                        enum access_class access);
/* These two end a RESERVE(6). */
void reservations_nexus_lost(struct reservations *reservations, const struct nexus *nexus);
void reservations_reset(struct reservations *reservations);
