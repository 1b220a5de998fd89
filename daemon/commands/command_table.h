/* Every SCSI command and VPD page that the daemon offers, as server_new() takes them. */
#pragma once

#include "daemon/server/command.h"

extern const struct command_table command_table;
