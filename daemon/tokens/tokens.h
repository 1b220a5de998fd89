/* The daemon's ROD tokens, as the modules outside this folder see them. */
#pragma once

#include "daemon/server/command.h"

struct tokens *tokens_new(struct services *services);
void tokens_free(struct tokens *tokens);

/* Append descriptors of VPD page 8Fh for a unit with a disk: type 0000h, and types 0106h and 0108h.
 */
void tokens_append_limits(const struct unit *unit, struct builder *page);
void tokens_append_features(const struct unit *unit, struct builder *page);
