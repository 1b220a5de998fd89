/* What the copy manager advertises, in its two forms. */
#pragma once

#include "daemon/server/command.h"

/* Appends the descriptors of VPD page 8Fh (SPC-4 7.8.17), which follow its four-byte header. */
void copy_vpd_append(const struct command *command, struct builder *page);
/* Appends the operating parameters (SPC-4 6.21), which follow their four-byte length. */
void copy_operating_parameters_append(const struct command *command, struct builder *reply);
