/* How a kind of device is opened, if its name says all that is needed. aliases/locator.c has the
 * table of drivers, and resolver_lookup() is the only caller. */
#pragma once

#include "transports/device/device.h"
#include "transports/support/netaddr.h"

#include <stdatomic.h>

/* All zeros opens what is there, for reading and writing. A driver ignores what cannot apply. */
struct open_options {
    uint32_t block_len; /* a power of two, even 1; 0 for the device's own, or 512 for a file */
    /* If not 0, a file is addressed by the byte unless this and its size are multiples of 512. */
    uint64_t alignment;
    uint64_t size_bytes;    /* if not 0, create or extend a file to this; never shrink it */
    bool must_exist;        /* it has held data, so a blank one would not do */
    bool must_be_creatable; /* a missing file is -EACCES unless it could be created */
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

/* What others need to know of a driver's URL. */
struct driver_url {
    char text[DEVICE_NAME_SIZE]; /* as given, but meaning the same in any working directory */
    struct endpoint server;      /* all zeros if it is on this machine */
};

/* Does no I/O. Returns 0 or -EINVAL. The message must not quote the URL, which may hold a password.
 */
typedef int driver_parse_fn(const char *text, struct driver_url *out, struct errmsg *errmsg);

/* The resolver's present settings. They outlast every device, but not an abandoned opening. */
struct driver_env {
    uint32_t timeout_ms; /* the device timeout */
    unsigned generation; /* changes when driver_may_connect() may have another answer */
    bool (*covers)(void *context, const char *array, const struct netaddr *address);
    void *context;
};

struct driver_request {
    struct loop *loop;
    const struct driver_env *env;
    const char *name; /* a path, or a URL that was parsed before; valid during the call */
    struct open_options options;
    /* If the URL has a server: the one address to connect to, and the array that covers it. The
     * caller's right to it has been checked. */
    struct netaddr address;
    char array[ARRAY_NAME_SIZE];
    /* Set once nobody wants the device. Any thread may read it, until @opened is called. */
    const atomic_bool *abandoned;
    device_opened_fn *opened;
    void *context;
};

/* After a return of 0, request->opened runs once, later. The alternative is -ENOMEM. */
typedef int driver_open_fn(const struct driver_request *request);

/* Whether the configuration still covers the address. Ask before each later connection. */
bool driver_may_connect(const struct driver_request *request);
/* Ends an IO_COMMAND for a device that is not a SCSI one. */
void driver_answer_command(struct io *io);
/* What a disk would say in place of the negative errno @error. */
struct scsi_result driver_sense_for(int error, enum io_op op);
