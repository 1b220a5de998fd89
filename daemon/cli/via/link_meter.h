/* Counts the bytes that this process sends and receives over TCP, as the kernel saw them. */
#pragma once

#include "transports/support/base.h"

#define METER_MAX_SOCKETS 1024

/* Zero it before use. */
struct link_meter {
    uint64_t total_bytes;
    struct {
        uint64_t inode, bytes;
    } by_descriptor[METER_MAX_SOCKETS];
};

/* Returns the total. Call it often: what a socket moved between the last call and its closing is
 * missed. */
uint64_t link_meter_read(struct link_meter *meter);
