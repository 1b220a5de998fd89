/* What an alias stands for: a target's name, perhaps with an address (SPC-4 7.6.2). */
#pragma once

#include "transports/scsi/bytes.h"
#include "transports/support/text.h"

struct locator;

struct designation {
    uint8_t protocol, format;
    struct view bytes;
};

/* Fills in the target's part of @out. Returns 0, or -ENOENT if the designation is not valid. An
 * iSCSI address that cannot be used is left out, since the name decides. */
int designation_parse(const struct designation *designation, struct locator *out,
                      struct errmsg *errmsg);
void designation_describe(const struct designation *designation, char *out, size_t size);
/* Whether an INTERNET PROTOCOL NUMBER field allows TCP. */
bool ip_protocol_is_tcp(uint16_t protocol);
