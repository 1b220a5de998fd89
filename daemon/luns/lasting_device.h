/* The device of an exported LUN: the top of its stack, which stays while what is beneath changes.
 *
 * Commands, copies, tokens and jobs all use this one, so their range locks, watches and references
 * outlive a change of stack. The stack is a disk, or a layer (see backend.h) over further devices.
 * To change it: device_suspend(), wait until it has drained, lasting_device_set_stack(), and
 * device_resume(). Requests wait meanwhile. With no stack they fail as unreachable.
 *
 * A layer hears of the writes that go round it, by a name that only may be the disk, by watching
 * the lasting device; see struct write_watch. */
#pragma once

#include "transports/device/device.h"

/* It has no stack, and no size. NULL when out of memory. */
struct device *lasting_device_new(struct loop *loop);
/* May be NULL. */
struct device *lasting_device_stack(const struct device *device);
/* For a device that has drained. Takes its own reference to @stack, and takes on its info. */
void lasting_device_set_stack(struct device *device, struct device *stack);
/* Lets go of the stack at once, which counts as an interruption. Running requests end on it. */
void lasting_device_drop_stack(struct device *device);
/* Takes on the stack's faults and interruptions, as it does by itself whenever a request ends. */
void lasting_device_refresh(struct device *device);
