#include "daemon/luns/lasting_device.h"

#include "transports/device/device_ops.h"

#include <assert.h>
#include <stdlib.h>

struct lasting_device {
    struct device device;
    struct device *stack, *disk;
    unsigned counted; /* of the disk's interruptions */
    LIST_HEAD(, suspension) suspensions;
    bool drained, writes_through;
};

struct forwarding {
    struct io io, *original;
};

static struct lasting_device *lasting_of(const struct device *device)
{
    return CONTAINER_OF(device, struct lasting_device, device);
}

struct device *lasting_device_stack(const struct device *device)
{
    return lasting_of(device)->stack;
}

struct device *lasting_device_disk(const struct device *device)
{
    return lasting_of(device)->disk;
}

void lasting_device_refresh(struct device *device)
{
    struct lasting_device *lasting = lasting_of(device);
    const struct device *disk = lasting->disk;

    device->stale = disk && disk->stale;
    device->unreachable = !disk || disk->unreachable;
    if (disk) {
        device->interruptions += disk->interruptions - lasting->counted;
        lasting->counted = disk->interruptions;
    }
}

static void on_forwarded(struct io *io)
{
    struct forwarding *forwarding = CONTAINER_OF(io, struct forwarding, io);

    lasting_device_refresh(forwarding->original->device);
    layer_done(forwarding->original, io);
    free(forwarding);
}

void lasting_device_write_through(struct device *device)
{
    lasting_of(device)->writes_through = true;
}

static bool must_pass_page_cache(const struct lasting_device *lasting, enum io_op op)
{
    return lasting->writes_through && lasting->disk && lasting->disk->info.is_file &&
           (op == IO_WRITE || op == IO_ZERO || op == IO_UNMAP || op == IO_COPY);
}

static void start(struct device *device, struct io *io)
{
    struct device *stack = lasting_device_stack(device);
    struct forwarding *forwarding = stack ? malloc(sizeof(*forwarding)) : NULL;

    if (!forwarding) {
        device_part_done(io, stack ? FAULT_NO_MEMORY : FAULT_UNREACHABLE, 0);
        return;
    }
    forwarding->io = layer_forward(io, on_forwarded);
    forwarding->io.fua |= must_pass_page_cache(lasting_of(device), io->op);
    forwarding->original = io;
    io->driver_data = &forwarding->io;
    device_submit(stack, &forwarding->io);
}

static void cancel(struct device *device, struct io *io)
{
    (void)device;
    device_cancel(io->driver_data);
}

static uint64_t copy_limit(const struct device *destination, const struct device *source)
{
    const struct device *stack = lasting_device_stack(destination);

    return stack ? device_copy_limit(stack, source) : 0;
}

static void destroy(struct device *device)
{
    device_unref(lasting_device_stack(device));
    device_unref(lasting_device_disk(device));
    free(lasting_of(device));
}

struct device *lasting_device_new(struct loop *loop)
{
    static const struct device_ops ops = { .start = start,
                                           .cancel = cancel,
                                           .copy_limit = copy_limit,
                                           .destroy = destroy,
                                           .beneath = lasting_device_stack };
    struct lasting_device *lasting = calloc(1, sizeof(*lasting));

    if (lasting && device_init(&lasting->device, loop, &ops) == 0)
        return &lasting->device;
    free(lasting);
    return NULL;
}

void lasting_device_set_stack(struct device *device, struct device *stack, struct device *disk)
{
    struct lasting_device *lasting = lasting_of(device);
    struct device *previous = lasting->stack, *previous_disk = lasting->disk;

    /* Requests that are waiting count in the blocks that it had. */
    assert(device->info.block_len == 0 || device->info.block_len == stack->info.block_len);
    lasting_device_refresh(device);
    lasting->stack = device_ref(stack);
    lasting->disk = device_ref(disk);
    lasting->counted = disk->interruptions;
    layer_set_info(device, &stack->info);
    device->info.other_writer[0] = '\0'; /* it would not stay true */
    lasting_device_refresh(device);
    device_unref(previous);
    device_unref(previous_disk);
}

void lasting_device_drop_stack(struct device *device)
{
    struct lasting_device *lasting = lasting_of(device);
    struct device *stack = lasting->stack, *disk = lasting->disk;

    device->interruptions += stack != NULL;
    lasting->stack = lasting->disk = NULL;
    lasting_device_refresh(device);
    device_unref(stack);
    device_unref(disk);
}

static void tell_owner(struct deferred *notice)
{
    struct suspension *suspension = CONTAINER_OF(notice, struct suspension, notice);

    if (suspension->drained)
        suspension->drained(suspension);
}

static void on_drained(void *context)
{
    struct lasting_device *lasting = context;
    struct suspension *suspension;

    lasting->drained = true;
    LIST_FOREACH (suspension, &lasting->suspensions, link)
        loop_defer(lasting->device.loop, &suspension->notice, tell_owner);
}

void lasting_device_suspend(struct device *device, struct suspension *suspension,
                            void (*drained)(struct suspension *))
{
    struct lasting_device *lasting = lasting_of(device);

    if (LIST_EMPTY(&lasting->suspensions))
        device_suspend(device, on_drained, lasting);
    if (!suspension->device) {
        suspension->device = device_ref(device);
        LIST_INSERT_HEAD(&lasting->suspensions, suspension, link);
    }
    suspension->drained = drained;
    if (lasting->drained)
        loop_defer(device->loop, &suspension->notice, tell_owner);
}

void suspension_end(struct suspension *suspension)
{
    struct device *device = suspension->device;

    if (!device)
        return;
    deferred_cancel(&suspension->notice);
    LIST_REMOVE(suspension, link);
    suspension->device = NULL;
    if (LIST_EMPTY(&lasting_of(device)->suspensions)) {
        lasting_of(device)->drained = false;
        device_resume(device);
    }
    device_unref(device);
}
