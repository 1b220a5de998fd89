/* Writes that were lost with their connection, and may still land.
 *
 * NBD has no call that ends an old connection from a new one. So the old socket is kept, closed for
 * sending, and nothing is written to the range until one of these shows the writes to be over:
 *
 * 1. The server closes or resets the connection.
 * 2. TCP gives up on it, and the lifetime of a segment passes.
 *
 * qemu-nbd closes as soon as we have, and lets its writes run on. So after a stall, a close with no
 * answer before it proves nothing. If it comes at once, the server was alive and its storage is
 * stuck, which is treated as the second case. If it comes later, the server has died or has only
 * now got the writes, and a moment is left for them.
 *
 * The record belongs to the export and outlives the device, since its owner may open a new one. */
#pragma once

#include "transports/nbd/handshake.h"

enum nbd_loss {
    LOSS_CLOSED,    /* by either side, while the server kept up */
    LOSS_STALLED,   /* by us, for want of an answer */
    LOSS_TIMED_OUT, /* by TCP */
};

/* Made ahead, so that losing a connection needs no memory. */
struct nbd_lost_writes {
    LIST_ENTRY(nbd_lost_writes) link;
    char key[DEVICE_NAME_SIZE]; /* of the export */
    uint64_t at, end;           /* from the first byte to the last */
    int fd;                     /* -1 once it has no more to tell */
    uint64_t expires_ns;        /* from then on */
    bool is_stalled;            /* and nothing has come since */
    uint64_t added_ns, seen_open_ns;
};

/* Takes over @lost, which is from malloc(), and its socket. */
void nbd_lost_writes_add(struct nbd_lost_writes *lost, enum nbd_loss loss, uint64_t now_ns);
/* Drops the records whose writes are over. Returns whether one is left for the export @key. */
bool nbd_lost_writes_review(const char *key, uint64_t now_ns);
bool nbd_lost_writes_touch(const char *key, uint64_t at, uint64_t len);
