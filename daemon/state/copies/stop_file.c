/* Each stop is four big-endian 64-bit numbers, so none lies across two sectors. Zeros follow. */
#include "daemon/state/copies/stop_file.h"

#include "transports/scsi/bytes.h"
#include "transports/support/workers.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#define STOP_BYTES 32
#define FILE_BYTES ((ssize_t)STOP_FILE_MAX_STOPS * STOP_BYTES)

struct stop_file {
    int fd;
    struct workers *worker;
    struct job_stop found[STOP_FILE_MAX_STOPS];
};

struct stop_write {
    struct work work;
    int fd;
    bool written;
    uint8_t bytes[FILE_BYTES];
    state_saved_fn *saved;
    void *context;
};

static bool write_whole(int fd, const uint8_t *bytes)
{
    return pwrite(fd, bytes, FILE_BYTES, 0) == FILE_BYTES && fsync(fd) == 0;
}

struct stop_file *stop_file_open(struct loop *loop, const char *state_path)
{
    char path[PATH_MAX];
    uint8_t bytes[FILE_BYTES] = { 0 };
    if (!state_path || !text_format(path, sizeof(path), "%s" STOP_FILE_SUFFIX, state_path))
        return NULL;
    struct stop_file *file = calloc(1, sizeof(*file));
    if (!file)
        return NULL;
    file->worker = workers_new(loop, "stop file", 1);
    file->fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOCTTY, 0600);
    ssize_t len = file->fd < 0 ? -1 : pread(file->fd, bytes, sizeof(bytes), 0);
    if (!file->worker || len < 0 || (len < FILE_BYTES && !write_whole(file->fd, bytes))) {
        stop_file_close(file);
        return NULL;
    }
    for (size_t i = 0; i < STOP_FILE_MAX_STOPS; i++) {
        const uint8_t *at = bytes + i * STOP_BYTES;
        file->found[i] = (struct job_stop){ (int64_t)get_be64(at), (int64_t)get_be64(at + 8),
                                            get_be64(at + 16), get_be64(at + 24) };
    }
    return file;
}

void stop_file_close(struct stop_file *file)
{
    if (!file)
        return;
    workers_free(file->worker);
    if (file->fd >= 0)
        close(file->fd);
    free(file);
}

const struct job_stop *stop_file_find(const struct stop_file *file, int64_t id)
{
    for (size_t i = 0; file && i < STOP_FILE_MAX_STOPS; i++) {
        if (file->found[i].id == id)
            return &file->found[i];
    }
    return NULL;
}

static void write_stops(struct work *work)
{
    struct stop_write *write = CONTAINER_OF(work, struct stop_write, work);
    write->written = write_whole(write->fd, write->bytes);
}

static void stops_written(struct work *work)
{
    struct stop_write *write = CONTAINER_OF(work, struct stop_write, work);
    write->saved(write->context,
                 write->written ? NULL : &(struct errmsg){ "cannot write the stop file" });
    free(write);
}

int stop_file_write(struct stop_file *file, const struct job_stop *stops, size_t count,
                    state_saved_fn *saved, void *context)
{
    assert(count <= STOP_FILE_MAX_STOPS);
    struct stop_write *write = malloc(sizeof(*write));
    if (!write)
        return -ENOMEM;
    *write = (struct stop_write){ .work = { .run = write_stops, .done = stops_written },
                                  .fd = file->fd,
                                  .saved = saved,
                                  .context = context };
    for (size_t i = 0; i < count; i++) {
        uint8_t *at = write->bytes + i * STOP_BYTES;
        put_be(at, 8, (uint64_t)stops[i].id);
        put_be(at + 8, 8, (uint64_t)stops[i].started_unix_ms);
        put_be(at + 16, 8, stops[i].saves);
        put_be(at + 24, 8, stops[i].state);
    }
    work_submit(file->worker, &write->work);
    return 0;
}
