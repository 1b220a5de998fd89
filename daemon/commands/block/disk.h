/* The commands and VPD pages of a unit that has a disk (SBC-3). */
#pragma once

#include "daemon/server/command.h"

/* Flushes command->device, and then finishes the command. */
void disk_flush(struct command *command);

/* The bodies of VPD pages B0h, B1h and B2h. */
void vpd_block_limits(const struct command *command, struct builder *page);
void vpd_block_characteristics(const struct command *command, struct builder *page);
void vpd_provisioning(const struct command *command, struct builder *page);
