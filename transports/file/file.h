/* The back end for regular files and block devices. */
#pragma once

#include "transports/device/device.h"

struct file_spec {
    const char *path;
    uint32_t block_len;  /* a power of two, even 1; 0 for a block device's own, or 512 */
    uint64_t size_bytes; /* if not 0, create or extend a regular file to this; never shrink it */
    bool must_exist;     /* it has held data, so a blank one would not do */
    bool read_only;
    bool exclusive; /* refuse a block device that is mounted or otherwise claimed */
};

/* @device is the callee's to unref. If it is NULL, @errmsg says why. */
typedef void device_opened_fn(void *context, struct device *device, const struct errmsg *errmsg);

/* After a return of 0, @opened runs once, later. The alternative is -ENOMEM. @spec is copied. */
int file_open(struct loop *loop, const struct file_spec *spec, device_opened_fn *opened,
              void *context);
