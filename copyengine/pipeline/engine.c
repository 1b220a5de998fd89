#include "copyengine/pipeline/shared.h"

#include <assert.h>
#include <stdlib.h>

struct engine *engine_new(struct loop *loop, struct buffer_pool *buffers)
{
    struct engine *engine = calloc(1, sizeof(*engine));
    if (!engine)
        return NULL;
    engine->loop = loop;
    engine->buffers = buffers;
    fair_queues_init(&engine->queues, loop);
    TAILQ_INIT(&engine->drive_requests);
    return engine;
}

void engine_free(struct engine *engine)
{
    if (!engine)
        return;
    assert(engine->copy_count == 0);
    fair_queues_done(&engine->queues);
    free(engine);
}

static bool share_a_drive(const struct plan *a, const struct plan *b)
{
    for (size_t i = 0; i < a->drive_count; i++)
        for (size_t k = 0; k < b->drive_count; k++)
            if (device_compare(a->drives[i], b->drives[k]).evidence >= EVIDENCE_DESIGNATOR)
                return true;
    return false;
}

void engine_request_drives(struct engine *engine, struct drive_request *request)
{
    if (request->plan->drive_count > 0)
        TAILQ_INSERT_TAIL(&engine->drive_requests, request, link);
}

bool engine_drives_granted(const struct drive_request *request)
{
    const struct drive_request *other = request;
    while (request->plan->drive_count > 0 && (other = TAILQ_PREV(other, drive_requests, link)))
        if (share_a_drive(other->plan, request->plan))
            return false;
    return true;
}

void engine_release_drives(struct engine *engine, struct drive_request *request)
{
    if (request->plan->drive_count == 0)
        return;
    TAILQ_REMOVE(&engine->drive_requests, request, link);
    TAILQ_FOREACH (request, &engine->drive_requests, link)
        request->wake(request);
}
