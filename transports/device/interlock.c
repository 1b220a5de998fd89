/* A request that has its turn among the range locks is either running or waiting here. It waits
 * while its device is suspended. A write also waits while a watch asks it to, or while a watched
 * device that it may touch is suspended.
 *
 * Whatever may let a request go on makes all waiting ones ask again. One that waits counts for no
 * drain, so any number of devices can be suspended together without a deadlock.
 *
 * Which devices may be one disk is a fact about the world, so the lists are global. */
#include "transports/device/interlock.h"

#include "transports/device/origin.h"

#include <assert.h>

LIST_HEAD(device_list, device);
TAILQ_HEAD(io_list, io);

static struct device_list watched, draining;
static struct io_list running = TAILQ_HEAD_INITIALIZER(running);
static struct io_list waiting = TAILQ_HEAD_INITIALIZER(waiting);
/* Rises whenever a device may have become one that another's writes touch. */
static uint64_t generation = 1;

/* Returns false if @io cannot touch @device. */
static bool describe_write(const struct io *io, const struct device *device,
                           struct write_notice *out)
{
    const struct identity *from = &io->device->info.identity, *to = &device->info.identity;

    *out = (struct write_notice){ .device = io->device,
                                  .writer = io->writer,
                                  .evidence = EVIDENCE_NAME,
                                  .at_bytes = io->request.at,
                                  .len_bytes = io->request.len };
    if (device->medium == io->device->medium)
        return true;

    struct identity_match match = device_compare_ranges(io->device, io->request.at, io->request.len,
                                                        device, 0, to->size_bytes);

    if (match.answer == DISKS_DIFFERENT)
        return false;

    uint64_t origin = identity_origin(to, from);
    uint64_t at = identity_origin(from, to) + io->request.at, end = at + io->request.len;

    /* Where a mapped device puts a block is not known. */
    if (from->member_count > 0 || to->member_count > 0)
        at = 0, end = UINT64_MAX;
    out->evidence = match.evidence;
    out->at_bytes = max_u64(at, origin) - origin;
    out->len_bytes = min_u64(end - origin, to->size_bytes) - out->at_bytes;
    return true;
}

/* Returns whether the write may start. Every watch hears of it even if one says no, so that they
 * prepare side by side. */
static bool tell_watches(struct device *device, const struct io *io, bool ended)
{
    struct write_notice notice;
    struct write_watch *watch, *next;
    bool may_start = true;

    if (TAILQ_EMPTY(&device->interlock.watches) || !describe_write(io, device, &notice))
        return true;
    if (device->interlock.suspended && !ended)
        return false;
    notice.ended = ended;
    TAILQ_FOREACH_SAFE (watch, &device->interlock.watches, link, next)
        may_start &= watch->writing(watch, &notice);
    return may_start;
}

static bool announce(const struct io *io, bool ended)
{
    struct device *own = io->device;
    bool may_start = tell_watches(own, io, ended), related = false;

    if (own->interlock.unrelated_in == generation)
        return may_start;
    for (struct device *other = LIST_FIRST(&watched), *next; other; other = next) {
        next = LIST_NEXT(other, interlock.watched_link);
        if (other == own ||
            (other->medium != own->medium && device_compare(own, other).answer == DISKS_DIFFERENT))
            continue;
        related = true;
        may_start &= tell_watches(device_ref(other), io, ended);
        device_unref(other);
    }
    if (!related)
        own->interlock.unrelated_in = generation;
    return may_start;
}

bool interlock_enter(struct io *io, void (*retry)(struct deferred *))
{
    bool may_start = !io->device->interlock.suspended && (!io_writes(io) || announce(io, false));

    /* A watch may have had it cancelled, and then nothing would end the wait. */
    may_start |= io->cancelled;
    io->interlock.state = may_start ? INTERLOCK_RUNNING : INTERLOCK_WAITING;
    io->interlock.retry = retry;
    TAILQ_INSERT_TAIL(may_start ? &running : &waiting, io, interlock.link);
    return may_start;
}

static bool is_drained(const struct device *device)
{
    bool is_watched = !TAILQ_EMPTY(&device->interlock.watches);
    struct write_notice notice;
    const struct io *io;

    TAILQ_FOREACH (io, &running, interlock.link) {
        if (io->device == device ||
            (is_watched && io_writes(io) && describe_write(io, device, &notice)))
            return false;
    }
    return true;
}

void device_visit_running_writes(const struct device *device,
                                 void (*visit)(void *context, const struct write_notice *),
                                 void *context)
{
    struct write_notice notice;
    const struct io *io;

    TAILQ_FOREACH (io, &running, interlock.link) {
        if (io_writes(io) && describe_write(io, device, &notice))
            visit(context, &notice);
    }
}

static void stop_draining(struct device *device)
{
    if (device->interlock.drained)
        LIST_REMOVE(device, interlock.draining_link);
    device->interlock.drained = NULL;
    deferred_cancel(&device->interlock.check);
}

static void check_drained(struct deferred *call)
{
    struct device *device = CONTAINER_OF(call, struct device, interlock.check);
    void (*drained)(void *) = device->interlock.drained;

    if (!is_drained(device))
        return;
    stop_draining(device);
    drained(device->interlock.context);
}

static void check_drains(void)
{
    struct device *device;

    LIST_FOREACH (device, &draining, interlock.draining_link)
        loop_defer(device->loop, &device->interlock.check, check_drained);
}

void interlock_leave(struct io *io)
{
    bool ran = io->interlock.state == INTERLOCK_RUNNING;

    if (io->interlock.state == INTERLOCK_OUTSIDE)
        return;
    TAILQ_REMOVE(ran ? &running : &waiting, io, interlock.link);
    io->interlock.state = INTERLOCK_OUTSIDE;
    if (ran && io_writes(io))
        announce(io, true);
    check_drains();
}

void interlock_forget_comparisons(void)
{
    generation++;
}

void write_watch_retry(void)
{
    for (struct io *io; (io = TAILQ_FIRST(&waiting));) {
        interlock_leave(io);
        loop_defer(io->device->loop, &io->step, io->interlock.retry);
    }
}

void device_suspend(struct device *device, void (*drained)(void *context), void *context)
{
    stop_draining(device);
    device->interlock.suspended = true;
    device->interlock.drained = drained;
    device->interlock.context = context;
    if (drained)
        LIST_INSERT_HEAD(&draining, device, interlock.draining_link);
    check_drains();
}

void device_resume(struct device *device)
{
    stop_draining(device);
    device->interlock.suspended = false;
    write_watch_retry();
}

void device_watch(struct device *device, struct write_watch *watch, write_watch_fn *writing)
{
    assert(!watch->device);
    if (TAILQ_EMPTY(&device->interlock.watches)) {
        LIST_INSERT_HEAD(&watched, device, interlock.watched_link);
        interlock_forget_comparisons();
    }
    watch->device = device_ref(device);
    watch->writing = writing;
    TAILQ_INSERT_TAIL(&device->interlock.watches, watch, link);
}

void write_watch_stop(struct write_watch *watch)
{
    struct device *device = watch->device;

    if (!device)
        return;
    TAILQ_REMOVE(&device->interlock.watches, watch, link);
    if (TAILQ_EMPTY(&device->interlock.watches))
        LIST_REMOVE(device, interlock.watched_link);
    watch->device = NULL;
    write_watch_retry();
    check_drains();
    device_unref(device);
}
