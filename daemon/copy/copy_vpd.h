/* VPD page 8Fh, third-party copy (SPC-4 7.8.17). */
#pragma once

#include "daemon/server/command.h"

/* Appends the page's descriptors, which follow its four-byte header. */
void copy_vpd_append(const struct command *command, struct builder *page);
