/* The part of a registry that outlives the daemon, as JSON text. */
#pragma once

#include "daemon/server/reservations/registry.h"

/* Returns NULL when out of memory. Free the result. */
char *registry_to_json(const struct registry *registry);
/* Returns 0, -ENOMEM, or -EBADMSG unless it is a state that commands could have led to. */
int registry_from_json(const char *text, struct registry *out);
