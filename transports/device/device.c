/* A request is checked, waits for locks on its range and for the interlock, and goes to the
 * driver one part at a time. Whatever ends it, the caller hears from a deferred call. */
#include "transports/device/device_ops.h"
#include "transports/device/interlock.h"
#include "transports/device/medium.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>

/* What a device without IO_ZERO is sent instead. Never written to. */
static _Alignas(4096) uint8_t zeros[1 * MIB];

static const struct {
    const char *verb;
    bool ranged; /* takes its turn among the range locks */
    bool writes;
    bool needs_flush_for_fua;
} traits[] = {
    [IO_READ] = { "reading", .ranged = true },
    [IO_WRITE] = { "writing", .ranged = true, .writes = true },
    [IO_XOR_WRITE] = { "updating parity", .ranged = true, .writes = true },
    [IO_ZERO] = { "zeroing", .ranged = true, .writes = true, .needs_flush_for_fua = true },
    [IO_UNMAP] = { "unmapping", .ranged = true, .writes = true },
    [IO_FLUSH] = { .verb = "flushing" },
    [IO_MAP] = { .verb = "mapping" },
    [IO_COPY] = { "copying", .ranged = true, .writes = true, .needs_flush_for_fua = true },
    [IO_COMMAND] = { .verb = "command" },
};

static uint64_t opened, requests_in_flight;

int device_init(struct device *device, struct loop *loop, const struct device_ops *ops)
{
    device->ops = ops;
    device->loop = loop;
    device->references = 1;
    device->number = ++opened;
    device->told_apart = (struct builder){ 0 };
    device->info.identity.block_len = device->info.block_len;
    device->info.identity.size_bytes = device_bytes(device);
    TAILQ_INIT(&device->interlock.watches);
    return medium_join(device);
}

static void free_device(struct device *device)
{
    free(device);
}

/* The watch has the only reference to a device that serves no request. */
bool identity_watch(struct loop *loop, const struct identity *identity, struct write_watch *watch,
                    write_watch_fn *writing)
{
    static const struct device_ops ops = { .destroy = free_device };
    struct device *device = calloc(1, sizeof(*device));
    if (!device)
        return false;
    device->info.identity = *identity;
    device->info.block_len = identity->block_len;
    device->info.blocks = identity->size_bytes / max_u64(identity->block_len, 1);
    if (device_init(device, loop, &ops) < 0) {
        free(device);
        return false;
    }
    device_watch(device, watch, writing);
    device_unref(device);
    return true;
}

struct device *device_ref(struct device *device)
{
    device->references++;
    return device;
}

void device_unref(struct device *device)
{
    if (!device || --device->references > 0)
        return;
    assert(!device->interlock.suspended);
    medium_leave(device);
    builder_done(&device->told_apart);
    device->ops->destroy(device);
}

/* The younger device keeps the note, so one that stays open for years collects none. */
void device_note_different(struct device *a, struct device *b)
{
    builder_be(a->number > b->number ? &a->told_apart : &b->told_apart, sizeof(a->number),
               min_u64(a->number, b->number));
}

static struct identity_match unless_told_apart(const struct device *a, const struct device *b,
                                               struct identity_match match)
{
    const struct builder *notes = a->number > b->number ? &a->told_apart : &b->told_apart;
    /* A device and one that it is built on differ at equal addresses, and share bytes even so. */
    if (match.evidence == EVIDENCE_NAME &&
        a->info.identity.member_count != b->info.identity.member_count)
        return match;
    for (size_t at = 0; match.answer == DISKS_UNKNOWN && at < notes->len; at += sizeof(a->number))
        if (get_be64(notes->data + at) == min_u64(a->number, b->number))
            match = (struct identity_match){ .reason = "they hold different data" };
    return match;
}

struct identity_match device_compare(const struct device *a, const struct device *b)
{
    return unless_told_apart(a, b, identity_compare(&a->info.identity, &b->info.identity));
}

struct identity_match device_compare_ranges(const struct device *a, uint64_t a_at, uint64_t a_len,
                                            const struct device *b, uint64_t b_at, uint64_t b_len)
{
    return unless_told_apart(
        a, b,
        identity_compare_ranges(&a->info.identity, a_at, a_len, &b->info.identity, b_at, b_len));
}

bool device_is_layer(const struct device *device)
{
    return device->ops->beneath != NULL;
}

static struct device *bottom_of(const struct device *device)
{
    for (struct device *next; device_is_layer(device) && (next = device->ops->beneath(device));)
        device = next;
    return (struct device *)device;
}

uint64_t device_copy_limit(const struct device *destination, const struct device *source)
{
    source = bottom_of(source);
    if ((destination->ops != source->ops && !destination->ops->beneath) ||
        !destination->ops->copy_limit || destination->info.block_len != source->info.block_len)
        return 0;
    return destination->ops->copy_limit(destination, source);
}

bool io_writes(const struct io *io)
{
    return traits[io->op].writes;
}

static void complete(struct deferred *call)
{
    struct io *io = CONTAINER_OF(call, struct io, step);
    struct device *device = io->device;
    struct device *source = io->op == IO_COPY ? io->source.device : NULL;
    interlock_leave(io);
    medium_dequeue(device->medium, &io->request);
    io->device = NULL;
    io->done(io);
    device_unref(source);
    device_unref(device);
    requests_in_flight--;
}

bool devices_are_idle(void)
{
    return requests_in_flight == 0;
}

static void finish(struct io *io, enum io_fault fault)
{
    io->fault = fault;
    loop_defer(io->device->loop, &io->step, complete);
}

static uint64_t part_limit(const struct io *io)
{
    const struct device_info *info = &io->device->info;
    switch (io->part.op) {
    case IO_READ:
    case IO_WRITE:
        return io->op == IO_ZERO
                   ? min_u64(info->max_transfer_blocks, sizeof(zeros) / info->block_len)
                   : info->max_transfer_blocks;
    case IO_XOR_WRITE:
        return info->can_xor_write ? info->max_transfer_blocks : 0;
    case IO_ZERO:
        return info->max_zero_blocks;
    case IO_UNMAP:
        return info->max_unmap_blocks;
    case IO_COPY:
        return device_copy_limit(io->device, io->source.device);
    default:
        return UINT64_MAX;
    }
}

/* Returns false if the device cannot do it. */
static bool choose_part(struct io *io)
{
    const struct device *device = io->device;
    uint64_t done_blocks = io->done_bytes ? io->done_bytes / device->info.block_len : 0;
    io->part.op = io->op;
    io->part.lba = io->lba + done_blocks;
    io->part.source_lba = io->source.lba + done_blocks;
    io->part.data = io->data ? io->data + io->done_bytes : NULL;
    if (traits[io->op].ranged && done_blocks == io->blocks) {
        io->part.op = IO_FLUSH;
    } else if (io->op == IO_ZERO && (device->zero_declined || device->info.max_zero_blocks == 0)) {
        io->part.op = IO_WRITE;
        io->part.data = zeros;
    }
    uint64_t limit = part_limit(io);
    io->part.blocks = min_u64(io->blocks - done_blocks, limit);
    return limit > 0;
}

static void start_part(struct io *io)
{
    struct device *device = io->device;
    if (io->cancelled) {
        finish(io, FAULT_CANCELLED);
    } else if (device->stale || (io->op == IO_COPY && io->source.device->stale)) {
        finish(io, FAULT_STALE);
    } else if (!device->ops->beneath && !choose_part(io)) {
        finish(io, FAULT_UNSUPPORTED);
    } else {
        io->with_driver = true;
        device->ops->start(device, io);
    }
}

static void go_on(struct deferred *call)
{
    start_part(CONTAINER_OF(call, struct io, step));
}

static bool has_more_parts(const struct io *io)
{
    if (!traits[io->op].ranged || io->part.op == IO_FLUSH)
        return false;
    return io->done_bytes < io->request.len || (io->fua && traits[io->op].needs_flush_for_fua);
}

static void count_moved(struct io *io, enum io_fault fault, uint64_t moved_bytes)
{
    uint64_t part_bytes = io->part.blocks * io->device->info.block_len;
    if (io->op == IO_COMMAND)
        io->done_bytes = min_u64(moved_bytes, io->command.len_bytes);
    else if (traits[io->part.op].ranged && fault != FAULT_UNSUPPORTED)
        io->done_bytes += fault == FAULT_NONE ? part_bytes : min_u64(moved_bytes, part_bytes);
}

void device_part_done(struct io *io, enum io_fault fault, uint64_t moved_bytes)
{
    struct device *device = io->device;
    assert(io->with_driver && (fault != FAULT_NONE || !device->ops->beneath));
    io->with_driver = false;
    count_moved(io, fault, moved_bytes);
    if (fault == FAULT_NONE || fault == FAULT_STATUS || fault == FAULT_UNREACHABLE)
        device->unreachable = fault == FAULT_UNREACHABLE;
    if (fault == FAULT_STALE && io->op != IO_COPY)
        device->stale = true;

    bool zero_declined = fault == FAULT_UNSUPPORTED && io->part.op == IO_ZERO;
    device->zero_declined |= zero_declined;
    if (zero_declined || (fault == FAULT_NONE && has_more_parts(io)))
        loop_defer(device->loop, &io->step, go_on);
    else
        finish(io, fault);
}

struct io layer_forward(const struct io *io, void (*done)(struct io *))
{
    return (struct io){ .op = io->op,
                        .lba = io->lba,
                        .blocks = io->blocks,
                        .data = io->data,
                        .fua = io->fua,
                        .uncached = io->uncached,
                        .keep_mapped = io->keep_mapped,
                        .source = io->source,
                        .map = io->map,
                        .command = io->command,
                        .done = done,
                        .forwarded = true };
}

void layer_done(struct io *io, const struct io *forwarded)
{
    assert(io->with_driver && !forwarded->device);
    io->with_driver = false;
    io->fault = forwarded->fault;
    io->done_bytes = forwarded->done_bytes;
    io->map.count = forwarded->map.count;
    if (forwarded->reply.status != STATUS_GOOD || forwarded->reply.sense_len > 0)
        io->reply = forwarded->reply;
    complete(&io->step);
}

void layer_set_info(struct device *device, const struct device_info *info)
{
    assert(device->ops->beneath && device->interlock.suspended && !device->interlock.drained);
    /* What reading has shown was about the disk that it had. */
    if (identity_recognise(&device->info.identity, &info->identity).answer != DISKS_SAME) {
        device->number = ++opened;
        device->told_apart.len = 0;
    }
    device->info = *info;
    medium_rejoin(device);
    interlock_forget_comparisons();
}

static void begin(struct deferred *call)
{
    struct io *io = CONTAINER_OF(call, struct io, step);
    if (io->cancelled || io->forwarded || interlock_enter(io, begin))
        start_part(io);
}

static void wake(struct range_request *request)
{
    struct io *io = CONTAINER_OF(request, struct io, request);
    loop_defer(io->device->loop, &io->step, begin);
}

static bool in_range(const struct device *device, const struct io *io)
{
    if (io->op == IO_COPY &&
        !range_fits(io->source.lba, io->blocks, io->source.device->info.blocks))
        return false;
    return io->op == IO_FLUSH || io->op == IO_COMMAND ||
           range_fits(io->lba, io->blocks, device->info.blocks);
}

static void refuse(struct io *io, uint8_t key, uint16_t code)
{
    io->reply = reply_from_result(scsi_check_condition(key, code));
    finish(io, FAULT_STATUS);
}

void device_submit(struct device *device, struct io *io)
{
    assert(!io->device);
    uint64_t block_len = device->info.block_len;
    io->device = device_ref(device);
    requests_in_flight++;
    if (io->op == IO_COPY)
        io->source.device = device_ref(bottom_of(io->source.device));
    io->request =
        (struct range_request){ .at = io->lba * block_len, .len = io->blocks * block_len };
    io->done_bytes = 0;
    io->reply.status = STATUS_GOOD;
    io->reply.sense_len = 0;
    io->cancelled = false;

    if (!in_range(device, io))
        refuse(io, KEY_ILLEGAL_REQUEST, ASC_LBA_OUT_OF_RANGE);
    else if (traits[io->op].writes && device->info.read_only)
        refuse(io, KEY_DATA_PROTECT, ASC_WRITE_PROTECTED);
    else if (traits[io->op].ranged && io->blocks == 0)
        finish(io, FAULT_NONE);
    else if (!traits[io->op].ranged || io->lock || io->forwarded ||
             medium_enqueue(device->medium, &io->request, wake))
        begin(&io->step);
}

void device_cancel(struct io *io)
{
    struct device *device = io->device;
    if (!device || io->cancelled)
        return;
    io->cancelled = true;
    if (io->with_driver && device->ops->cancel) {
        device->ops->cancel(device, io);
    } else if ((io->request.queued && !io->request.granted) ||
               io->interlock.state == INTERLOCK_WAITING) {
        interlock_leave(io);
        medium_dequeue(device->medium, &io->request);
        finish(io, FAULT_CANCELLED);
    }
}

static struct errmsg fault_describe(const struct io *io)
{
    static const char *const causes[] = {
        [FAULT_NONE] = "no error",
        [FAULT_UNDERRUN] = "the device moved less data than it was asked to",
        [FAULT_OVERRUN] = "the device moved more data than it was asked to",
        [FAULT_UNREACHABLE] = "the device is not reachable",
        [FAULT_UNANSWERED] = "the device did not answer, and may have carried it out",
        [FAULT_STALE] = "the disk was replaced or resized",
        [FAULT_UNSUPPORTED] = "the device does not support it",
        [FAULT_NO_MEMORY] = "out of memory",
        [FAULT_CANCELLED] = "cancelled",
    };
    if (io->fault == FAULT_STATUS) {
        struct scsi_result result = reply_decode(&io->reply);
        return scsi_describe(&result);
    }
    struct errmsg errmsg;
    errmsg_set(&errmsg, 0, "%s", causes[io->fault]);
    return errmsg;
}

struct errmsg io_describe(const struct device *device, const struct io *io)
{
    char where[48] = "";
    if (io->op == IO_COMMAND)
        text_format(where, sizeof(where), " %02Xh", io->command.cdb[0]);
    else if (io->op != IO_FLUSH)
        text_format(where, sizeof(where), " at block %" PRIu64,
                    io->lba + io->done_bytes / max_u64(device->info.block_len, 1));
    struct errmsg cause = fault_describe(io), errmsg;
    errmsg_set(&errmsg, 0, "%s: %s%s: %s", device->info.name, traits[io->op].verb, where,
               cause.text);
    return errmsg;
}
