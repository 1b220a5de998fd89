/* Writes that were lost with their connection, and may still land.
 *
 * NBD has no call that ends an old connection from a new one. So the old socket is kept, closed for
 * sending, and nothing is written to the range until one of these shows the writes to be over:
 *
 * 1. The server closes or resets the connection.
 * 2. TCP gives up on it, and the lifetime of a segment passes.
 *
 * The record belongs to the export and outlives the device, since its owner may open a new one. */
#pragma once

#include "transports/nbd/handshake.h"

/* Made ahead, so that losing a connection needs no memory. */
struct nbd_lost_writes {
    LIST_ENTRY(nbd_lost_writes) link;
    char key[DEVICE_NAME_SIZE]; /* of the export */
    uint64_t at, end;           /* from the first byte to the last */
    int fd;                     /* -1 once TCP has given up */
    uint64_t expires_ns;        /* from then on */
};

/* Takes over @lost, which is from malloc(), and its socket. */
void nbd_lost_writes_add(struct nbd_lost_writes *lost, bool timed_out, uint64_t now_ns);
/* Drops the records whose writes are over. Returns whether one is left for the export @key. */
bool nbd_lost_writes_review(const char *key, uint64_t now_ns);
bool nbd_lost_writes_touch(const char *key, uint64_t at, uint64_t len);
