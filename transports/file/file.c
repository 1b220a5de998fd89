/* A file is opened on a worker, becomes a device, and is closed on a worker after its last
 * reference has gone. store.h has the calls that block; this file gets requests to them and back.
 *
 * Each device has its own worker threads, so one stuck file holds up no other. A short transfer
 * that the page cache can serve at once is done on the loop, which saves two thread switches. So
 * does io_uring for the reads and writes of a block device, where it is allowed. */
#include "transports/device/device_ops.h"
#include "transports/file/ring.h"
#include "transports/file/store.h"
#include "transports/support/log.h"
#include "transports/support/workers.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>

/* They start on demand. NVMe needs about this many requests in flight. */
#define FILE_THREADS 32
#define AT_ONCE_MAX_BYTES (128 * KIB)
#define COPY_MAX_BYTES GIB

struct file {
    struct device device;
    struct store store;
    struct loop *loop;
    struct workers *workers;
    struct ring *ring;
    bool ring_tried;
    struct work work; /* opens, and later closes */
    unsigned in_flight;
    bool reads_may_wait, writes_may_wait; /* the file system refused RWF_NOWAIT */

    struct open_options options;
    device_opened_fn *opened;
    void *context;
    int open_error;
    struct errmsg errmsg;
    char path[];
};

struct file_io {
    struct work work;
    struct ring_transfer transfer;
    struct file *file;
    struct io *io;
    atomic_bool stop;
    int error;
    uint64_t moved;
};

static struct file *file_of(const struct device *device)
{
    return CONTAINER_OF(device, struct file, device);
}

static struct file_range range_of(const struct file *file, const struct io *io)
{
    uint64_t block_len = file->store.block_len;
    return (struct file_range){ io->part.lba * block_len,
                                (io->part.lba + io->part.blocks) * block_len };
}

static int change(struct file_io *file_io, struct store *store, struct file_range range)
{
    struct io *io = file_io->io;
    switch (io->part.op) {
    case IO_WRITE:
        return store_write(store, range, io->part.data, io->uncached, &file_io->moved);
    case IO_ZERO:
        return store_zero(store, range, io->keep_mapped, &file_io->stop);
    case IO_UNMAP:
        return store_unmap(store, range, &file_io->stop);
    case IO_COPY:
        return store_copy(store, range, &file_of(io->source.device)->store,
                          io->part.source_lba * store->block_len, io->uncached, &file_io->stop);
    default:
        return -EOPNOTSUPP;
    }
}

static void file_io_run(struct work *work)
{
    struct file_io *file_io = CONTAINER_OF(work, struct file_io, work);
    struct io *io = file_io->io;
    struct store *store = &file_io->file->store;
    struct file_range range = range_of(file_io->file, io);

    if (io->part.op == IO_READ) {
        file_io->error = store_read(store, range, io->part.data, io->uncached, &file_io->moved);
    } else if (io->part.op == IO_MAP) {
        file_io->error = store_map(store, range, io->map.runs, io->map.capacity, &io->map.count);
    } else if (io->part.op == IO_FLUSH) {
        file_io->error = store_sync(store);
    } else {
        file_io->error = change(file_io, store, range);
        if (io->fua) {
            file_io->moved = 0;
            file_io->error = file_io->error ? file_io->error : store_sync(store);
        }
    }
}

static enum io_fault fault_for(struct file *file, struct io *io, int error, uint64_t moved)
{
    switch (-error) {
    case 0:
        return FAULT_NONE;
    case ECANCELED:
        return FAULT_CANCELLED;
    case ENOMEM:
        return FAULT_NO_MEMORY;
    case ESTALE:
    case ENODEV:
    case ENXIO:
        log_warning("%s has shrunk or gone", file->path);
        file->device.stale = true;
        return FAULT_STALE;
    default:
        break;
    }
    if (error == -EOPNOTSUPP && io->part.op == IO_COPY)
        return FAULT_UNSUPPORTED;

    log_warning("%s: %s", file->path, strerror(-error));
    struct scsi_result result = driver_sense_for(error, io->part.op);
    result.has_information = result.key == KEY_MEDIUM_ERROR && io->part.op != IO_FLUSH;
    result.information = io->part.lba + moved / file->store.block_len;
    io->reply = reply_from_result(result);
    return FAULT_STATUS;
}

static void file_io_done(struct work *work)
{
    struct file_io *file_io = CONTAINER_OF(work, struct file_io, work);
    struct file *file = file_io->file;
    struct io *io = file_io->io;
    uint64_t moved = round_down(file_io->moved, file->store.block_len);
    int error = work->skipped ? -ECANCELED : file_io->error;

    free(file_io);
    file->in_flight--;
    io->driver_data = NULL;
    device_part_done(io, fault_for(file, io, error, moved), moved);
}

/* Whatever this leaves undone, errors included, a worker does again from the start. */
static bool transfer_at_once(struct file *file, struct io *io)
{
    struct file_range range = range_of(file, io);
    struct iovec data = { io->part.data, range.end - range.at };
    bool reads = io->part.op == IO_READ;
    if (!file->store.regular || (io->uncached && !file->store.in_memory) ||
        data.iov_len > AT_ONCE_MAX_BYTES || !(reads || (io->part.op == IO_WRITE && !io->fua)))
        return false;

    /* tmpfs knows no RWF_NOWAIT, and waits only for the lock that a worker may hold. */
    bool *may_wait = reads ? &file->reads_may_wait : &file->writes_may_wait;
    int flags = file->store.in_memory && (reads || file->in_flight == 0) ? 0 : RWF_NOWAIT;
    if (flags && *may_wait)
        return false;

    ssize_t count = reads ? preadv2(file->store.fd, &data, 1, (off_t)range.at, flags)
                          : pwritev2(file->store.fd, &data, 1, (off_t)range.at, flags);
    if (count < 0 && (errno == EOPNOTSUPP || errno == EINVAL))
        *may_wait = true;
    return count == (ssize_t)data.iov_len;
}

/* A failing disk is not asked twice. What the ring merely could not do, a worker does again. */
static void on_transferred(struct ring_transfer *transfer, int result)
{
    struct file_io *file_io = CONTAINER_OF(transfer, struct file_io, transfer);
    if (result == (int)transfer->len || result == -EIO || result == -ENODATA) {
        file_io->error = result < 0 ? result : 0;
        file_io_done(&file_io->work);
    } else {
        work_submit(file_io->file->workers, &file_io->work);
    }
}

static bool transfer_by_ring(struct file *file, struct file_io *file_io)
{
    const struct io *io = file_io->io;
    size_t alignment = file->store.direct_alignment;
    if (!alignment || (uintptr_t)io->part.data % alignment != 0 ||
        !(io->part.op == IO_READ || (io->part.op == IO_WRITE && !io->fua)))
        return false;
    if (!file->ring_tried)
        file->ring = ring_new(file->loop, file->store.fd);
    file->ring_tried = true;
    struct file_range range = range_of(file, io);
    file_io->transfer = (struct ring_transfer){ .writes = io->part.op == IO_WRITE,
                                                .at = range.at,
                                                .data = io->part.data,
                                                .len = (uint32_t)(range.end - range.at),
                                                .done = on_transferred };
    return file->ring && ring_submit(file->ring, &file_io->transfer);
}

static bool copies_onto_itself(const struct device *device, const struct io *io)
{
    return device_compare(device, io->source.device).answer == DISKS_SAME &&
           ranges_overlap(io->part.lba, io->part.blocks, io->part.source_lba, io->part.blocks);
}

static void file_start(struct device *device, struct io *io)
{
    struct file *file = file_of(device);
    io->driver_data = NULL;
    if (io->part.op == IO_COMMAND) {
        driver_answer_command(io);
        return;
    }
    if (io->part.op == IO_XOR_WRITE || (io->part.op == IO_COPY && copies_onto_itself(device, io))) {
        device_part_done(io, FAULT_UNSUPPORTED, 0);
        return;
    }
    if (transfer_at_once(file, io)) {
        device_part_done(io, FAULT_NONE, 0);
        return;
    }

    struct file_io *file_io = malloc(sizeof(*file_io));
    if (!file_io) {
        device_part_done(io, FAULT_NO_MEMORY, 0);
        return;
    }
    *file_io = (struct file_io){ .work = { .run = file_io_run, .done = file_io_done },
                                 .file = file,
                                 .io = io };
    io->driver_data = file_io;
    file->in_flight++;
    if (!transfer_by_ring(file, file_io))
        work_submit(file->workers, &file_io->work);
}

static void file_cancel(struct device *device, struct io *io)
{
    struct file_io *file_io = io->driver_data;
    if (!file_io)
        return;
    atomic_store(&file_io->stop, true);
    work_cancel(file_of(device)->workers, &file_io->work);
}

static uint64_t file_copy_limit(const struct device *destination, const struct device *source)
{
    const struct store *to = &file_of(destination)->store;
    const struct store *from = &file_of(source)->store;
    if (!to->regular || !from->regular || to->block_len != from->block_len)
        return 0;
    return COPY_MAX_BYTES / to->block_len;
}

static void close_run(struct work *work)
{
    store_close(&CONTAINER_OF(work, struct file, work)->store);
}

static void file_free(struct work *work)
{
    struct file *file = CONTAINER_OF(work, struct file, work);
    workers_free(file->workers);
    free(file);
}

/* The last close of a block device, or of a file on NFS, writes its cache out. */
static void file_destroy(struct device *device)
{
    struct file *file = file_of(device);
    ring_free(file->ring);
    file->work = (struct work){ .run = close_run, .done = file_free };
    work_submit(file->workers, &file->work);
}

static const struct device_ops file_ops = {
    .start = file_start,
    .cancel = file_cancel,
    .copy_limit = file_copy_limit,
    .destroy = file_destroy,
};

static void open_run(struct work *work)
{
    struct file *file = CONTAINER_OF(work, struct file, work);
    file->open_error =
        store_open(&file->store, file->path, &file->options, &file->device.info, &file->errmsg);
}

static void open_done(struct work *work)
{
    struct file *file = CONTAINER_OF(work, struct file, work);
    if (work->skipped)
        file->open_error = errmsg_set(&file->errmsg, -EAGAIN, "no thread to open %s", file->path);

    if (file->open_error < 0) {
        file->opened(file->context, NULL, file->open_error, &file->errmsg);
        file_free(work);
    } else if (device_init(&file->device, file->loop, &file_ops) < 0) {
        errmsg_set(&file->errmsg, -ENOMEM, "out of memory while opening %s", file->path);
        file->opened(file->context, NULL, -ENOMEM, &file->errmsg);
        file_destroy(&file->device);
    } else {
        file->opened(file->context, &file->device, 0, &file->errmsg);
    }
}

int file_open(const struct driver_request *request)
{
    size_t path_size = strlen(request->name) + 1;
    struct file *file = calloc(1, sizeof(*file) + path_size);
    if (!file)
        return -ENOMEM;
    file->workers = workers_new(request->loop, "file", FILE_THREADS);
    if (!file->workers) {
        free(file);
        return -ENOMEM;
    }

    memcpy(file->path, request->name, path_size);
    file->options = request->options;
    file->loop = request->loop;
    file->opened = request->opened;
    file->context = request->context;
    file->work = (struct work){ .run = open_run, .done = open_done };
    work_submit(file->workers, &file->work);
    return 0;
}
