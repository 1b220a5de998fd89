/* What the status and the metrics both count. */
#pragma once

#include "daemon/server/unit.h"
#include "daemon/service/control/request.h"

struct daemon_counts {
    uint64_t sessions;
    uint64_t luns, luns_ready;
    uint64_t jobs_running, jobs_paused, jobs_waiting;
};

struct daemon_counts count_daemon(const struct services *services);
/* Kind, size and designators. */
json_t *describe_device(const struct device *device);
