/* Where a snapshot keeps old data: a sparse file, with each byte at the offset that it has on the
 * disk. A disk of more than 8 TiB has several, as file systems limit the size of a file.
 *
 * A store has threads of its own, so one that is stuck holds up nothing else. */
#pragma once

#include "transports/support/text.h"
#include "transports/support/workers.h"

/* No request may cross a multiple of this. */
#define SNAPSHOT_FILE_BYTES (UINT64_C(8) << 40)
#define SNAPSHOT_MAX_FILES 128

struct snapshot_store;

enum snapshot_store_op {
    SNAPSHOT_STORE_CREATE, /* and its folder */
    SNAPSHOT_STORE_OPEN,
    SNAPSHOT_STORE_READ,
    SNAPSHOT_STORE_WRITE,
    SNAPSHOT_STORE_SYNC,
};

/* It and its data are borrowed until @done runs: once, later, also if the store is closed. */
struct snapshot_store_io {
    enum snapshot_store_op op;
    uint64_t at_bytes, len_bytes;
    uint8_t *data;
    void (*done)(struct snapshot_store_io *);

    int error;                    /* 0 or a negative errno */
    struct snapshot_store *store; /* valid during @done */
    struct work work;
};

/* Does no I/O; the first request creates or opens it. *@count is one higher until the store is
 * gone. NULL when out of memory. */
struct snapshot_store *snapshot_store_new(struct loop *loop, const char *folder, const char *name,
                                          uint64_t size_bytes, size_t *count);
void snapshot_store_submit(struct snapshot_store *store, struct snapshot_store_io *io);
/* Takes effect once its requests have ended. Accepts NULL. */
void snapshot_store_close(struct snapshot_store *store, bool removes_files);

/* Removes the files of the stores in @folder whose names are @prefix and then a text that
 * @is_wanted refuses. It blocks. */
void snapshot_store_sweep(const char *folder, const char *prefix,
                          bool (*is_wanted)(void *context, const char *rest), void *context);
