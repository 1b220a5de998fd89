/* What copies share: the lanes, and the queue for tape drives. */
#include "copyengine/pipeline/copy.h"

#include <stdlib.h>

struct engine *engine_new(struct loop *loop, struct buffer_pool *buffers)
{
    struct engine *engine = calloc(1, sizeof(*engine));
    if (!engine)
        return NULL;
    engine->loop = loop;
    engine->buffers = buffers;
    lanes_init(&engine->lanes, loop);
    TAILQ_INIT(&engine->tape_copies);
    return engine;
}

void engine_free(struct engine *engine)
{
    if (!engine)
        return;
    lanes_done(&engine->lanes);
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

void engine_queue_for_drives(struct copy *copy)
{
    if (copy->plan->drive_count > 0)
        TAILQ_INSERT_TAIL(&copy->engine->tape_copies, copy, tape_link);
}

/* A copy takes all its drives at once, in order of arrival, so two cannot wait for each other. */
bool engine_drives_free(const struct copy *copy)
{
    if (copy->plan->drive_count == 0)
        return true;
    for (const struct copy *other = copy; (other = TAILQ_PREV(other, copy_list, tape_link));)
        if (share_a_drive(other->plan, copy->plan))
            return false;
    return true;
}

void engine_release_drives(struct copy *copy)
{
    if (copy->plan->drive_count == 0)
        return;
    TAILQ_REMOVE(&copy->engine->tape_copies, copy, tape_link);
    struct copy *other;
    TAILQ_FOREACH (other, &copy->engine->tape_copies, tape_link)
        if (!other->has_drives)
            copy_wake(other);
}
