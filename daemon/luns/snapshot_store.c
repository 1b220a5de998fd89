#include "daemon/luns/snapshot_store.h"

#include "transports/support/files.h"

#include <assert.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define THREADS 4
/* The state database may be on the same file system. */
#define RESERVE_BYTES (64 * MIB)

struct snapshot_store {
    struct workers *workers;
    char *folder, name[64];
    uint64_t size_bytes;
    size_t *count, in_flight, file_count;
    bool closed, removes_files;
    struct work closing;
    pthread_mutex_t lock; /* for @write_back_error */
    int write_back_error;
    int fds[];
};

static bool path_of(const struct snapshot_store *store, size_t index, char path[PATH_MAX])
{
    return text_format(path, PATH_MAX, "%s/%s.%zu", store->folder, store->name, index);
}

static int open_files(struct snapshot_store *store, bool creates)
{
    if (creates && mkdir(store->folder, 0700) < 0 && errno != EEXIST)
        return -errno;
    for (size_t i = 0; i < store->file_count; i++) {
        off_t size =
            (off_t)min_u64(store->size_bytes - i * SNAPSHOT_FILE_BYTES, SNAPSHOT_FILE_BYTES);
        char path[PATH_MAX];
        struct stat status;

        if (!path_of(store, i, path))
            return -ENAMETOOLONG;

        int fd =
            open(path, O_RDWR | O_CLOEXEC | O_NOFOLLOW | (creates ? O_CREAT | O_EXCL : 0), 0600);

        store->fds[i] = fd;
        if (fd < 0 || (creates && ftruncate(fd, size) < 0) || fstat(fd, &status) < 0)
            return -errno;
        if (status.st_size != size)
            return -ENODATA;
    }
    return 0;
}

static int sync_files(const struct snapshot_store *store)
{
    char path[PATH_MAX];

    for (size_t i = 0; i < store->file_count; i++) {
        if (fsync(store->fds[i]) < 0)
            return -errno;
    }
    return path_of(store, 0, path) ? sync_folder_of(path) : -ENAMETOOLONG;
}

static bool leaves_reserve(int fd, uint64_t len_bytes)
{
    struct statvfs space;

    if (fstatvfs(fd, &space) < 0 || space.f_blocks == 0)
        return true;
    return space.f_bavail * space.f_frsize >=
           len_bytes + min_u64(RESERVE_BYTES, space.f_blocks * space.f_frsize / 20);
}

/* A page that the kernel has failed to write back may be dropped, and then reads as zeros. The
 * failure is reported once for the whole file, to whichever thread asks first. */
static int check_write_back(struct snapshot_store *store, int fd, uint64_t at, uint64_t len_bytes)
{
    pthread_mutex_lock(&store->lock);
    if (sync_file_range(fd, (off_t)at, (off_t)len_bytes, SYNC_FILE_RANGE_WAIT_BEFORE) < 0)
        store->write_back_error = -errno;

    int error = store->write_back_error;

    pthread_mutex_unlock(&store->lock);
    return error;
}

static int transfer(const struct snapshot_store_io *io)
{
    struct snapshot_store *store = io->store;
    int fd = store->fds[io->at_bytes / SNAPSHOT_FILE_BYTES];
    uint64_t at = io->at_bytes % SNAPSHOT_FILE_BYTES;
    bool writes = io->op == SNAPSHOT_STORE_WRITE;

    if (writes && !leaves_reserve(fd, io->len_bytes))
        return -ENOSPC;
    for (uint64_t done = 0; done < io->len_bytes;) {
        size_t left = io->len_bytes - done;
        ssize_t moved = writes ? pwrite(fd, io->data + done, left, (off_t)(at + done))
                               : pread(fd, io->data + done, left, (off_t)(at + done));

        if (moved == 0 || (moved < 0 && errno != EINTR))
            return moved < 0 ? -errno : -ENODATA;
        done += moved > 0 ? (uint64_t)moved : 0;
    }
    return writes ? 0 : check_write_back(store, fd, at, io->len_bytes);
}

static void run(struct work *work)
{
    struct snapshot_store_io *io = CONTAINER_OF(work, struct snapshot_store_io, work);

    if (io->op == SNAPSHOT_STORE_CREATE || io->op == SNAPSHOT_STORE_OPEN)
        io->error = open_files(io->store, io->op == SNAPSHOT_STORE_CREATE);
    else
        io->error = io->op == SNAPSHOT_STORE_SYNC ? sync_files(io->store) : transfer(io);
}

static void close_files(struct work *work)
{
    const struct snapshot_store *store = CONTAINER_OF(work, struct snapshot_store, closing);
    char path[PATH_MAX];

    for (size_t i = 0; i < store->file_count; i++) {
        if (store->removes_files && path_of(store, i, path))
            unlink(path);
        if (store->fds[i] >= 0)
            close(store->fds[i]);
    }
}

static void files_closed(struct work *work)
{
    struct snapshot_store *store = CONTAINER_OF(work, struct snapshot_store, closing);

    if (work->skipped)
        close_files(work);
    --*store->count;
    workers_free(store->workers);
    pthread_mutex_destroy(&store->lock);
    free(store->folder);
    free(store);
}

static void close_if_idle(struct snapshot_store *store)
{
    if (!store->closed || store->in_flight > 0)
        return;
    store->closing = (struct work){ .run = close_files, .done = files_closed };
    work_submit(store->workers, &store->closing);
}

static void ran(struct work *work)
{
    struct snapshot_store_io *io = CONTAINER_OF(work, struct snapshot_store_io, work);
    struct snapshot_store *store = io->store;

    if (work->skipped)
        io->error = -EAGAIN;
    io->done(io);
    store->in_flight--;
    close_if_idle(store);
}

void snapshot_store_submit(struct snapshot_store *store, struct snapshot_store_io *io)
{
    assert(!store->closed && range_fits(io->at_bytes, io->len_bytes, store->size_bytes));
    assert(io->at_bytes % SNAPSHOT_FILE_BYTES + io->len_bytes <= SNAPSHOT_FILE_BYTES);
    io->store = store;
    io->work = (struct work){ .run = run, .done = ran };
    store->in_flight++;
    work_submit(store->workers, &io->work);
}

struct snapshot_store *snapshot_store_new(struct loop *loop, const char *folder, const char *name,
                                          uint64_t size_bytes, size_t *count)
{
    size_t file_count = round_up(size_bytes, SNAPSHOT_FILE_BYTES) / SNAPSHOT_FILE_BYTES;
    struct snapshot_store *store = calloc(1, sizeof(*store) + file_count * sizeof(int));

    if (!store)
        return NULL;
    store->folder = strdup(folder);
    store->workers = store->folder ? workers_new(loop, "snapshot", THREADS) : NULL;
    if (!store->workers) {
        free(store->folder);
        free(store);
        return NULL;
    }
    text_copy(store->name, sizeof(store->name), name);
    pthread_mutex_init(&store->lock, NULL);
    store->size_bytes = size_bytes;
    store->count = count;
    while (store->file_count < file_count)
        store->fds[store->file_count++] = -1;
    ++*count;
    return store;
}

void snapshot_store_close(struct snapshot_store *store, bool removes_files)
{
    if (!store)
        return;
    store->closed = true;
    store->removes_files = removes_files;
    close_if_idle(store);
}

void snapshot_store_sweep(const char *folder, const char *prefix,
                          bool (*is_wanted)(void *context, const char *rest), void *context)
{
    DIR *listing = opendir(folder);

    if (!listing)
        return;
    for (struct dirent *entry; (entry = readdir(listing));) {
        if (strncmp(entry->d_name, prefix, strlen(prefix)) != 0)
            continue;

        char rest[NAME_MAX + 1];

        text_copy(rest, sizeof(rest), entry->d_name + strlen(prefix));
        rest[strcspn(rest, ".")] = '\0';
        if (!is_wanted(context, rest))
            unlinkat(dirfd(listing), entry->d_name, 0);
    }
    closedir(listing);
}
