#include "transports/file/file_identity.h"
#include "transports/support/files.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <libgen.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#define SECTOR_BYTES 512
#define MAX_DEPTH 8
#define STATUS_WANTED (STATX_TYPE | STATX_INO | STATX_SIZE | STATX_BTIME)

struct sysfs_folder {
    char path[96];
};

/* A whole disk or a file, and where in it the device above begins. */
struct base {
    char key[LOCAL_KEY_SIZE];
    dev_t device; /* 0 for a file */
    uint64_t at_bytes, size_bytes;
};

static struct sysfs_folder folder_of(dev_t device)
{
    struct sysfs_folder folder;
    text_format(folder.path, sizeof(folder.path), "/sys/dev/block/%u:%u", major(device),
                minor(device));
    return folder;
}

static uint64_t read_number(const char *folder, const char *name)
{
    char line[32];
    uint64_t number = 0;
    if (read_attribute(folder, name, line, sizeof(line)))
        text_parse_number(line, UINT64_MAX, &number);
    return number;
}

static dev_t read_device(const char *folder, const char *name)
{
    char line[32], *colon;
    if (!read_attribute(folder, name, line, sizeof(line)))
        return 0;
    unsigned long high = strtoul(line, &colon, 10);
    return *colon == ':' ? makedev((unsigned)high, (unsigned)strtoul(colon + 1, NULL, 10)) : 0;
}

/* The disk of a partition, or else the device itself. */
static dev_t disk_of(dev_t device)
{
    struct sysfs_folder folder = folder_of(device);
    return read_number(folder.path, "partition") ? read_device(folder.path, "../dev") : device;
}

uint64_t block_queue_number(dev_t device, const char *name)
{
    struct sysfs_folder folder = folder_of(disk_of(device));
    text_append(folder.path, sizeof(folder.path), "/queue");
    return read_number(folder.path, name);
}

static struct base block_base(dev_t device)
{
    struct base base = { .device = device,
                         .size_bytes = read_number(folder_of(device).path, "size") * SECTOR_BYTES };
    text_format(base.key, sizeof(base.key), "block:%ju", (uintmax_t)device);
    return base;
}

static struct base base_from_status(const struct statx *status)
{
    if (S_ISBLK(status->stx_mode))
        return block_base(makedev(status->stx_rdev_major, status->stx_rdev_minor));
    struct base base = { .size_bytes = status->stx_size };
    text_format(base.key, sizeof(base.key), "file:%ju:%ju",
                (uintmax_t)makedev(status->stx_dev_major, status->stx_dev_minor),
                (uintmax_t)status->stx_ino);
    return base;
}

static bool loop_backing_path(const char *folder, char path[PATH_MAX])
{
    return read_attribute(folder, "loop/backing_file", path, PATH_MAX);
}

static bool loop_backing(const char *folder, struct base *out)
{
    char path[PATH_MAX];
    struct statx status;
    if (!loop_backing_path(folder, path) || statx(AT_FDCWD, path, 0, STATUS_WANTED, &status) < 0)
        return false;
    *out = base_from_status(&status);
    return true;
}

/* Goes down through partitions and loop devices. */
static struct base descend(struct base base)
{
    for (int depth = 0; base.device != 0 && depth < MAX_DEPTH; depth++) {
        struct sysfs_folder folder = folder_of(base.device);
        uint64_t at_bytes = base.at_bytes;
        dev_t disk = disk_of(base.device);
        if (disk != base.device) {
            base = block_base(disk);
            base.at_bytes = at_bytes + read_number(folder.path, "start") * SECTOR_BYTES;
        } else if (loop_backing(folder.path, &base)) {
            base.at_bytes = at_bytes + read_number(folder.path, "loop/offset");
        } else {
            break;
        }
    }
    return base;
}

/* Returns false if it is known already, or there is no room. */
static bool add_member(struct identity *out, const char *key)
{
    for (size_t i = 0; i < out->member_count; i++)
        if (strcmp(out->members[i], key) == 0)
            return false;
    if (out->member_count == IDENTITY_MAX_MEMBERS)
        return false;
    return text_copy(out->members[out->member_count++], LOCAL_KEY_SIZE, key);
}

/* Of a member that is a window, only that part of the base is used. */
static void add_base(struct identity *out, const struct base *member, const struct base *base)
{
    char key[LOCAL_KEY_SIZE];
    bool is_part = member->size_bytes < base->size_bytes &&
                   text_format(key, sizeof(key), "%s@%ju+%ju", base->key, (uintmax_t)base->at_bytes,
                               (uintmax_t)member->size_bytes);
    add_member(out, is_part ? key : base->key);
}

static void find_members(dev_t device, struct identity *out)
{
    dev_t queue[IDENTITY_MAX_MEMBERS + 1] = { device };
    size_t count = 1;
    for (size_t next = 0; next < count; next++) {
        struct sysfs_folder pattern = folder_of(queue[next]);
        glob_t found = { 0 };
        text_append(pattern.path, sizeof(pattern.path), "/slaves/*");
        glob(pattern.path, 0, NULL, &found);
        for (size_t i = 0; i < found.gl_pathc; i++) {
            struct base member = block_base(read_device(found.gl_pathv[i], "dev"));
            struct base base = descend(member);
            if (!add_member(out, member.key))
                continue;
            add_base(out, &member, &base);
            if (base.device != 0)
                queue[count++] = base.device;
        }
        globfree(&found);
    }
}

/* The kernel's name for a SCSI or NVMe disk, or multipath's for a SCSI one. */
static void find_designator(dev_t disk, struct identity *out)
{
    struct sysfs_folder folder = folder_of(disk);
    char name[256] = "";
    if (read_attribute(folder.path, "dm/uuid", name, sizeof(name)) &&
        strncmp(name, "mpath-3", 7) == 0) {
        memmove(name + 4, name + 7, strlen(name + 7) + 1);
        memcpy(name, "naa.", 4);
    } else if (!read_attribute(folder.path, "wwid", name, sizeof(name))) {
        read_attribute(folder.path, "device/wwid", name, sizeof(name));
    }
    out->designator_count =
        designator_parse(name, out->designators) && out->designators[0].code_set == CODE_SET_BINARY;
}

static char boot[64];

/* A sandbox may hide the boot ID. A mark then holds only for as long as this process runs. */
static void name_boot(void)
{
    uint8_t random[16];
    if (read_attribute("/proc/sys/kernel/random", "boot_id", boot, sizeof(boot)))
        return;
    while (getrandom(random, sizeof(random), 0) != sizeof(random))
        continue;
    text_hex(boot, sizeof(boot), random, sizeof(random));
}

static void mark_block_device(dev_t device, struct identity *out)
{
    static const char *const lasting_names[] = { "wwid", "device/wwid", "dm/uuid", "md/uuid",
                                                 "serial" };
    struct sysfs_folder disk = folder_of(disk_of(device));
    uintmax_t start = read_number(folder_of(device).path, "start");
    char name[256], sequence[24] = "";
    for (size_t i = 0; i < COUNT_OF(lasting_names); i++) {
        if (read_attribute(disk.path, lasting_names[i], name, sizeof(name))) {
            text_format(out->mark, sizeof(out->mark), "device %s from %ju", name, start);
            return;
        }
    }
    read_attribute(disk.path, "diskseq", sequence, sizeof(sequence));
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, name_boot);
    text_format(out->mark, sizeof(out->mark), "device %u:%u number %s of boot %s from %ju",
                major(device), minor(device), sequence, boot, start);
}

/* A new file often gets the inode of the one just deleted. */
static void mark_file(const struct statx *status, struct identity *out)
{
    text_format(out->mark, sizeof(out->mark), "inode %ju", (uintmax_t)status->stx_ino);
    if (status->stx_mask & STATX_BTIME)
        text_append(out->mark, sizeof(out->mark), " born %jd.%09u",
                    (intmax_t)status->stx_btime.tv_sec, status->stx_btime.tv_nsec);
    else
        text_append(out->mark, sizeof(out->mark), " on %u:%u", status->stx_dev_major,
                    status->stx_dev_minor);
}

static bool identify(int fd, const char *path, struct identity *out)
{
    struct statx status;
    *out = (struct identity){ 0 };
    if (statx(fd, path, AT_EMPTY_PATH, STATUS_WANTED, &status) < 0 ||
        !(S_ISREG(status.stx_mode) || S_ISBLK(status.stx_mode)))
        return false;
    struct base top = base_from_status(&status), base = descend(top);
    text_copy(out->key, sizeof(out->key), top.key);
    if (top.device == 0)
        mark_file(&status, out);
    else
        mark_block_device(top.device, out);
    if (strcmp(base.key, top.key) != 0) {
        text_copy(out->base.key, sizeof(out->base.key), base.key);
        out->base.at_bytes = base.at_bytes;
        out->base.size_bytes = base.size_bytes;
    }
    if (base.device != 0) {
        find_designator(base.device, out);
        find_members(base.device, out);
    }
    return true;
}

bool file_identify(const char *path, struct identity *out)
{
    return identify(AT_FDCWD, path, out);
}

bool file_identify_open(int fd, struct identity *out)
{
    return identify(fd, "", out);
}

bool file_find_loop_device(const char *key, char *out, size_t size)
{
    glob_t found = { 0 };
    bool attached = false;
    glob("/sys/block/loop*", 0, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc && !attached; i++) {
        struct base backing;
        attached = loop_backing(found.gl_pathv[i], &backing) && strcmp(backing.key, key) == 0;
        if (attached)
            text_format(out, size, "/dev/%s", strrchr(found.gl_pathv[i], '/') + 1);
    }
    globfree(&found);
    return attached;
}

bool file_behind_loop_device(dev_t device, char path[PATH_MAX])
{
    struct stat status;
    for (int depth = 0; depth < MAX_DEPTH; depth++, device = status.st_rdev) {
        if (!loop_backing_path(folder_of(disk_of(device)).path, path) || stat(path, &status) < 0)
            return false;
        if (!S_ISBLK(status.st_mode))
            return S_ISREG(status.st_mode);
    }
    return false;
}

void file_describe_path(const char *path, char *out, size_t size)
{
    char folder[PATH_MAX];
    struct stat status;
    bool exists = stat(path, &status) == 0;
    text_copy(folder, sizeof(folder), path);
    if (!exists && (errno != ENOENT || stat(dirname(folder), &status) < 0))
        text_copy(out, size, errno == ENOENT ? "nothing" : "");
    else if (S_ISBLK(status.st_mode))
        text_format(out, size, "device %jx", (uintmax_t)status.st_rdev);
    else
        text_format(out, size, "%s %jx:%jx", exists ? "file" : "nothing in",
                    (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
}

bool file_fits_description(const char *path, const char *description)
{
    char now[64], folder[PATH_MAX];
    struct stat status;
    file_describe_path(path, now, sizeof(now));
    text_copy(folder, sizeof(folder), path);
    if (strcmp(now, description) != 0 && stat(path, &status) == 0 && S_ISREG(status.st_mode) &&
        status.st_blocks == 0 && stat(dirname(folder), &status) == 0)
        text_format(now, sizeof(now), "nothing in %jx:%jx", (uintmax_t)status.st_dev,
                    (uintmax_t)status.st_ino);
    return strcmp(now, description) == 0;
}
