/* What each PERSISTENT RESERVE OUT does to a registry (SPC-4 5.13.7 to 5.13.11). */
#pragma once

#include "daemon/server/reservations/registry.h"

enum pr_out_action {
    PR_REGISTER,
    PR_RESERVE,
    PR_RELEASE,
    PR_CLEAR,
    PR_PREEMPT,
    PR_PREEMPT_AND_ABORT,
    PR_REGISTER_AND_IGNORE,
    PR_REGISTER_AND_MOVE, /* with a list of 8 bytes, the draft's SET CAPABILITIES */
};

struct pr_request {
    enum pr_out_action action;
    uint8_t scope_and_type;
    struct view list;
    struct registrant sender;
    struct port_set ports;
    bool draft;
};

struct pr_effects {
    /* Unit attentions for those, but the sender, who lost their registration or kept it. */
    uint16_t for_removed, for_remaining;
    /* Stop the commands of those who had @preempted_key; of all registrants if that is zero. */
    bool aborts;
    uint64_t preempted_key;
};

/* Works on a copy: unless the result is GOOD, @registry is fit only for registry_done(). */
struct scsi_result pr_apply(struct registry *registry, const struct pr_request *request,
                            struct pr_effects *effects);
