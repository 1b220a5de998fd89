/* The daemon's ROD tokens, as the modules outside this folder see them. */
#pragma once

#include "daemon/server/command.h"

/* NULL when out of memory. */
struct tokens *tokens_new(struct services *services);
/* Every command must have ended. Accepts NULL. */
void tokens_free(struct tokens *tokens);

/* @unit is letting go of its disk, so the tokens made on it end. @tokens may be NULL. */
void tokens_cancel_unit(struct tokens *tokens, const struct unit *unit);

/* Append descriptors of VPD page 8Fh for a unit with a disk: 0000h; and 0106h and 0108h. */
void tokens_append_limits(const struct unit *unit, struct builder *page);
void tokens_append_features(const struct unit *unit, struct builder *page);
