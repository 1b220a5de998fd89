#include "daemon/jobs/local_disk.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <libgen.h>
#include <limits.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

static bool read_line(const char *path, char *out, size_t size)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    ssize_t len = read(fd, out, size - 1);
    close(fd);
    if (len > 0 && out[len - 1] == '\n')
        len--;
    out[len > 0 ? len : 0] = '\0';
    return len > 0;
}

static bool read_attribute(const char *folder, const char *name, char *out, size_t size)
{
    char path[128];
    return text_format(path, sizeof(path), "%s/%s", folder, name) && read_line(path, out, size);
}

static void mark_block_device(const struct statx *status, char mark[MARK_SIZE])
{
    static const char *const lasting_names[] = { "wwid", "device/wwid", "dm/uuid", "md/uuid",
                                                 "serial" };
    char folder[64];
    char start[24] = "0";
    char name[256];
    text_format(folder, sizeof(folder), "/sys/dev/block/%u:%u", status->stx_rdev_major,
                status->stx_rdev_minor);
    if (read_attribute(folder, "start", start, sizeof(start)))
        text_append(folder, sizeof(folder), "/..");
    for (size_t i = 0; i < COUNT_OF(lasting_names); i++) {
        if (read_attribute(folder, lasting_names[i], name, sizeof(name))) {
            text_format(mark, MARK_SIZE, "device %s from %s", name, start);
            return;
        }
    }

    /* With no name of its own, a device can be recognised only until the machine restarts. */
    char sequence[24] = "";
    name[0] = '\0';
    read_attribute(folder, "diskseq", sequence, sizeof(sequence));
    read_line("/proc/sys/kernel/random/boot_id", name, sizeof(name));
    text_format(mark, MARK_SIZE, "device %u:%u number %s of boot %s from %s",
                status->stx_rdev_major, status->stx_rdev_minor, sequence, name, start);
}

static void mark_file(const struct statx *status, char mark[MARK_SIZE])
{
    text_format(mark, MARK_SIZE, "inode %llu", (unsigned long long)status->stx_ino);
    if (status->stx_mask & STATX_BTIME)
        text_append(mark, MARK_SIZE, " born %lld.%09u", (long long)status->stx_btime.tv_sec,
                    status->stx_btime.tv_nsec);
    else
        text_append(mark, MARK_SIZE, " on %u:%u", status->stx_dev_major, status->stx_dev_minor);
}

static void find_loop_device(const struct statx *status, struct local_disk *out)
{
    glob_t found;
    if (glob("/sys/block/loop*/loop/backing_file", GLOB_NOSORT, NULL, &found) != 0)
        return;
    for (size_t i = 0; i < found.gl_pathc; i++) {
        char path[PATH_MAX];
        struct stat backing;
        if (read_line(found.gl_pathv[i], path, sizeof(path)) && stat(path, &backing) == 0 &&
            backing.st_ino == status->stx_ino &&
            backing.st_dev == makedev(status->stx_dev_major, status->stx_dev_minor)) {
            const char *name = found.gl_pathv[i] + strlen("/sys/block/");
            text_format(out->loop_device, sizeof(out->loop_device), "/dev/%.*s",
                        (int)strcspn(name, "/"), name);
        }
    }
    globfree(&found);
}

/* A file that cannot be opened is left for the back end to explain. */
static void lock_file(const char *path, struct local_disk *out)
{
    out->lock_fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (out->lock_fd >= 0 && flock(out->lock_fd, LOCK_EX | LOCK_NB) < 0)
        out->locked_by_another = errno == EWOULDBLOCK;
}

void local_disk_sight(const char *path, char out[SIGHTING_SIZE])
{
    char folder[PATH_MAX];
    struct stat status;
    bool exists = stat(path, &status) == 0;
    text_copy(folder, sizeof(folder), path);
    if (!exists && (errno != ENOENT || stat(dirname(folder), &status) < 0))
        text_copy(out, SIGHTING_SIZE, errno == ENOENT ? "nothing" : "");
    else if (S_ISBLK(status.st_mode))
        text_format(out, SIGHTING_SIZE, "device %llx", (unsigned long long)status.st_rdev);
    else
        text_format(out, SIGHTING_SIZE, "%s %llx:%llx", exists ? "file" : "nothing in",
                    (unsigned long long)status.st_dev, (unsigned long long)status.st_ino);
}

int local_disk_inspect(const char *path, bool to_write, struct local_disk *out,
                       struct errmsg *errmsg)
{
    *out = (struct local_disk){ .lock_fd = -1 };
    local_disk_sight(path, out->sighting);
    struct statx status;
    if (statx(AT_FDCWD, path, 0, STATX_TYPE | STATX_INO | STATX_SIZE | STATX_BTIME, &status) < 0) {
        int error = errno;
        char words[128];
        return error == ENOENT ? 0
                               : errmsg_set(errmsg, -error, "cannot open %s: %s", path,
                                            strerror_r(error, words, sizeof(words)));
    }
    out->exists = true;
    out->regular = S_ISREG(status.stx_mode);
    if (S_ISBLK(status.stx_mode))
        mark_block_device(&status, out->mark);
    if (!out->regular)
        return 0;
    out->size_bytes = status.stx_size;
    mark_file(&status, out->mark);
    if (to_write) {
        lock_file(path, out);
        find_loop_device(&status, out);
    }
    return 0;
}
