/* VPD page 8Fh, Third-party Copy, which describes both EXTENDED COPY and the tokens. */
#pragma once

#include "daemon/server/command.h"

void vpd_third_party_copy(const struct command *command, struct builder *page);
