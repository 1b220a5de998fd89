/* What all copies share: the fair queues, and the queue for tape drives. */
#pragma once

#include "copyengine/pipeline/fair_queue.h"

/* A copy's request for the drives of its plan. Fill in the first two. */
struct drive_request {
    const struct plan *plan;
    void (*wake)(struct drive_request *); /* it may be granted now */
    TAILQ_ENTRY(drive_request) link;
};

struct engine {
    struct loop *loop;
    struct buffer_pool *buffers;
    struct fair_queues queues;
    size_t copy_count;
    TAILQ_HEAD(drive_requests, drive_request) drive_requests; /* in order of arrival */
};

void engine_request_drives(struct engine *engine, struct drive_request *request);
/* Once true, it stays so. A copy takes all its drives at once and in order of arrival, so two
 * cannot wait for each other. */
bool engine_drives_granted(const struct drive_request *request);
void engine_release_drives(struct engine *engine, struct drive_request *request);
