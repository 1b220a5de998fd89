/* How a kind of device is opened, if its name says all that is needed. aliases/locator.c has the
 * table of drivers, and resolver_lookup() is the only caller. */
#pragma once

#include "transports/device/device.h"

/* All zeros opens what is there, for reading and writing. A driver ignores what cannot apply. */
struct open_options {
    uint32_t block_len; /* a power of two, even 1; 0 for the device's own, or 512 for a file */
    /* If not 0, a file is addressed by the byte unless this and its size are multiples of 512. */
    uint64_t alignment;
    uint64_t size_bytes; /* if not 0, create or extend a file to this; never shrink it */
    bool must_exist;     /* it has held data, so a blank one would not do */
    bool read_only;
    /* Keep other programs from writing it. Unless @read_only, also refuse it if it is mounted or
     * another program has locked it. */
    bool exclusive;
    char seen_as[64]; /* if set, what file_describe_path() must say of the path */
};

/* @device is the callee's to unref. If it is NULL, @error is a negative errno: -ENOENT for a
 * missing file, -ENODATA for an empty one, and -EAGAIN for a cause that may pass by itself. */
typedef void device_opened_fn(void *context, struct device *device, int error,
                              const struct errmsg *errmsg);

/* After a return of 0, @opened runs once, later. The alternative is -ENOMEM. Both @name and
 * @options are copied. */
typedef int driver_open_fn(struct loop *loop, const char *name, const struct open_options *options,
                           device_opened_fn *opened, void *context);
