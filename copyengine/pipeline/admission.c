/* What a chunk needs before it may read: its time under the rate limit, its turn in the lane, and a
 * buffer. A copy's chunks get them in order, so what a chunk holds is always about to come back. */
#include "copyengine/pipeline/copy.h"

/* Time that was lost, to timers or a slow device, is made up only this far. */
#define CATCH_UP_NS (100 * NS_PER_MS)

static void on_pace(struct timer *timer)
{
    copy_wake(CONTAINER_OF(timer, struct copy, pace));
}

static bool keep_pace(struct copy *copy, struct chunk *chunk)
{
    if (chunk->paced || copy->options.rate_bytes == 0 || chunk->kind == CHUNK_ZEROS)
        return true;
    uint64_t now_ns = loop_now_ns(copy->engine->loop);
    if (now_ns < copy->pace_ns) {
        timer_start(copy->engine->loop, &copy->pace, (copy->pace_ns - now_ns) / NS_PER_MS + 1,
                    on_pace);
        return false;
    }
    uint64_t from_ns = copy->pace_ns ? max_u64(copy->pace_ns, now_ns - CATCH_UP_NS) : now_ns;
    copy->pace_ns = from_ns + chunk->len_bytes * NS_PER_S / copy->options.rate_bytes;
    timer_stop(&copy->pace);
    chunk->paced = true;
    return true;
}

void copy_on_admitted(struct rider *rider)
{
    struct copy *copy = CONTAINER_OF(rider, struct copy, rider);
    copy->next_to_read->admitted = true;
    copy->next_to_read->lane_ticket = rider->ticket;
    copy_wake(copy);
}

static bool take_turn(struct copy *copy, struct chunk *chunk)
{
    if (!chunk->admitted && !copy->rider.waiting)
        lane_enter(chunk->lane, &copy->rider, chunk->lane_bytes);
    return chunk->admitted;
}

static void on_buffer(struct buffer_wait *wait, struct buffer *buffer)
{
    struct copy *copy = CONTAINER_OF(wait, struct copy, buffer_wait);
    struct chunk *chunk = copy->next_to_read;
    chunk->buffer = buffer;
    if (!buffer) {
        copy_end_at(chunk, COPY_NO_MEMORY);
        chunk_cancel(chunk);
    }
    copy_wake(copy);
}

static bool take_buffer(struct copy *copy, struct chunk *chunk)
{
    if (chunk->buffer || chunk->slice_count == 0)
        return true;
    if (copy->buffer_wait.pool)
        return false;
    size_t bytes = chunk_buffer_bytes(chunk);
    chunk->buffer = buffer_try(copy->engine->buffers, SHARE_COPIES, bytes);
    if (!chunk->buffer)
        buffer_await(copy->engine->buffers, SHARE_COPIES, bytes, &copy->buffer_wait, on_buffer);
    return chunk->buffer != NULL;
}

bool copy_admit(struct copy *copy, struct chunk *chunk)
{
    return keep_pace(copy, chunk) && take_turn(copy, chunk) && take_buffer(copy, chunk);
}

void copy_dismiss(struct copy *copy, struct chunk *chunk)
{
    if (chunk == copy->next_to_read) {
        timer_stop(&copy->pace);
        rider_withdraw(&copy->rider);
        buffer_wait_cancel(&copy->buffer_wait);
    }
    buffer_release(chunk->buffer);
    chunk->buffer = NULL;
    if (chunk->admitted)
        lane_exit(chunk->lane, &copy->rider, chunk->lane_bytes, chunk->lane_ticket);
    chunk->admitted = false;
}
