#pragma once

#include "tests/lib/proxy/scripted.h"

#include <pthread.h>

#define SCRIPTED_MAX_RULES 32
#define SCRIPTED_MAX_LOGINS 256

struct kept_rule {
    struct scripted_rule rule;
    uint8_t cdb[16], sense[252], data[1024];
};

struct scripted {
    pthread_mutex_t lock; /* recursive */
    uint8_t *disk;
    struct kept_rule rules[SCRIPTED_MAX_RULES];
    size_t rule_count;
    struct scripted_seen seen[256];

    LIST_HEAD(, socket_thread) threads;
    unsigned logins;
    uint64_t isids[SCRIPTED_MAX_LOGINS];
};
