/* Small jobs on the file system. Every call blocks. */
#pragma once

#include "transports/support/base.h"

/* Reads a value of sysfs or procfs, without its line end. If there is none, it returns false and
 * leaves @out empty. */
bool read_attribute(const char *folder, const char *name, char *out, size_t size);
/* Makes the name @path outlast a crash. Returns 0 or a negative errno. */
int sync_folder_of(const char *path);
