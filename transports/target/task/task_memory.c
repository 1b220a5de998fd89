/* Memory for tasks. A session takes its place in the pool's queue for one task at a time, so
 * sessions take turns, and one that has its fill of buffers waits for its own to come back. */
#include "transports/target/task/target_task.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define SESSION_BUFFER_BYTES (16 * MIB)
#define SESSION_RESERVE_BYTES (SESSION_WINDOW * TARGET_FIRST_BURST)

static bool allocate(struct session *session, struct heap_buffer *out, size_t len, size_t charged,
                     size_t alignment)
{
    struct target *target = session->target;
    void *data;

    if (charged > 0 && (session->reserve_bytes >= SESSION_RESERVE_BYTES ||
                        !range_fits(target->reserve_used, charged, target->limits.reserve_bytes)))
        return false;
    if (posix_memalign(&data, alignment, len) != 0)
        return false;
    *out = (struct heap_buffer){ data, len, charged };
    session->reserve_bytes += charged;
    target->reserve_used += charged;
    return true;
}

static void give_back(struct session *session, struct heap_buffer *memory)
{
    assert(memory->charged <= session->reserve_bytes);
    session->reserve_bytes -= memory->charged;
    session->target->reserve_used -= memory->charged;
    free(memory->data);
    *memory = (struct heap_buffer){ 0 };
}

bool target_task_allocate_early(struct target_task *task)
{
    size_t len = task->sequence.end;
    return allocate(task->session, &task->early, len, len, sizeof(void *));
}

/* A short reply is bounded by the window alone, so INQUIRY works however scarce memory is. */
bool target_task_keep_reply(struct target_task *task, struct view data)
{
    size_t charged = data.len > PAGE_BYTES ? data.len : 0;
    struct heap_buffer reply;

    if (!allocate(task->session, &reply, data.len, charged, sizeof(void *)))
        return false;
    memcpy(reply.data, data.data, data.len);
    give_back(task->session, &task->own);
    task->own = reply;
    task->scsi.data_in = reply.data;
    return true;
}

static size_t room_needed(const struct target_task *task)
{
    return round_up(task->out_len, PAGE_BYTES) + task->in_len;
}

static void use_room(struct target_task *task, uint8_t *room)
{
    struct task *scsi = &task->scsi;

    scsi->data_out = room;
    scsi->data_in = room + round_up(task->out_len, PAGE_BYTES);
    if (task->early.data)
        memcpy(room, task->early.data, min_u64(task->early.len, scsi->data_out_len));
    give_back(task->session, &task->early);
    task->state = TASK_COLLECTING;
    target_task_advance(task);
}

static void use_buffer(struct target_task *task, struct buffer *buffer)
{
    task->buffer = buffer;
    task->session->buffer_bytes += buffer->size;
    use_room(task, buffer->data);
}

static void grant_first(struct session *session, struct buffer *buffer)
{
    struct target_task *task = TAILQ_FIRST(&session->waiting);

    TAILQ_REMOVE(&session->waiting, task, wait_link);
    task->state = TASK_NEW;
    if (buffer) {
        use_buffer(task, buffer);
    } else {
        target_task_lacks_memory(task);
        target_task_advance(task);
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

void target_tasks_stop_granting(struct session *session)
{
    buffer_wait_cancel(&session->wait);
    deferred_cancel(&session->granting);
}

void target_task_find_memory(struct target_task *task)
{
    struct session *session = task->session;
    size_t size = room_needed(task);
    /* These pass the queue: PREEMPT AND ABORT must not wait for the commands that it would end. */
    bool small = size <= PAGE_BYTES;
    struct buffer *buffer = NULL;

    if (size == 0) {
        task->state = TASK_COLLECTING;
        target_task_advance(task);
        return;
    }
    if (small || (TAILQ_EMPTY(&session->waiting) && session->buffer_bytes < SESSION_BUFFER_BYTES))
        buffer = buffer_try(session->target->buffers, SHARE_HOSTS, size);
    if (buffer) {
        use_buffer(task, buffer);
    } else if (small && allocate(session, &task->own, PAGE_BYTES, PAGE_BYTES, PAGE_BYTES)) {
        use_room(task, task->own.data);
    } else {
        task->state = TASK_WAITING;
        TAILQ_INSERT_TAIL(&session->waiting, task, wait_link);
        grant_soon(session);
    }
}

void target_task_stop_waiting(struct target_task *task)
{
    struct session *session = task->session;

    if (task->state != TASK_WAITING)
        return;
    if (task == TAILQ_FIRST(&session->waiting))
        buffer_wait_cancel(&session->wait);
    TAILQ_REMOVE(&session->waiting, task, wait_link);
    task->state = TASK_NEW;
    grant_soon(session);
}

void target_task_release_memory(struct target_task *task)
{
    struct session *session = task->session;

    give_back(session, &task->early);
    give_back(session, &task->own);
    if (!task->buffer)
        return;
    session->buffer_bytes -= task->buffer->size;
    buffer_release(task->buffer);
    task->buffer = NULL;
    grant_soon(session);
}
