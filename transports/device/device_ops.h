/* What a driver gives to device.c, which has already checked the range, waited for range locks
 * and split the request to the limits in device_info.
 *
 * A layer is a driver whose disk is other devices. It is started on whole requests rather than on
 * parts, since the device at the bottom splits them. */
#pragma once

#include "transports/device/device.h"

struct device_ops {
    /* Carry out io->part, then call device_part_done(), from inside this call or later. Set
     * io->reply with FAULT_STATUS, and io->map.count for IO_MAP. io->driver_data is free for use.
     * It may lower io->part.blocks, and is then started again on the rest. */
    void (*start)(struct device *device, struct io *io);
    /* Optional: end a started part soon, if it can be done safely. */
    void (*cancel)(struct device *device, struct io *io);
    /* Optional; see device_copy_limit(). But for a layer, both have these operations. */
    uint64_t (*copy_limit)(const struct device *destination, const struct device *source);
    /* The last reference is gone, and nothing is in flight. */
    void (*destroy)(struct device *device);
    /* Only a layer has this. The device that has the same data at the same addresses, and that an
     * array may copy from; NULL if there is none. */
    struct device *(*beneath)(const struct device *device);
};

/* Starts the life of @device, with one reference, once its info is filled in. Returns 0 or -ENOMEM.
 */
int device_init(struct device *device, struct loop *loop, const struct device_ops *ops);
/* @moved_bytes counts only for IO_COMMAND and for a part that failed. */
void device_part_done(struct io *io, enum io_fault fault, uint64_t moved_bytes);

/* The request of @io, which a layer was started on, to be submitted beneath it. It waits for no
 * range lock and no watch hears of it, as @io has been through both. */
struct io layer_forward(const struct io *io, void (*done)(struct io *));
/* Ends @io as @forwarded has ended. Only from that one's callback: it calls back at once. To end it
 * with a fault and no request beneath, use device_part_done(). */
void layer_done(struct io *io, const struct io *forwarded);
/* Gives a drained layer the facts of what is beneath it now. Its range locks and watches stay. */
void layer_set_info(struct device *device, const struct device_info *info);
