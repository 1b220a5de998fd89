/* What a back end gives to device.c, which has already checked the range, waited for holds and
 * split the request to the limits in device_info. */
#pragma once

#include "transports/device/device.h"

struct device_ops {
    /* Carry out io->part, then call device_part_done(), from inside this call or later. Set
     * io->reply with FAULT_STATUS, and io->map.count for IO_MAP. io->backend is free for use. */
    void (*start)(struct device *device, struct io *io);
    /* Optional: end a started part soon, if it can be done safely. */
    void (*cancel)(struct device *device, struct io *io);
    /* Optional; see device_copy_limit(). Both devices have these operations. */
    uint64_t (*copy_limit)(const struct device *destination, const struct device *source);
    /* The last reference is gone, and nothing is in flight. */
    void (*destroy)(struct device *device);
};

/* Starts the life of @device, with one reference, once its info is filled in. Returns 0 or -ENOMEM.
 */
int device_init(struct device *device, struct loop *loop, const struct device_ops *ops);
/* @moved_bytes counts only for IO_COMMAND and for a part that failed. */
void device_part_done(struct io *io, enum io_fault fault, uint64_t moved_bytes);
