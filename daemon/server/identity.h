/* Whether a disk is the one that a unit's designator stands for. */
#pragma once

#include "daemon/server/unit.h"

/* Whether it exports a file or a block device. */
bool unit_is_local(const struct unit *unit);
/* Whether two configurations name one disk, perhaps at different addresses. */
bool identity_same_name(const struct lun_config *a, const struct lun_config *b);
bool identity_same_disk(const struct device_info *known, const struct device_info *found);
/* Whether the unit may serve @found. If not, @errmsg says why. */
bool identity_accepts(const struct unit *unit, const struct device_info *found,
                      struct errmsg *errmsg);
/* Saves a remote disk's designator, so that the check also works after a restart; of a local one,
 * only that it has existed. */
void identity_remember(const struct unit *unit, const struct device_info *disk);
