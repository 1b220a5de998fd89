/* Addresses that two disks share if they are one. They are usually those of the base. But a server
 * can export a partition or a loop device as a whole disk, and then they are the window's own. */
#pragma once

#include "transports/device/identity.h"

/* Where byte 0 of @identity lies among the addresses that it may share with @other. */
uint64_t identity_origin(const struct identity *identity, const struct identity *other);
