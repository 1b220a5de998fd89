/* From a part of a device's request to the NBD commands that carry it out, one after the other. */
#pragma once

#include "transports/nbd/nbd_connection.h"

struct nbd_request {
    struct nbd_command command; /* the one that is due, or in flight */
    struct io *io;
    const struct nbd_export *export;
    unsigned interruptions; /* the device's, when a write that still needs its flush ended */
    uint64_t deadline_ns;   /* 0 until it first has to wait */
    bool was_lost;          /* it may have taken effect */
};

uint32_t nbd_block_len(const struct nbd_export *export, const struct open_options *options);
/* Fills in what the server can do. Returns 0, or an error as for device_opened_fn. */
int nbd_describe_device(const struct nbd_export *export, const struct open_options *options,
                        struct device_info *info, struct errmsg *errmsg);

/* Both set request->command, or return false if nothing is left to send. */
bool nbd_request_begin(struct nbd_request *request);
bool nbd_request_advance(struct nbd_request *request);
