/* NBD URLs, as libnbd spells them. Its own parser would also connect. */
#pragma once

#include "transports/device/driver.h"

#define NBD_SOCKET_SIZE 108

struct nbd_url {
    bool tls;
    struct endpoint server;              /* unless there is a socket */
    char socket[NBD_SOCKET_SIZE];        /* an absolute path, or empty */
    char certificates[DEVICE_NAME_SIZE]; /* likewise, of a folder */
    char export_name[DEVICE_NAME_SIZE];
    char text[DEVICE_NAME_SIZE]; /* as it was given, but with absolute paths */
};

/* Returns 0 or -EINVAL. */
int nbd_url_parse(const char *text, struct nbd_url *out, struct errmsg *errmsg);
