/* iSCSI TransportIDs (SPC-4 7.6.4.6). One without an ISID stands for every port of its node. */
#pragma once

#include "daemon/server/reservations/registry.h"

/* Takes one off @rest, and leaves out->port alone. Returns false if it is cut, malformed or of
 * another protocol. */
bool transport_id_take(struct view *rest, struct registrant *out);
void transport_id_append(struct builder *builder, const struct registrant *who);
