/* The daemon's ROD tokens, as the modules outside this folder see them. */
#pragma once

#include "daemon/server/command.h"

/* NULL when out of memory. */
struct tokens *tokens_new(struct services *services);
/* Every command must have ended. Accepts NULL. */
void tokens_free(struct tokens *tokens);
