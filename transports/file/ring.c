#include "transports/file/ring.h"

#include <assert.h>
#include <liburing.h>
#include <stdlib.h>
#include <uv.h>

#define RING_DEPTH 128

struct ring {
    struct io_uring queues;
    uv_poll_t poll; /* keeps the loop alive only while something is in flight */
    int fd;
    unsigned in_flight;
    bool broken;
};

static void on_completions(uv_poll_t *poll, int status, int events)
{
    struct ring *ring = poll->data;
    (void)status;
    (void)events;
    for (struct io_uring_cqe *entry; io_uring_peek_cqe(&ring->queues, &entry) == 0;) {
        struct ring_transfer *transfer = io_uring_cqe_get_data(entry);
        int result = entry->res;
        io_uring_cqe_seen(&ring->queues, entry);
        if (--ring->in_flight == 0)
            uv_unref((uv_handle_t *)poll);
        transfer->done(transfer, result);
    }
}

struct ring *ring_new(struct loop *loop, int fd)
{
    struct ring *ring = calloc(1, sizeof(*ring));
    if (!ring || io_uring_queue_init(RING_DEPTH, &ring->queues, 0) < 0) {
        free(ring);
        return NULL;
    }
    if (uv_poll_init(loop_uv(loop), &ring->poll, ring->queues.ring_fd) < 0) {
        io_uring_queue_exit(&ring->queues);
        free(ring);
        return NULL;
    }
    ring->fd = fd;
    ring->poll.data = ring;
    uv_poll_start(&ring->poll, UV_READABLE, on_completions);
    uv_unref((uv_handle_t *)&ring->poll);
    return ring;
}

static void on_closed(uv_handle_t *poll)
{
    struct ring *ring = poll->data;
    io_uring_queue_exit(&ring->queues);
    free(ring);
}

void ring_free(struct ring *ring)
{
    if (!ring)
        return;
    assert(ring->in_flight == 0);
    uv_close((uv_handle_t *)&ring->poll, on_closed);
}

bool ring_submit(struct ring *ring, struct ring_transfer *transfer)
{
    bool has_room = !ring->broken && ring->in_flight < RING_DEPTH;
    struct io_uring_sqe *entry = has_room ? io_uring_get_sqe(&ring->queues) : NULL;
    if (!entry)
        return false;
    if (transfer->writes)
        io_uring_prep_write(entry, ring->fd, transfer->data, transfer->len, transfer->at);
    else
        io_uring_prep_read(entry, ring->fd, transfer->data, transfer->len, transfer->at);
    io_uring_sqe_set_data(entry, transfer);
    /* An entry that the kernel did not take stays queued, so nothing may be submitted after it. */
    ring->broken = io_uring_submit(&ring->queues) != 1;
    if (!ring->broken && ring->in_flight++ == 0)
        uv_ref((uv_handle_t *)&ring->poll);
    return !ring->broken;
}
