/* What the kernel knows of a file or block device: which it is, and what lies under and over it.
 * Every call blocks. */
#pragma once

#include "transports/file/file.h"

#include <limits.h>
#include <sys/types.h>

/* As file_identify(), for an open one. */
bool file_identify_open(int fd, struct identity *out);
/* Finds a loop device that can write the file with @key. */
bool file_find_loop_device(const char *key, char *out, size_t size);
/* Finds the regular file that a loop device, or a partition of one, lies on. */
bool file_behind_loop_device(dev_t device, char path[PATH_MAX]);
/* A number in the queue of a block device, or of its disk if it is a partition; 0 if absent. */
uint64_t block_queue_number(dev_t device, const char *name);
