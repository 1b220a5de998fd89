/* Connects to an NBD server and negotiates. It runs on a worker, since libnbd reads certificates
 * from files meanwhile. */
#pragma once

#include "transports/nbd/url.h"

#include <libnbd.h>

/* All that a server states about an export. */
struct nbd_export {
    /* The numeric address or the socket's real path, and the export's name. */
    char key[DEVICE_NAME_SIZE];
    uint64_t size_bytes;
    uint64_t description_hash;
    uint32_t min_bytes, preferred_bytes, max_bytes;
    bool read_only, can_flush, can_fua, can_trim, can_zero, can_map, can_multi_conn;
};

struct nbd_handshake {
    const struct nbd_url *url;
    struct netaddr address;
    uint32_t timeout_ms;
    const atomic_bool *abandoned;

    struct nbd_handle *handle; /* ready for commands, and the caller's to close; or NULL */
    struct nbd_export export;
    uint32_t round_trip_us;
    int error; /* as for device_opened_fn */
    struct errmsg errmsg;
};

/* Blocks for up to @timeout_ms, and fills in the second half of @handshake. */
void nbd_handshake_run(struct nbd_handshake *handshake);
/* Why the last call of libnbd on this thread failed. */
struct errmsg nbd_last_error(void);
