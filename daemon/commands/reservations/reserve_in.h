/* The replies to PERSISTENT RESERVE IN (SPC-4 6.15). */
#pragma once

#include "daemon/server/reservations/registry.h"

enum pr_in_action {
    PR_READ_KEYS,
    PR_READ_RESERVATION,
    PR_REPORT_CAPABILITIES,
    PR_READ_FULL_STATUS,
};

void pr_report(const struct registry *registry, enum pr_in_action action, struct port_set ports,
               bool draft, struct builder *reply);
