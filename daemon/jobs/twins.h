/* Finds out whether two devices are one disk, when their names and designators cannot tell.
 *
 * If a block reads differently through them they are two. Otherwise it is inverted through the
 * destination, looked for through the source, and put back. That cannot be cancelled. */
#pragma once

#include "transports/device/device.h"

/* @error is 0 for two disks, -EEXIST for one, and otherwise comes with a @errmsg. */
typedef void twins_known_fn(void *context, int error, const struct errmsg *errmsg);

/* The disks are of equal size, and the job may overwrite the destination's block @lba. After a
 * return of 0, @known runs once, later. The alternative is -ENOMEM. */
int twins_test(struct device *source, struct device *destination, uint64_t lba,
               twins_known_fn *known, void *context);
