/* The driver for NBD exports, on libnbd. docs/reference/nbd.md has its behaviour.
 *
 * Its files call one way: nbd.c, nbd_request.c, nbd_connection.c, lost_writes.c, handshake.c,
 * url.c. */
#pragma once

#include "transports/device/driver.h"

driver_parse_fn nbd_driver_parse;
driver_open_fn nbd_driver_open;
