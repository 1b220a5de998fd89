/* The control socket, on which xcopyctl sends one line of JSON and gets one back. */
#pragma once

#include "daemon/services.h"
#include "transports/support/text.h"

struct control;

/* Listens on services->config->control_path, for the daemon's user and group only. Replaces a
 * socket that a dead daemon left, and refuses one that answers. Returns 0 or a negative errno. */
int control_open(struct services *services, struct control **out, struct errmsg *errmsg);
/* Drops every client and removes the socket. Accepts NULL. */
void control_close(struct control *control);
