/* The driver for regular files and block devices. */
#pragma once

#include "transports/device/driver.h"

driver_open_fn file_open;

/* These block, and open nothing. */

/* Returns false if there is no file or block device at @path. The size is left out. */
bool file_identify(const char *path, struct identity *out);
/* Says what is at @path or, if nothing is, which folder it would be in; empty if this process may
 * not look. In a sandbox, with its own /tmp, a path can lead elsewhere than it does for the user.
 */
void file_describe_path(const char *path, char *out, size_t size);
/* Whether that still holds. A file with no data counts as nothing, since a job may have created it
 * and crashed before it was saved. */
bool file_fits_description(const char *path, const char *description);
