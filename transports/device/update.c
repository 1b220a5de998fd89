/* Lock the range, read it, let the caller change it, write it, unlock. A failure or a cancellation
 * skips to the unlocking. */
#include "transports/device/update.h"

#include <assert.h>

static void on_written(struct io *io)
{
    struct update *update = CONTAINER_OF(io, struct update, io);
    update->reading_or_writing = false;
    range_unlock(&update->lock);
    update->done(update);
}

static void submit(struct update *update, enum io_op op, uint8_t *data, void (*done)(struct io *))
{
    update->io.op = op;
    update->io.data = data;
    update->io.fua = op == IO_WRITE && update->fua;
    update->io.writer = update->writer;
    update->io.done = done;
    update->reading_or_writing = true;
    device_submit(update->lock.device, &update->io);
}

static void on_read(struct io *io)
{
    struct update *update = CONTAINER_OF(io, struct update, io);
    uint8_t *changed = NULL;
    if (io->fault == FAULT_NONE && update->cancelled)
        io->fault = FAULT_CANCELLED;
    if (io->fault == FAULT_NONE)
        changed = update->change(update);
    if (changed)
        submit(update, IO_WRITE, changed, on_written);
    else
        on_written(io);
}

static void on_granted(struct range_lock *lock)
{
    struct update *update = CONTAINER_OF(lock, struct update, lock);
    submit(update, IO_READ, update->old, on_read);
}

void update_start(struct device *device, struct update *update)
{
    assert(update->change && update->done && !update->lock.device);
    update->io = (struct io){ .lba = update->lba, .blocks = update->blocks, .lock = &update->lock };
    update->cancelled = false;
    device_lock_range(device, &update->lock, update->lba, update->blocks, on_granted);
}

static void on_withdrawn(struct deferred *call)
{
    struct update *update = CONTAINER_OF(call, struct update, withdrawal);
    update->io.fault = FAULT_CANCELLED;
    update->done(update);
}

void update_cancel(struct update *update)
{
    if (!update->lock.device)
        return;
    update->cancelled = true;
    if (update->reading_or_writing) {
        device_cancel(&update->io);
        return;
    }
    loop_defer(update->lock.device->loop, &update->withdrawal, on_withdrawn);
    range_unlock(&update->lock);
}
