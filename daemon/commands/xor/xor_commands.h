/* The handlers behind xor_commands. Each runs only once its CDB has been checked. */
#pragma once

#include "daemon/commands/xor/xor_operation.h"

void xdwrite_run(struct command *command); /* and XDWRITEREAD */
void xdread_run(struct command *command);
void xpwrite_run(struct command *command);
void xdwrite_extended_run(struct command *command);
void rebuild_run(struct command *command); /* and REGENERATE */
