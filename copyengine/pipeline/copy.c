/* The pump of a copy. Callbacks only note what happened and wake it; it alone moves chunks on, in
 * order, through reading, writing and counting, and it alone frees anything.
 *
 * A failure, a refusal, a cancellation and the end of the plan all set the copy's ending. The copy
 * completes when it has one and its last request has come back. */
#include "copyengine/pipeline/copy.h"

#include <stdlib.h>

#define LOWEST_PRIORITY 7
#define SMALL_COPY_BYTES (64 * KIB)

void copy_chunk_moved_on(struct chunk *chunk, enum chunk_state state)
{
    chunk->state = state;
    if (state == CHUNK_ENDED) {
        if (chunk->written_bytes < chunk->len_bytes && chunk->sequence < chunk->copy->end_sequence)
            copy_end_at(chunk, COPY_CANCELLED);
        copy_dismiss(chunk->copy, chunk);
    }
    copy_wake(chunk->copy);
}

static void drop(struct chunk *chunk)
{
    if (chunk->sequence < chunk->copy->end_sequence)
        copy_end_at(chunk, COPY_CANCELLED);
    copy_chunk_moved_on(chunk, CHUNK_ENDED);
}

static bool start_read(struct copy *copy)
{
    struct chunk *chunk = copy->next_to_read;
    if (!chunk)
        return false;
    if (copy->winding_down && !chunk->must_follow && !chunk->cancelled) {
        copy_end_at(chunk, COPY_WOUND_DOWN);
        chunk_cancel(chunk);
    }
    if (chunk->cancelled)
        drop(chunk);
    else if (chunk_read_must_wait(chunk) || !copy_admit(copy, chunk))
        return false;
    copy->next_to_read = TAILQ_NEXT(chunk, link);
    copy->unread_bytes -= chunk->lane_bytes;
    if (chunk->state == CHUNK_PLANNED)
        chunk_read(chunk);
    return true;
}

static bool start_write(struct copy *copy)
{
    struct chunk *chunk = copy->next_to_write;
    if (!chunk || chunk->state < CHUNK_READ || (!chunk->cancelled && chunk_write_must_wait(chunk)))
        return false;
    copy->next_to_write = TAILQ_NEXT(chunk, link);
    if (chunk->cancelled)
        drop(chunk);
    else
        chunk_write(chunk);
    return true;
}

static bool retire(struct copy *copy)
{
    struct chunk *chunk = TAILQ_FIRST(&copy->chunks);
    if (!chunk || chunk->state != CHUNK_ENDED || chunk == copy->next_to_write)
        return false;
    copy_count_chunk(copy, chunk);
    TAILQ_REMOVE(&copy->chunks, chunk, link);
    copy->chunk_count--;
    copy->backlog_bytes -= chunk->work_bytes;
    copy->worked_bytes += chunk->written_bytes > 0 ? chunk->work_bytes : 0;
    lane_unref(chunk->lane);
    free(chunk);
    return true;
}

static void complete(struct copy *copy)
{
    struct plan *plan = copy->plan;
    void (*release)(struct plan *) = plan->ops->release; /* without one, done() may free the plan */
    rider_done(&copy->rider);
    lane_unref(copy->lane);
    engine_release_drives(copy);
    copy->engine->copy_count--;
    copy->options.done(copy->options.context, &copy->result);
    if (release)
        release(plan);
    deferred_cancel(&copy->pump);
    free(copy);
}

static void finish_or_resume(struct copy *copy)
{
    struct plan *plan = copy->plan;
    copy_conclude(copy);
    if (!plan->ops->resume || !plan->ops->resume(plan, copy->end_segment)) {
        complete(copy);
        return;
    }
    copy->end_sequence = NO_SEQUENCE;
    copy->splitter.ended = true;
    if (copy->cancelled)
        copy_end_plan(copy, copy->end_segment, COPY_CANCELLED);
    copy_wake(copy);
}

static void pump(struct deferred *call)
{
    struct copy *copy = CONTAINER_OF(call, struct copy, pump);
    copy->has_drives = copy->has_drives || engine_drives_free(copy);
    while (copy->has_drives &&
           (start_write(copy) || retire(copy) || start_read(copy) || copy_plan_ahead(copy)))
        continue;
    deferred_cancel(&copy->pump);
    if (copy->engine->copy_count == 1 && copy->next_sequence == 1 &&
        copy->worked_bytes + copy->backlog_bytes <= SMALL_COPY_BYTES)
        loop_expect_event(copy->engine->loop);
    if (copy->end_sequence != NO_SEQUENCE && copy->chunk_count == 0 && !copy->mapping)
        finish_or_resume(copy);
}

void copy_wake(struct copy *copy)
{
    loop_defer(copy->engine->loop, &copy->pump, pump);
}

struct copy *copy_start_plan(struct engine *engine, struct plan *plan,
                             const struct copy_options *options)
{
    struct copy *copy = calloc(1, sizeof(*copy));
    if (!copy)
        return NULL;
    copy->engine = engine;
    copy->plan = plan;
    copy->options = *options;
    copy->start_ns = loop_now_ns(engine->loop);
    copy->rider.weight =
        1 + LOWEST_PRIORITY - (unsigned)min_u64(options->priority, LOWEST_PRIORITY);
    copy->rider.admitted = copy_on_admitted;
    copy->end_sequence = NO_SEQUENCE;
    TAILQ_INIT(&copy->chunks);
    engine->copy_count++;
    engine_queue_for_drives(copy);
    copy_wake(copy);
    return copy;
}

void copy_cancel(struct copy *copy)
{
    copy->cancelled = true;
    copy_end_plan(copy, copy->splitter.step.segment, COPY_CANCELLED);
    struct chunk *chunk;
    TAILQ_FOREACH (chunk, &copy->chunks, link)
        chunk_cancel(chunk);
    copy_wake(copy);
}

void copy_wind_down(struct copy *copy)
{
    copy->winding_down = true;
    copy_wake(copy);
}
