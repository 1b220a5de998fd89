/* The commands that look at disks: info and discover. */
#pragma once

#include "daemon/cli/output.h"

/* Prints what disk_probe() found, as `info` does. @heading stands before the device's name. */
void print_disk(const char *heading, const json_t *disk);
