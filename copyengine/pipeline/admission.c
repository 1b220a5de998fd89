#include "copyengine/pipeline/admission.h"

#include <assert.h>

#define LOWEST_PRIORITY 7

static void on_pace(struct timer *timer)
{
    struct chunk *chunk = CONTAINER_OF(timer, struct admission, rate_limit.timer)->chunk;
    chunk->owner->notify(chunk);
}

static bool keep_pace(struct admission *admission, struct chunk *chunk)
{
    chunk->paced = chunk->paced || chunk->kind == CHUNK_ZEROS || chunk->kind == CHUNK_EQUAL ||
                   rate_limit_admit(&admission->rate_limit, admission->loop,
                                    chunk->owner->options.rate_bytes, chunk->len_bytes, on_pace);
    return chunk->paced;
}

static void on_turn(struct fair_client *client)
{
    struct chunk *chunk = CONTAINER_OF(client, struct admission, client)->chunk;
    chunk->admitted = true;
    chunk->generation = client->generation;
    chunk->owner->notify(chunk);
}

static bool take_turn(struct admission *admission, struct chunk *chunk)
{
    if (!chunk->admitted && !admission->client.waiting)
        fair_queue_acquire(chunk->queue, &admission->client, chunk->cost_bytes);
    return chunk->admitted;
}

static void on_buffer(struct buffer_wait *wait, struct buffer *buffer)
{
    struct chunk *chunk = CONTAINER_OF(wait, struct admission, buffer_wait)->chunk;
    chunk->buffer = buffer;
    if (!buffer) {
        chunk->ending = COPY_NO_MEMORY;
        chunk_cancel(chunk);
    }
    chunk->owner->notify(chunk);
}

static bool take_buffer(struct admission *admission, struct chunk *chunk)
{
    if (chunk->buffer || chunk->slice_count == 0)
        return true;
    if (admission->buffer_wait.pool)
        return false;
    size_t bytes = chunk_buffer_bytes(chunk);
    chunk->buffer = buffer_try(admission->buffers, SHARE_COPIES, bytes);
    if (!chunk->buffer)
        buffer_await(admission->buffers, SHARE_COPIES, bytes, &admission->buffer_wait, on_buffer);
    return chunk->buffer != NULL;
}

void admission_init(struct admission *admission, struct loop *loop, struct buffer_pool *buffers,
                    unsigned priority)
{
    unsigned weight = 1 + LOWEST_PRIORITY - (unsigned)min_u64(priority, LOWEST_PRIORITY);
    *admission = (struct admission){ .loop = loop,
                                     .buffers = buffers,
                                     .client = { .weight = weight, .admitted = on_turn } };
}

bool admission_request(struct admission *admission, struct chunk *chunk)
{
    assert(!admission->chunk || admission->chunk == chunk);
    admission->chunk = chunk;
    if (keep_pace(admission, chunk) && take_turn(admission, chunk) && take_buffer(admission, chunk))
        admission->chunk = NULL;
    return !admission->chunk;
}

void admission_release(struct admission *admission, struct chunk *chunk)
{
    if (chunk == admission->chunk) {
        timer_stop(&admission->rate_limit.timer);
        fair_client_withdraw(&admission->client);
        buffer_wait_cancel(&admission->buffer_wait);
        admission->chunk = NULL;
    }
    buffer_release(chunk->buffer);
    if (chunk->admitted)
        fair_queue_release(chunk->queue, &admission->client, chunk->cost_bytes, chunk->generation);
}
