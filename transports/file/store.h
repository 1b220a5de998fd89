/* An open file or block device, and the calls on it that block. They run on worker threads, several
 * at once, and return 0 or a negative errno. -ESTALE means that the file has shrunk. */
#pragma once

#include "transports/file/file.h"
#include "transports/file/image_lock.h"

#include <pthread.h>
#include <stdatomic.h>

struct file_range {
    uint64_t at, end;
};

struct store {
    int fd;
    bool regular;   /* and not a block device */
    bool in_memory; /* on tmpfs, where nothing waits for a disk */
    /* With O_DIRECT, the alignment that buffers need; otherwise 0. A block device goes past the
     * page cache, which knows nothing of what a file system or another machine writes there. */
    size_t direct_alignment;
    int direct_fd; /* a regular file again, with O_DIRECT: 0 until it is needed, -1 if refused */
    bool writes;
    struct image_lock *lock, *backing_lock; /* the second is on the file of a loop device */
    uint64_t size_bytes;
    uint32_t block_len;

    pthread_mutex_t sync_lock;
    atomic_uint_fast64_t syncs_begun;
    int sync_error;

    pthread_mutex_t extent_lock;   /* also guards @direct_fd */
    struct file_range long_extent; /* the last long run of data that was found */
};

/* Fills in @store and @info, or @errmsg. */
int store_open(struct store *store, const char *path, const struct open_options *options,
               struct device_info *info, struct errmsg *errmsg);
void store_close(struct store *store);

/* *@moved counts the bytes from the start that were done, also after a failure. If @uncached, whole
 * pages of a regular file go past the page cache. */
int store_read(struct store *store, struct file_range range, uint8_t *data, bool uncached,
               uint64_t *moved);
int store_write(struct store *store, struct file_range range, const uint8_t *data, bool uncached,
                uint64_t *moved);
/* Once this has failed it always fails: the kernel has dropped the data, and says so only once. */
int store_sync(struct store *store);

/* These give up with -ECANCELED soon after *@stop is set. */
int store_zero(struct store *store, struct file_range range, bool keep_mapped,
               const atomic_bool *stop);
int store_unmap(struct store *store, struct file_range range, const atomic_bool *stop);
/* -EOPNOTSUPP if the copy is better done by reading and writing. */
int store_copy(struct store *store, struct file_range range, struct store *source,
               uint64_t source_at, bool uncached, const atomic_bool *stop);

int store_map(struct store *store, struct file_range range, struct block_run *runs, size_t capacity,
              size_t *count);
