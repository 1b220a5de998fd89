#include "transports/file/store.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define LONG_EXTENT_BYTES (64 * MIB)
#define COPY_STEP_BYTES (4 * MIB)
#define PAGE_BYTES (4 * KIB)
/* The cache keeps a folio of which only a part is dropped. */
#define FOLIO_MAX_BYTES (2 * MIB)

/* Never written, so it costs no memory. */
static _Alignas(4096) uint8_t zeros[MIB];

static uint64_t length_of(struct file_range range)
{
    return range.end - range.at;
}

/* With @writes, @data is only read. */
static int transfer(int fd, struct file_range range, uint8_t *data, bool writes, uint64_t *moved)
{
    for (*moved = 0; *moved < length_of(range);) {
        size_t len = length_of(range) - *moved;
        off_t at = (off_t)(range.at + *moved);
        ssize_t count =
            writes ? pwrite(fd, data + *moved, len, at) : pread(fd, data + *moved, len, at);
        if (count > 0)
            *moved += (uint64_t)count;
        else if (count == 0)
            return writes ? -EIO : -ESTALE;
        else if (errno != EINTR)
            return -errno;
    }
    return 0;
}

static bool has_cache(const struct store *store)
{
    return store->regular && !store->in_memory;
}

static int direct_fd_of(struct store *store)
{
    pthread_mutex_lock(&store->extent_lock);
    if (store->direct_fd == 0) {
        char path[32];
        text_format(path, sizeof(path), "/proc/self/fd/%d", store->fd);
        store->direct_fd =
            open(path, (fcntl(store->fd, F_GETFL) & O_ACCMODE) | O_DIRECT | O_CLOEXEC);
    }
    int fd = store->direct_fd;
    pthread_mutex_unlock(&store->extent_lock);
    return fd;
}

static int transfer_aligned(struct store *store, struct file_range range, uint8_t *data,
                            bool writes, bool uncached, uint64_t *moved)
{
    /* Whole pages only, so that none is shared with a request that uses the cache. */
    if (uncached && has_cache(store) &&
        (range.at | range.end | (uintptr_t)data) % PAGE_BYTES == 0) {
        int fd = direct_fd_of(store);
        int error = fd > 0 ? transfer(fd, range, data, writes, moved) : -EINVAL;
        if (error != -EINVAL)
            return error;
    }
    if (!store->direct_alignment || (uintptr_t)data % store->direct_alignment == 0)
        return transfer(store->fd, range, data, writes, moved);
    uint8_t *bounce = aligned_alloc(4 * KIB, round_up(length_of(range), 4 * KIB));
    *moved = 0;
    if (!bounce)
        return -ENOMEM;
    if (writes)
        memcpy(bounce, data, length_of(range));
    int error = transfer(store->fd, range, bounce, writes, moved);
    if (!writes)
        memcpy(data, bounce, *moved);
    free(bounce);
    return error;
}

int store_read(struct store *store, struct file_range range, uint8_t *data, bool uncached,
               uint64_t *moved)
{
    /* Blocks that are smaller than the device's own need the page cache. Empty it first. */
    if (!store->regular && !store->direct_alignment) {
        uint64_t at = round_down(range.at, DEVICE_MAX_BLOCK_LEN);
        posix_fadvise(store->fd, (off_t)at, (off_t)(round_up(range.end, DEVICE_MAX_BLOCK_LEN) - at),
                      POSIX_FADV_DONTNEED);
    }
    return transfer_aligned(store, range, data, false, uncached, moved);
}

int store_write(struct store *store, struct file_range range, const uint8_t *data, bool uncached,
                uint64_t *moved)
{
    return transfer_aligned(store, range, (uint8_t *)data, true, uncached, moved);
}

/* One at a time, since of two calls at once only one would hear of an error. A call that began
 * while we waited for our turn has covered our writes too. */
int store_sync(struct store *store)
{
    uint_fast64_t begun = atomic_load(&store->syncs_begun);
    pthread_mutex_lock(&store->sync_lock);
    if (store->sync_error == 0 && atomic_load(&store->syncs_begun) == begun) {
        atomic_fetch_add(&store->syncs_begun, 1);
        if (fdatasync(store->fd) < 0)
            store->sync_error = -errno;
    }
    int error = store->sync_error;
    pthread_mutex_unlock(&store->sync_lock);
    return error;
}

static struct file_range recall_extent(struct store *store)
{
    pthread_mutex_lock(&store->extent_lock);
    struct file_range known = store->long_extent;
    pthread_mutex_unlock(&store->extent_lock);
    return known;
}

static void remember_extent(struct store *store, struct file_range data)
{
    pthread_mutex_lock(&store->extent_lock);
    store->long_extent = data;
    pthread_mutex_unlock(&store->extent_lock);
}

/* What was cut off a file must not pass for a hole. */
static int check_not_shrunk(const struct store *store)
{
    struct stat status;
    if (fstat(store->fd, &status) < 0)
        return -errno;
    return (uint64_t)status.st_size < store->size_bytes ? -ESTALE : 0;
}

/* Finds the first whole blocks in @range that may hold data; none is an empty run at its end.
 * SEEK_HOLE takes time in proportion to the run that it crosses, so a long one is remembered. That
 * can only err toward calling a hole data, which is safe. */
static int find_data(struct store *store, struct file_range range, struct file_range *data)
{
    struct file_range known = recall_extent(store);
    if (known.at <= range.at && range.at < known.end) {
        *data = (struct file_range){ range.at, min_u64(known.end, range.end) };
        return 0;
    }

    *data = range;
    if (!store->regular)
        return 0;
    off_t start = lseek(store->fd, (off_t)range.at, SEEK_DATA);
    if (start < 0 && errno != ENXIO)
        return 0;
    if (start < 0 || (uint64_t)start >= range.end) {
        data->at = range.end;
        return check_not_shrunk(store);
    }

    off_t end = lseek(store->fd, start, SEEK_HOLE);
    struct file_range found = {
        .at = round_down((uint64_t)start, store->block_len),
        .end = end > start ? round_up((uint64_t)end, store->block_len) : range.end,
    };
    if (length_of(found) >= LONG_EXTENT_BYTES)
        remember_extent(store, found);
    *data = (struct file_range){ found.at, min_u64(found.end, range.end) };
    return 0;
}

int store_map(struct store *store, struct file_range range, struct block_run *runs, size_t capacity,
              size_t *count)
{
    *count = 0;
    while (range.at < range.end && *count < capacity) {
        struct file_range data;
        int error = find_data(store, range, &data);
        if (error < 0)
            return error;
        uint64_t hole_blocks = (data.at - range.at) / store->block_len;
        uint64_t data_blocks = length_of(data) / store->block_len;
        if (hole_blocks > 0)
            runs[(*count)++] = (struct block_run){ .blocks = hole_blocks };
        if (data_blocks > 0 && *count > 0 && runs[*count - 1].mapped)
            runs[*count - 1].blocks += data_blocks;
        else if (data_blocks > 0 && *count < capacity)
            runs[(*count)++] = (struct block_run){ .blocks = data_blocks, .mapped = true };
        range.at = data.end;
    }
    return 0;
}

static int write_zeros(struct store *store, struct file_range range, const atomic_bool *stop)
{
    while (range.at < range.end) {
        if (atomic_load(stop))
            return -ECANCELED;
        struct file_range step = { range.at, min_u64(range.at + sizeof(zeros), range.end) };
        uint64_t moved;
        int error = store_write(store, step, zeros, false, &moved);
        if (error < 0)
            return error;
        range.at = step.end;
    }
    return 0;
}

static int write_zeros_over_data(struct store *store, struct file_range range,
                                 const atomic_bool *stop)
{
    while (range.at < range.end) {
        struct file_range data;
        int error = find_data(store, range, &data);
        if (error == 0)
            error = write_zeros(store, data, stop);
        if (error < 0)
            return error;
        range.at = data.end;
    }
    return 0;
}

static int allocate(struct store *store, int mode, struct file_range range)
{
    while (fallocate(store->fd, mode | FALLOC_FL_KEEP_SIZE, (off_t)range.at,
                     (off_t)length_of(range)) < 0) {
        /* EINVAL: the range does not suit a block device's own, larger blocks. */
        if (errno != EINTR)
            return errno == EINVAL || errno == ENOSYS ? -EOPNOTSUPP : -errno;
    }
    return 0;
}

int store_zero(struct store *store, struct file_range range, bool keep_mapped,
               const atomic_bool *stop)
{
    /* Not FALLOC_FL_ZERO_RANGE, as SEEK_HOLE takes its extents for holes. */
    if (keep_mapped && store->regular)
        return write_zeros(store, range, stop);

    int error = keep_mapped ? -EOPNOTSUPP : allocate(store, FALLOC_FL_PUNCH_HOLE, range);
    struct file_range known = recall_extent(store);
    if (ranges_overlap(known.at, length_of(known), range.at, length_of(range)))
        remember_extent(store, (struct file_range){ 0 });
    if (error == -EOPNOTSUPP && !store->regular)
        error = allocate(store, FALLOC_FL_ZERO_RANGE, range);
    return error == -EOPNOTSUPP ? write_zeros_over_data(store, range, stop) : error;
}

int store_unmap(struct store *store, struct file_range range, const atomic_bool *stop)
{
    if (store->regular)
        return store_zero(store, range, false, stop);
    uint64_t span[2] = { range.at, length_of(range) };
    if (ioctl(store->fd, BLKDISCARD, span) == 0)
        return 0;
    /* It is advice, which a device may ignore. */
    return errno == EOPNOTSUPP || errno == EINVAL || errno == EBUSY ? 0 : -errno;
}

static int copy_data(struct store *store, uint64_t at, struct store *source, struct file_range data,
                     bool uncached, const atomic_bool *stop)
{
    off64_t from = (off64_t)data.at;
    off64_t to = (off64_t)at;
    while ((uint64_t)from < data.end) {
        if (atomic_load(stop))
            return -ECANCELED;
        size_t len = min_u64(data.end - (uint64_t)from, COPY_STEP_BYTES);
        ssize_t count = copy_file_range(source->fd, &from, store->fd, &to, len, 0);
        if (count < 0 && (errno == ENOSPC || errno == EDQUOT))
            return -errno;
        /* The call does not say which file failed. Reading and writing will. */
        if (count == 0 || (count < 0 && errno != EINTR))
            return -EOPNOTSUPP;
        if (uncached && count > 0 && has_cache(store))
            sync_file_range(store->fd, to - count, count, SYNC_FILE_RANGE_WRITE);
    }
    return 0;
}

static void drop_cache(const struct store *store, struct file_range range)
{
    range.at = round_down(range.at, FOLIO_MAX_BYTES);
    if (has_cache(store))
        posix_fadvise(store->fd, (off_t)range.at, (off_t)length_of(range), POSIX_FADV_DONTNEED);
}

/* Only clean pages can be dropped. This wait takes the news of a failed write-back, also of another
 * request's, which no flush would hear of again. */
static int write_back(struct store *store, struct file_range range)
{
    pthread_mutex_lock(&store->sync_lock);
    if (store->sync_error == 0 && has_cache(store) &&
        sync_file_range(store->fd, (off_t)range.at, (off_t)length_of(range),
                        SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER) < 0 &&
        errno != ENOSYS)
        store->sync_error = -errno;
    int error = store->sync_error;
    pthread_mutex_unlock(&store->sync_lock);
    return error;
}

int store_copy(struct store *store, struct file_range range, struct store *source,
               uint64_t source_at, bool uncached, const atomic_bool *stop)
{
    struct file_range rest = { source_at, source_at + length_of(range) };
    while (rest.at < rest.end) {
        struct file_range data;
        if (find_data(source, rest, &data) < 0)
            return -EOPNOTSUPP;
        struct file_range hole = { range.at + (rest.at - source_at),
                                   range.at + (data.at - source_at) };
        int error = length_of(hole) > 0 ? store_zero(store, hole, false, stop) : 0;
        if (error == 0)
            error = copy_data(store, hole.end, source, data, uncached, stop);
        if (error < 0)
            return error;
        rest.at = data.end;
    }
    if (!uncached)
        return 0;
    int error = write_back(store, range);
    drop_cache(store, range);
    drop_cache(source, (struct file_range){ source_at, rest.end });
    return error;
}
