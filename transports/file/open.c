/* Opens, and perhaps creates, a file or block device, and describes it as a disk. */
#include "transports/file/file_identity.h"
#include "transports/file/store.h"
#include "transports/support/files.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#define DEFAULT_BLOCK_LEN 512
#define MAX_TRANSFER_BYTES (16 * MIB)
#define MAX_ZERO_BYTES GIB
#define BUSY_ATTEMPTS 10
#define BUSY_PAUSE_US 20000

static int system_error(struct errmsg *errmsg, const char *action, const char *path)
{
    int error = errno;
    char words[128];
    return errmsg_set(errmsg, -error, "cannot %s %s: %s", action, path,
                      strerror_r(error, words, sizeof(words)));
}

static int check_kind(const struct stat *status, const char *path, struct errmsg *errmsg)
{
    if (S_ISREG(status->st_mode) || S_ISBLK(status->st_mode))
        return 0;
    return errmsg_set(errmsg, -EINVAL, "%s is neither a regular file nor a block device", path);
}

static int check_size(uint64_t size, uint32_t block_len, const char *path, struct errmsg *errmsg)
{
    if (size == 0)
        return errmsg_set(errmsg, -ENODATA, "%s is empty", path);
    if (size > DEVICE_MAX_BYTES)
        return errmsg_set(errmsg, -EFBIG, "%s is too large", path);
    /* Leaving the tail out would make a copy of the whole file silently short. */
    if (size % block_len != 0)
        return errmsg_set(errmsg, -EINVAL,
                          "the size of %s, %" PRIu64 " bytes, is not a multiple of the block "
                          "size, %" PRIu32,
                          path, size, block_len);
    return 0;
}

static int check_options(const char *path, const struct open_options *options,
                         struct errmsg *errmsg)
{
    uint32_t len = options->block_len ? options->block_len : DEFAULT_BLOCK_LEN;
    if (len > DEVICE_MAX_BLOCK_LEN || (len & (len - 1)) != 0)
        return errmsg_set(errmsg, -EINVAL, "%s cannot have blocks of %" PRIu32 " bytes", path, len);
    if (options->size_bytes == 0)
        return 0;
    return check_size(options->size_bytes, options->alignment ? 1 : len, path, errmsg);
}

/* We may still have it open ourselves, as devices are closed in the background. */
static int open_patiently(const char *path, int flags)
{
    for (int attempt = 1;; attempt++) {
        int fd = open(path, flags, 0600);
        if (fd >= 0 || errno != EBUSY || attempt == BUSY_ATTEMPTS)
            return fd;
        usleep(BUSY_PAUSE_US);
    }
}

static bool may_create(const char *path)
{
    char folder[PATH_MAX];
    return text_copy(folder, sizeof(folder), path) && access(dirname(folder), W_OK | X_OK) == 0;
}

static int open_path(const char *path, const struct open_options *options, struct errmsg *errmsg)
{
    int flags = O_CLOEXEC | O_NOCTTY | (options->read_only ? O_RDONLY : O_RDWR);
    struct stat status;

    if (options->seen_as[0] && !file_fits_description(path, options->seen_as))
        return errmsg_set(errmsg, -EXDEV,
                          "the daemon does not see what you see at %s, as it runs in a sandbox; "
                          "use a folder that it is allowed, or --standalone",
                          path);

    /* Look first: merely opening a FIFO or a tape drive has effects. */
    if (stat(path, &status) == 0) {
        if (check_kind(&status, path, errmsg) < 0)
            return -EINVAL;
        if (S_ISBLK(status.st_mode) && options->exclusive && !options->read_only)
            flags |= O_EXCL;
    } else if (options->size_bytes > 0 && !options->read_only) {
        if (options->must_exist && errno == ENOENT)
            return errmsg_set(errmsg, -ENOENT,
                              "%s has gone; put it back, or make an empty file there to begin anew",
                              path);
        flags |= O_CREAT;
    } else if (options->must_be_creatable && errno == ENOENT && !may_create(path)) {
        system_error(errmsg, "create", path);
        return -EACCES;
    }

    int fd = open_patiently(path, flags);
    if (fd >= 0)
        return fd;
    if (errno == EBUSY)
        return errmsg_set(errmsg, -EBUSY, "%s is mounted or otherwise in use", path);
    return system_error(errmsg, flags & O_CREAT ? "create" : "open", path);
}

static uint8_t exponent_of(uint64_t physical_len, uint32_t block_len)
{
    uint8_t exponent = 0;
    while (exponent < 15 && (uint64_t)block_len << (exponent + 1) <= physical_len)
        exponent++;
    return exponent;
}

static int describe_regular(struct store *store, const char *path,
                            const struct open_options *options, const struct stat *status,
                            struct device_info *info, struct errmsg *errmsg)
{
    store->regular = true;
    store->block_len = options->block_len ? options->block_len : DEFAULT_BLOCK_LEN;
    store->size_bytes = (uint64_t)status->st_size;
    if (options->alignment && (options->alignment | store->size_bytes) % DEFAULT_BLOCK_LEN != 0)
        store->block_len = 1;
    if (options->size_bytes > store->size_bytes && !options->read_only) {
        if (ftruncate(store->fd, (off_t)options->size_bytes) < 0)
            return system_error(errmsg, "extend", path);
        /* Or a crash could take a new file away, with all that was flushed to it. */
        if (store->size_bytes == 0)
            sync_folder_of(path);
        store->size_bytes = options->size_bytes;
    }

    struct statfs system;
    store->in_memory = fstatfs(store->fd, &system) == 0 && system.f_type == TMPFS_MAGIC;

    info->is_file = true;
    info->thin = true;
    info->holes_read_zero = true;
    info->physical_exponent =
        exponent_of(min_u64((uint64_t)status->st_blksize, 4 * KIB), store->block_len);
    info->unmap_granularity_blocks = 1U << info->physical_exponent;
    return 0;
}

static int describe_block(struct store *store, const char *path, const struct open_options *options,
                          const struct stat *status, struct device_info *info,
                          struct errmsg *errmsg)
{
    int logical_len = 0;
    int read_only = 0;
    unsigned physical_len = 0;
    if (ioctl(store->fd, BLKGETSIZE64, &store->size_bytes) < 0 ||
        ioctl(store->fd, BLKSSZGET, &logical_len) < 0 ||
        ioctl(store->fd, BLKPBSZGET, &physical_len) < 0 ||
        ioctl(store->fd, BLKROGET, &read_only) < 0)
        return system_error(errmsg, "measure", path);
    store->block_len = options->block_len ? options->block_len : (uint32_t)logical_len;

    uint64_t granularity = block_queue_number(status->st_rdev, "discard_granularity");
    if (store->block_len % (uint32_t)logical_len == 0 &&
        fcntl(store->fd, F_SETFL, fcntl(store->fd, F_GETFL) | O_DIRECT) == 0)
        store->direct_alignment = min_u64((uint64_t)logical_len, 4 * KIB);
    info->read_only |= read_only != 0;
    /* Some kernels state a granularity for every device. */
    info->thin = block_queue_number(status->st_rdev, "discard_max_bytes") > 0;
    info->physical_exponent = exponent_of(physical_len, store->block_len);
    info->unmap_granularity_blocks = (uint32_t)max_u64(granularity / store->block_len, 1);
    return 0;
}

static int take_lock(int fd, bool writes, const char *name, struct image_lock **out,
                     struct device_info *info, struct errmsg *errmsg)
{
    int error = image_lock_take(fd, writes, out);
    if (error == -EBUSY && !writes)
        text_copy(info->other_writer, sizeof(info->other_writer), "locked by another program");
    else if (error == -EBUSY)
        return errmsg_set(errmsg, error,
                          "%s is locked: another job or program is writing or using it, such as "
                          "QEMU or an xcopyd that exports it",
                          name);
    else if (error < 0)
        return errmsg_set(errmsg, error, "out of memory");
    return 0;
}

static int lock_image(struct store *store, const char *path, const struct open_options *options,
                      struct device_info *info, struct errmsg *errmsg)
{
    char loop_device[32];
    store->writes = !options->read_only;
    int error = take_lock(store->fd, store->writes, path, &store->lock, info, errmsg);
    if (error == 0 && file_find_loop_device(info->identity.key, loop_device, sizeof(loop_device)))
        text_format(info->other_writer, sizeof(info->other_writer), "attached to %s", loop_device);
    return error;
}

/* A device over a part of the file only looks at the locks, as others may use the other parts. A
 * file that this process may not open is passed over. */
static int lock_backing_file(struct store *store, const char *path, dev_t device,
                             struct device_info *info, struct errmsg *errmsg)
{
    char backing[PATH_MAX];
    struct errmsg name;
    int fd = file_behind_loop_device(device, backing) ? open(backing, O_RDONLY | O_CLOEXEC) : -1;
    if (fd < 0)
        return 0;
    errmsg_set(&name, 0, "%s, the file behind %s,", backing, path);
    int error = take_lock(fd, store->writes, name.text, &store->backing_lock, info, errmsg);
    close(fd);
    if (store->size_bytes + store->block_len <= info->identity.base.size_bytes) {
        image_lock_release(store->backing_lock, store->writes);
        store->backing_lock = NULL;
    }
    return error;
}

static void release_locks(struct store *store)
{
    image_lock_release(store->backing_lock, store->writes);
    image_lock_release(store->lock, store->writes);
}

static int describe(struct store *store, const char *path, const struct open_options *options,
                    struct device_info *info, struct errmsg *errmsg)
{
    struct stat status;
    if (fstat(store->fd, &status) < 0)
        return system_error(errmsg, "examine", path);

    *info = (struct device_info){ .type = TYPE_BLOCK, .read_only = options->read_only };
    int error = check_kind(&status, path, errmsg);
    if (error == 0 && !file_identify_open(store->fd, &info->identity))
        error = system_error(errmsg, "examine", path);
    if (error == 0 && options->exclusive)
        error = lock_image(store, path, options, info, errmsg);
    if (error == 0)
        error = S_ISREG(status.st_mode)
                    ? describe_regular(store, path, options, &status, info, errmsg)
                    : describe_block(store, path, options, &status, info, errmsg);
    if (error == 0 && options->exclusive && S_ISBLK(status.st_mode))
        error = lock_backing_file(store, path, status.st_rdev, info, errmsg);
    if (error == 0)
        error = check_size(store->size_bytes, store->block_len, path, errmsg);
    if (error < 0)
        return error;

    text_copy(info->name, sizeof(info->name), path);
    info->block_len = store->block_len;
    info->blocks = store->size_bytes / store->block_len;
    info->max_transfer_blocks = (uint32_t)(MAX_TRANSFER_BYTES / store->block_len);
    info->max_zero_blocks = (uint32_t)(MAX_ZERO_BYTES / store->block_len);
    info->max_unmap_blocks = info->thin ? info->max_zero_blocks : 0;
    return 0;
}

int store_open(struct store *store, const char *path, const struct open_options *options,
               struct device_info *info, struct errmsg *errmsg)
{
    int error = check_options(path, options, errmsg);
    if (error < 0)
        return error;
    store->fd = open_path(path, options, errmsg);
    if (store->fd < 0)
        return store->fd;
    error = describe(store, path, options, info, errmsg);
    if (error < 0) {
        release_locks(store);
        close(store->fd);
        return error;
    }
    pthread_mutex_init(&store->sync_lock, NULL);
    pthread_mutex_init(&store->extent_lock, NULL);
    return 0;
}

void store_close(struct store *store)
{
    if (store->direct_fd > 0)
        close(store->direct_fd);
    close(store->fd);
    release_locks(store);
    pthread_mutex_destroy(&store->sync_lock);
    pthread_mutex_destroy(&store->extent_lock);
}
