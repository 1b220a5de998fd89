#include "transports/support/acceptor.h"

#include <errno.h>
#include <unistd.h>

#define ACCEPTS_PER_TURN 32
#define RETRY_MS 250

static void on_readable(uv_poll_t *poll, int status, int events);

static void resume(struct timer *timer)
{
    uv_poll_start(&CONTAINER_OF(timer, struct acceptor, retry)->poll, UV_READABLE, on_readable);
}

static void on_readable(uv_poll_t *poll, int status, int events)
{
    struct acceptor *acceptor = CONTAINER_OF(poll, struct acceptor, poll);
    int error = status;
    (void)events;
    for (int i = 0; error == 0 && i < ACCEPTS_PER_TURN; i++)
        error = acceptor->take(acceptor);
    if (error == 0 || error == -EAGAIN || error == -ECONNABORTED || error == -EINTR)
        return;
    /* The socket stays readable, so trying again at once would spin. */
    acceptor->failed(acceptor, error);
    uv_poll_stop(poll);
    timer_start(acceptor->loop, &acceptor->retry, RETRY_MS, resume);
}

int acceptor_start(struct acceptor *acceptor, struct loop *loop, int fd)
{
    int error = uv_poll_init(loop_uv(loop), &acceptor->poll, fd);
    if (error < 0)
        return error;
    acceptor->loop = loop;
    acceptor->fd = fd;
    resume(&acceptor->retry);
    return 0;
}

void acceptor_close(struct acceptor *acceptor, uv_close_cb closed)
{
    timer_stop(&acceptor->retry);
    uv_close((uv_handle_t *)&acceptor->poll, closed);
    close(acceptor->fd);
}
