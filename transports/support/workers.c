/* Threads are detached, so that nothing ever waits for one. The set is freed by whoever leaves it
 * last: the loop or a thread. */
#include "transports/support/workers.h"

#include "transports/support/text.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <uv.h>

#define IDLE_SECONDS 10
#define STACK_BYTES (1 * MIB)

TAILQ_HEAD(work_list, work);

struct workers {
    char name[16];
    unsigned max_threads;
    uv_async_t wake;
    size_t outstanding; /* submitted and not yet completed */
    bool freed;

    pthread_mutex_t lock; /* guards the rest, and each work's @waiting and @link */
    pthread_cond_t arrival;
    struct work_list waiting, finished;
    size_t waiting_count;
    unsigned threads, idle_threads;
    bool closed;
};

static void unlock_and_leave(struct workers *workers)
{
    bool last = workers->closed && workers->threads == 0;
    pthread_mutex_unlock(&workers->lock);
    if (!last)
        return;
    pthread_cond_destroy(&workers->arrival);
    pthread_mutex_destroy(&workers->lock);
    free(workers);
}

static void take_waiting(struct workers *workers, struct work *work)
{
    TAILQ_REMOVE(&workers->waiting, work, link);
    workers->waiting_count--;
    work->waiting = false;
}

/* The loop is woken under the lock, so it cannot close the handle before the wake-up is over. */
static void hand_back(struct workers *workers, struct work *work)
{
    bool first = TAILQ_EMPTY(&workers->finished);
    TAILQ_INSERT_TAIL(&workers->finished, work, link);
    if (first)
        uv_async_send(&workers->wake);
}

static struct work *await_work(struct workers *workers)
{
    struct timespec deadline;
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    deadline.tv_sec += IDLE_SECONDS;
    int error = 0;
    workers->idle_threads++;
    while (TAILQ_EMPTY(&workers->waiting) && !workers->closed && error != ETIMEDOUT)
        error =
            pthread_cond_clockwait(&workers->arrival, &workers->lock, CLOCK_MONOTONIC, &deadline);
    workers->idle_threads--;
    return TAILQ_FIRST(&workers->waiting);
}

static void *serve(void *argument)
{
    struct workers *workers = argument;
    pthread_setname_np(pthread_self(), workers->name);
    pthread_mutex_lock(&workers->lock);
    for (struct work *work; (work = await_work(workers));) {
        take_waiting(workers, work);
        pthread_mutex_unlock(&workers->lock);
        work->run(work);
        pthread_mutex_lock(&workers->lock);
        hand_back(workers, work);
    }
    workers->threads--;
    unlock_and_leave(workers);
    return NULL;
}

static void start_thread(struct workers *workers)
{
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes) != 0)
        return;
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    /* Signals are for the loop; on a worker they would interrupt its system call. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    if (pthread_create(&thread, &attributes, serve, workers) == 0)
        workers->threads++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
}

static void on_closed(uv_handle_t *handle)
{
    struct workers *workers = CONTAINER_OF(handle, struct workers, wake);
    pthread_mutex_lock(&workers->lock);
    workers->closed = true;
    pthread_cond_broadcast(&workers->arrival);
    unlock_and_leave(workers);
}

static void settle(struct workers *workers)
{
    uv_handle_t *handle = (uv_handle_t *)&workers->wake;
    if (workers->outstanding > 0)
        return;
    if (workers->freed)
        uv_close(handle, on_closed);
    else
        uv_unref(handle);
}

static void on_wake(uv_async_t *handle)
{
    struct workers *workers = CONTAINER_OF(handle, struct workers, wake);
    struct work_list finished = TAILQ_HEAD_INITIALIZER(finished);
    pthread_mutex_lock(&workers->lock);
    TAILQ_CONCAT(&finished, &workers->finished, link);
    pthread_mutex_unlock(&workers->lock);
    for (struct work *work; (work = TAILQ_FIRST(&finished));) {
        TAILQ_REMOVE(&finished, work, link);
        work->done(work);
        workers->outstanding--;
        settle(workers);
    }
}

struct workers *workers_new(struct loop *loop, const char *name, unsigned max_threads)
{
    struct workers *workers = calloc(1, sizeof(*workers));
    if (!workers || uv_async_init(loop_uv(loop), &workers->wake, on_wake) < 0) {
        free(workers);
        return NULL;
    }
    text_copy(workers->name, sizeof(workers->name), name);
    workers->max_threads = max_threads;
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->arrival, NULL);
    TAILQ_INIT(&workers->waiting);
    TAILQ_INIT(&workers->finished);
    settle(workers);
    return workers;
}

void workers_free(struct workers *workers)
{
    if (!workers)
        return;
    workers->freed = true;
    settle(workers);
}

static void skip(struct workers *workers, struct work *work)
{
    take_waiting(workers, work);
    work->skipped = true;
    hand_back(workers, work);
}

void work_submit(struct workers *workers, struct work *work)
{
    workers->outstanding++;
    uv_ref((uv_handle_t *)&workers->wake);
    pthread_mutex_lock(&workers->lock);
    work->skipped = false;
    work->waiting = true;
    TAILQ_INSERT_TAIL(&workers->waiting, work, link);
    workers->waiting_count++;
    if (workers->waiting_count > workers->idle_threads && workers->threads < workers->max_threads)
        start_thread(workers);
    if (workers->threads == 0)
        skip(workers, work);
    pthread_mutex_unlock(&workers->lock);
    pthread_cond_signal(&workers->arrival);
}

void work_cancel(struct workers *workers, struct work *work)
{
    pthread_mutex_lock(&workers->lock);
    if (work->waiting)
        skip(workers, work);
    pthread_mutex_unlock(&workers->lock);
}
