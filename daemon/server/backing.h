/* Keeps a unit's disk open: opens it, watches it, and opens it again when it has been lost. */
#pragma once

#include "daemon/server/unit.h"

/* NULL when out of memory. It does nothing until unit_configure_disk(). */
struct backing *backing_new(struct unit *unit);

/* All of these accept a unit with no medium, and one whose disk was closed. */

/* Opens the disk for the first time, or again if unit->config asks for more than @previous did. */
void unit_configure_disk(struct unit *unit, const struct lun_config *previous);
/* Lets go of the disk if a request has found it stale or unreachable. */
void unit_check_disk(struct unit *unit);
/* For good. Commands that are running keep their own reference. */
void unit_close_disk(struct unit *unit);
/* What TEST UNIT READY answers. */
struct scsi_result unit_readiness(const struct unit *unit);
