/* The device of an exported LUN: the top of its stack, which stays while what is beneath changes.
 *
 * Commands, copies, tokens and jobs all use this one, so their range locks, watches and references
 * outlive a change of stack. The stack is a disk, or a layer (see device_ops.h) over further
 * devices. To change it: lasting_device_suspend(), wait until it has drained,
 * lasting_device_set_stack(), and suspension_end(). Requests wait meanwhile. With no stack they
 * fail as unreachable.
 *
 * A layer hears of the writes that go round it, by a name that only may be the disk, by watching
 * the lasting device; see struct write_watch. */
#pragma once

#include "transports/device/device.h"

/* It has no stack, and no size. NULL when out of memory. */
struct device *lasting_device_new(struct loop *loop);
/* May be NULL. */
struct device *lasting_device_stack(const struct device *device);
/* The bottom of the stack, whose faults and interruptions count as its own. May be NULL. */
struct device *lasting_device_disk(const struct device *device);
/* For a device that has drained. Takes its own references, and takes on the info of @stack. */
void lasting_device_set_stack(struct device *device, struct device *stack, struct device *disk);
/* Lets go of the stack at once, which counts as an interruption. Running requests end on it. */
void lasting_device_drop_stack(struct device *device);
/* Takes on the disk's faults and interruptions, as it does by itself whenever a request ends. */
void lasting_device_refresh(struct device *device);
/* From now on, each change to a disk that is a regular file has FUA, so that none that has been
 * acknowledged is only in this machine's page cache. */
void lasting_device_write_through(struct device *device);

/* One owner's reason to keep a lasting device suspended. Zero it before use. */
struct suspension {
    LIST_ENTRY(suspension) link;
    struct device *device; /* set until it ends */
    struct deferred notice;
    void (*drained)(struct suspension *);
};

/* device_suspend() for any number of owners at once. Calls @drained, if it is given, later. The
 * device then stays drained until this suspension ends. Asking again replaces @drained. */
void lasting_device_suspend(struct device *device, struct suspension *suspension,
                            void (*drained)(struct suspension *));
/* The last one resumes the device. Harmless on one that is not in use. */
void suspension_end(struct suspension *suspension);
