/* The commands and VPD pages of a unit that has a disk (SBC-3). */
#pragma once

#include "daemon/server/command.h"

extern const struct command_family medium_commands, read_write_commands, verify_commands,
    atomic_commands, provisioning_commands;

/* Flushes command->device, and then finishes the command. */
void disk_flush(struct command *command);

/* The bodies of VPD pages B0h, B1h and B2h. */
void disk_append_limits(const struct command *command, struct builder *page);
void disk_append_characteristics(const struct command *command, struct builder *page);
void disk_append_provisioning(const struct command *command, struct builder *page);
