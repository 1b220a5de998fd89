/* Memory for tasks. A session takes its place in the pool's queue for one task at a time, so
 * sessions take turns, and one that has its fill of buffers waits for its own to come back. */
#include "transports/target/task/transfer.h"

#include <stdlib.h>
#include <string.h>

#define SESSION_BUFFER_BYTES (16 * MIB)
#define SESSION_RESERVE_BYTES (SESSION_WINDOW * TARGET_FIRST_BURST)

bool reserve_is_low(const struct target *target)
{
    return target->reserve_used > target->limits.reserve_bytes / 2;
}

static bool allot(struct session *session, struct allotment *out, size_t len, size_t charged,
                  size_t alignment)
{
    struct target *target = session->target;
    void *data;

    if (charged > 0 && (session->reserve_bytes >= SESSION_RESERVE_BYTES ||
                        !range_fits(target->reserve_used, charged, target->limits.reserve_bytes)))
        return false;
    if (posix_memalign(&data, alignment, len) != 0)
        return false;
    *out = (struct allotment){ data, len, charged };
    session->reserve_bytes += charged;
    target->reserve_used += charged;
    return true;
}

static void give_back(struct session *session, struct allotment *allotment)
{
    session->reserve_bytes -= allotment->charged;
    session->target->reserve_used -= allotment->charged;
    free(allotment->data);
    *allotment = (struct allotment){ 0 };
}

bool transfer_allot_early(struct transfer *transfer)
{
    size_t len = transfer->sequence.end;
    return allot(transfer->session, &transfer->early, len, len, sizeof(void *));
}

/* A short reply is bounded by the window alone, so INQUIRY works however scarce memory is. */
bool transfer_keep_reply(struct transfer *transfer, struct view data)
{
    size_t charged = data.len > PAGE_BYTES ? data.len : 0;
    struct allotment reply;

    if (!allot(transfer->session, &reply, data.len, charged, sizeof(void *)))
        return false;
    memcpy(reply.data, data.data, data.len);
    give_back(transfer->session, &transfer->own);
    transfer->own = reply;
    transfer->task.data_in = reply.data;
    return true;
}

static size_t room_needed(const struct transfer *transfer)
{
    return round_up(transfer->out_len, PAGE_BYTES) + transfer->in_len;
}

static void use_room(struct transfer *transfer, uint8_t *room)
{
    struct task *task = &transfer->task;

    task->data_out = room;
    task->data_in = room + round_up(transfer->out_len, PAGE_BYTES);
    if (transfer->early.data)
        memcpy(room, transfer->early.data, min_u64(transfer->early.len, task->data_out_len));
    give_back(transfer->session, &transfer->early);
    transfer->state = TRANSFER_COLLECTING;
    transfer_advance(transfer);
}

static void use_buffer(struct transfer *transfer, struct buffer *buffer)
{
    transfer->buffer = buffer;
    transfer->session->buffer_bytes += buffer->size;
    use_room(transfer, buffer->data);
}

static void grant_first(struct session *session, struct buffer *buffer)
{
    struct transfer *transfer = TAILQ_FIRST(&session->waiting);

    TAILQ_REMOVE(&session->waiting, transfer, wait_link);
    transfer->state = TRANSFER_NEW;
    if (buffer) {
        use_buffer(transfer, buffer);
    } else {
        transfer_turn_away(transfer);
        transfer_advance(transfer);
    }
}

static void grant_soon(struct session *session);

static void on_granted(struct buffer_wait *wait, struct buffer *buffer)
{
    struct session *session = CONTAINER_OF(wait, struct session, wait);
    grant_first(session, buffer);
    grant_soon(session);
}

static void grant_waiting(struct deferred *call)
{
    struct session *session = CONTAINER_OF(call, struct session, granting);
    struct buffer_pool *pool = session->target->buffers;

    while (session->phase == PHASE_RUNNING && !TAILQ_EMPTY(&session->waiting) &&
           !session->wait.pool && session->buffer_bytes < SESSION_BUFFER_BYTES) {
        size_t size = room_needed(TAILQ_FIRST(&session->waiting));
        struct buffer *buffer = buffer_try(pool, SHARE_HOSTS, size);
        if (buffer)
            grant_first(session, buffer);
        else
            buffer_await(pool, SHARE_HOSTS, size, &session->wait, on_granted);
    }
}

static void grant_soon(struct session *session)
{
    if (session->phase == PHASE_RUNNING && !TAILQ_EMPTY(&session->waiting))
        loop_defer(session->target->loop, &session->granting, grant_waiting);
}

void memory_stop_granting(struct session *session)
{
    buffer_wait_cancel(&session->wait);
    deferred_cancel(&session->granting);
}

void transfer_find_memory(struct transfer *transfer)
{
    struct session *session = transfer->session;
    size_t size = room_needed(transfer);
    /* These pass the queue: PREEMPT AND ABORT must not wait for the commands that it would end. */
    bool small = size <= PAGE_BYTES;
    struct buffer *buffer = NULL;

    if (size == 0) {
        transfer->state = TRANSFER_COLLECTING;
        transfer_advance(transfer);
        return;
    }
    if (small || (TAILQ_EMPTY(&session->waiting) && session->buffer_bytes < SESSION_BUFFER_BYTES))
        buffer = buffer_try(session->target->buffers, SHARE_HOSTS, size);
    if (buffer) {
        use_buffer(transfer, buffer);
    } else if (small && allot(session, &transfer->own, PAGE_BYTES, PAGE_BYTES, PAGE_BYTES)) {
        use_room(transfer, transfer->own.data);
    } else {
        transfer->state = TRANSFER_WAITING;
        TAILQ_INSERT_TAIL(&session->waiting, transfer, wait_link);
        grant_soon(session);
    }
}

void transfer_stop_waiting(struct transfer *transfer)
{
    struct session *session = transfer->session;

    if (transfer->state != TRANSFER_WAITING)
        return;
    if (transfer == TAILQ_FIRST(&session->waiting))
        buffer_wait_cancel(&session->wait);
    TAILQ_REMOVE(&session->waiting, transfer, wait_link);
    transfer->state = TRANSFER_NEW;
    grant_soon(session);
}

void transfer_release_memory(struct transfer *transfer)
{
    struct session *session = transfer->session;

    give_back(session, &transfer->early);
    give_back(session, &transfer->own);
    if (!transfer->buffer)
        return;
    session->buffer_bytes -= transfer->buffer->size;
    buffer_release(transfer->buffer);
    transfer->buffer = NULL;
    grant_soon(session);
}
