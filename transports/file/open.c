/* Opens, and perhaps creates, what a file_spec names, and describes it as a disk. */
#include "transports/file/store.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#define DEFAULT_BLOCK_LEN 512
#define MAX_TRANSFER_BYTES (16 * MIB)
#define MAX_ZERO_BYTES GIB
#define CLAIM_ATTEMPTS 10
#define CLAIM_PAUSE_US 20000

static int system_errmsg(struct errmsg *errmsg, const char *action, const char *path)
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
        return errmsg_set(errmsg, -EINVAL, "%s is empty", path);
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

static int check_spec(const struct file_spec *spec, struct errmsg *errmsg)
{
    uint32_t len = spec->block_len ? spec->block_len : DEFAULT_BLOCK_LEN;
    if (len > DEVICE_MAX_BLOCK_LEN || (len & (len - 1)) != 0)
        return errmsg_set(errmsg, -EINVAL, "%s cannot have blocks of %" PRIu32 " bytes", spec->path,
                          len);
    return spec->size_bytes ? check_size(spec->size_bytes, len, spec->path, errmsg) : 0;
}

/* A claim of our own may still be on its way out, as devices are closed in the background. */
static int open_patiently(const char *path, int flags)
{
    for (int attempt = 1;; attempt++) {
        int fd = open(path, flags, 0600);
        if (fd >= 0 || errno != EBUSY || attempt == CLAIM_ATTEMPTS)
            return fd;
        usleep(CLAIM_PAUSE_US);
    }
}

static int open_path(const struct file_spec *spec, struct errmsg *errmsg)
{
    int flags = O_CLOEXEC | O_NOCTTY | (spec->read_only ? O_RDONLY : O_RDWR);
    struct stat status;

    /* Look first: merely opening a FIFO or a tape drive has effects. */
    if (stat(spec->path, &status) == 0) {
        if (check_kind(&status, spec->path, errmsg) < 0)
            return -EINVAL;
        if (S_ISBLK(status.st_mode) && spec->exclusive)
            flags |= O_EXCL;
    } else if (spec->size_bytes > 0 && !spec->read_only) {
        if (spec->must_exist && errno == ENOENT)
            return errmsg_set(errmsg, -ENOENT,
                              "%s has gone; put it back, or make an empty file there to begin anew",
                              spec->path);
        flags |= O_CREAT;
    }

    int fd = open_patiently(spec->path, flags);
    if (fd >= 0)
        return fd;
    if (errno == EBUSY)
        return errmsg_set(errmsg, -EBUSY, "%s is mounted or otherwise in use", spec->path);
    return system_errmsg(errmsg, flags & O_CREAT ? "create" : "open", spec->path);
}

/* Without this a crash could take a new file away, with all that was flushed to it. */
static void sync_folder(const char *path)
{
    char copy[PATH_MAX];
    if (!text_copy(copy, sizeof(copy), path))
        return;
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return;
    fsync(fd);
    close(fd);
}

static uint8_t exponent_of(uint64_t physical_len, uint32_t block_len)
{
    uint8_t exponent = 0;
    while (exponent < 15 && (uint64_t)block_len << (exponent + 1) <= physical_len)
        exponent++;
    return exponent;
}

static int describe_regular(struct store *store, const struct file_spec *spec,
                            const struct stat *status, struct device_info *info,
                            struct errmsg *errmsg)
{
    store->regular = true;
    store->block_len = spec->block_len ? spec->block_len : DEFAULT_BLOCK_LEN;
    store->size_bytes = (uint64_t)status->st_size;
    if (spec->size_bytes > store->size_bytes && !spec->read_only) {
        if (ftruncate(store->fd, (off_t)spec->size_bytes) < 0)
            return system_errmsg(errmsg, "extend", spec->path);
        if (store->size_bytes == 0)
            sync_folder(spec->path);
        store->size_bytes = spec->size_bytes;
    }

    struct statfs system;
    store->in_memory = fstatfs(store->fd, &system) == 0 && system.f_type == TMPFS_MAGIC;

    text_format(info->identity.key, sizeof(info->identity.key), "file:%ju:%ju",
                (uintmax_t)status->st_dev, (uintmax_t)status->st_ino);
    info->thin = true;
    info->holes_read_zero = true;
    info->physical_exponent =
        exponent_of(min_u64((uint64_t)status->st_blksize, 4 * KIB), store->block_len);
    info->unmap_granularity_blocks = 1U << info->physical_exponent;
    return 0;
}

/* 0 if the device cannot discard. A partition's queue is that of its parent. */
static uint64_t discard_granularity(dev_t device)
{
    static const char *const queues[] = { "queue", "../queue" };
    for (size_t i = 0; i < COUNT_OF(queues); i++) {
        char path[96];
        text_format(path, sizeof(path), "/sys/dev/block/%u:%u/%s/discard_granularity",
                    major(device), minor(device), queues[i]);
        FILE *file = fopen(path, "re");
        if (!file)
            continue;
        char line[32] = "";
        uint64_t bytes = 0;
        if (fgets(line, sizeof(line), file))
            line[strcspn(line, "\n")] = '\0';
        fclose(file);
        return text_parse_number(line, UINT32_MAX, &bytes) == 0 ? bytes : 0;
    }
    return 0;
}

static int describe_block(struct store *store, const struct file_spec *spec,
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
        return system_errmsg(errmsg, "measure", spec->path);
    store->block_len = spec->block_len ? spec->block_len : (uint32_t)logical_len;

    uint64_t granularity = discard_granularity(status->st_rdev);
    text_format(info->identity.key, sizeof(info->identity.key), "block:%ju",
                (uintmax_t)status->st_rdev);
    info->read_only |= read_only != 0;
    info->thin = granularity > 0;
    info->physical_exponent = exponent_of(physical_len, store->block_len);
    info->unmap_granularity_blocks = (uint32_t)max_u64(granularity / store->block_len, 1);
    return 0;
}

static int describe(struct store *store, const struct file_spec *spec, struct device_info *info,
                    struct errmsg *errmsg)
{
    struct stat status;
    if (fstat(store->fd, &status) < 0)
        return system_errmsg(errmsg, "examine", spec->path);

    *info = (struct device_info){ .type = TYPE_BLOCK, .read_only = spec->read_only };
    int error = check_kind(&status, spec->path, errmsg);
    if (error == 0)
        error = S_ISREG(status.st_mode) ? describe_regular(store, spec, &status, info, errmsg)
                                        : describe_block(store, spec, &status, info, errmsg);
    if (error == 0)
        error = check_size(store->size_bytes, store->block_len, spec->path, errmsg);
    if (error < 0)
        return error;

    text_copy(info->name, sizeof(info->name), spec->path);
    info->block_len = store->block_len;
    info->blocks = store->size_bytes / store->block_len;
    info->max_transfer_blocks = (uint32_t)(MAX_TRANSFER_BYTES / store->block_len);
    info->max_zero_blocks = (uint32_t)(MAX_ZERO_BYTES / store->block_len);
    info->max_unmap_blocks = info->thin ? info->max_zero_blocks : 0;
    return 0;
}

int store_open(struct store *store, const struct file_spec *spec, struct device_info *info,
               struct errmsg *errmsg)
{
    int error = check_spec(spec, errmsg);
    if (error < 0)
        return error;
    store->fd = open_path(spec, errmsg);
    if (store->fd < 0)
        return store->fd;
    error = describe(store, spec, info, errmsg);
    if (error < 0) {
        close(store->fd);
        return error;
    }
    pthread_mutex_init(&store->sync_lock, NULL);
    pthread_mutex_init(&store->extent_lock, NULL);
    return 0;
}

void store_close(struct store *store)
{
    close(store->fd);
    pthread_mutex_destroy(&store->sync_lock);
    pthread_mutex_destroy(&store->extent_lock);
}
