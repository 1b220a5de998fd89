/* The daemon, hosts and disks that this folder's tests work with. A test sets those that it uses.
 */
#pragma once

#include "tests/lib/host/host.h"

extern struct xcopyd *xcopyd;
extern struct initiator *host, *other;

extern struct tgt *array;
extern struct tgt_lun remote;
extern const char *file;

/* Sets @array, @remote and @file to disks of 1 MiB that hold these patterns. Returns the sections
 * that export the file as LUN 1 and the array's disk as LUN 2. */
const char *create_two_luns(uint32_t file_seed, uint32_t remote_seed);

/* A teardown: drops both hosts, and stops the daemon. */
int stop_daemon(void **state);
