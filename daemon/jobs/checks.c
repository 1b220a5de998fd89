#include "daemon/jobs/checks.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define UNIT_MAX_BYTES (16 * MIB)

static const char *what_changed(const struct disks *disks, size_t index)
{
    const struct open_disk *disk = &disks->each[index];
    const struct disk_identity *now = &disk->identity;
    const struct disk_identity *before = &disks->spec->disks[index].identity;
    if (strcmp(now->mark, before->mark) != 0)
        return "another file or device is there now";
    if (!now->mark[0] && strcmp(now->key, before->key) != 0)
        return "the name leads to another unit now";
    if (strcmp(now->designators, before->designators) != 0)
        return "its designators have changed";
    if (now->block_len != before->block_len)
        return "its block size has changed";
    return now->size_bytes != before->size_bytes ? "its size has changed" : NULL;
}

static int check_disk(const struct disks *disks, size_t index, struct errmsg *errmsg)
{
    const struct job_disk *planned = &disks->spec->disks[index];
    const struct device *device = disks->each[index].device;
    const char *change = disks->spec->identified ? what_changed(disks, index) : NULL;
    if (change)
        return errmsg_set(errmsg, -ESTALE, "%s is not the same disk as when the job began: %s",
                          planned->name, change);
    if (!device)
        return 0;
    if (device->info.type != TYPE_BLOCK || device->info.block_len == 0)
        return errmsg_set(errmsg, -EINVAL, "%s is not a disk: its device type is %02Xh",
                          planned->name, device->info.type);
    if (planned->at_bytes % device->info.block_len != 0)
        return errmsg_set(errmsg, -EINVAL,
                          "the offset %" PRIu64 " is not a multiple of the block size of %s, "
                          "%" PRIu32 " bytes",
                          planned->at_bytes, planned->name, device->info.block_len);
    return 0;
}

static int check_source_range(struct disks *disks, size_t index, struct errmsg *errmsg)
{
    const struct job_spec *spec = disks->spec;
    const struct job_disk *planned = &spec->disks[index];
    uint64_t size = device_bytes(disks->each[index].device);
    if (!range_fits(planned->at_bytes, max_u64(spec->len_bytes, 1), size))
        return errmsg_set(errmsg, -ERANGE,
                          "the range goes beyond the end of the source %s, which holds %" PRIu64
                          " bytes",
                          planned->name, size);
    uint64_t len = spec->len_bytes ? spec->len_bytes : size - planned->at_bytes;
    if (index > 0 && len != disks->len_bytes)
        return errmsg_set(errmsg, -EINVAL,
                          "the sources %s and %s differ in size; say how much to rebuild with "
                          "--length",
                          spec->disks[0].name, planned->name);
    disks->len_bytes = len;
    return 0;
}

static int check_source_is_new(const struct disks *disks, size_t index, struct errmsg *errmsg)
{
    const struct job_disk *planned = disks->spec->disks;
    for (size_t i = 0; i < index; i++) {
        if (planned[i].at_bytes == planned[index].at_bytes &&
            device_same_medium(disks->each[i].device, disks->each[index].device))
            return errmsg_set(errmsg, -EINVAL, "the sources %s and %s are the same disk",
                              planned[i].name, planned[index].name);
    }
    return 0;
}

int check_sources(struct disks *disks, struct errmsg *errmsg)
{
    int error = 0;
    for (size_t i = 0; error == 0 && i < disks->spec->source_count; i++) {
        error = check_disk(disks, i, errmsg);
        if (error == 0)
            error = check_source_range(disks, i, errmsg);
        if (error == 0)
            error = check_source_is_new(disks, i, errmsg);
    }
    return error;
}

static bool ranges_meet(const struct disks *disks, size_t index)
{
    return ranges_overlap(disks->spec->disks[index].at_bytes, disks->len_bytes,
                          job_spec_destination(disks->spec)->at_bytes, disks->len_bytes);
}

/* A copy onto itself destroys what a second attempt would have to read, so it cannot be resumed. */
static int check_overlap(const struct disks *disks, struct errmsg *errmsg)
{
    const struct device *destination = disks_destination(disks)->device;
    for (size_t i = 0; destination && i < disks->spec->source_count; i++) {
        if (ranges_meet(disks, i) && device_same_medium(disks->each[i].device, destination))
            return errmsg_set(errmsg, -EINVAL,
                              "the destination %s is the same disk as the source %s, and the "
                              "ranges overlap",
                              job_spec_destination(disks->spec)->name, disks->spec->disks[i].name);
    }
    return 0;
}

bool may_be_twins(const struct disks *disks, size_t index)
{
    const struct open_disk *source = &disks->each[index];
    const struct open_disk *destination = disks_destination(disks);
    bool in_place =
        disks->spec->disks[index].at_bytes == job_spec_destination(disks->spec)->at_bytes;
    if (!ranges_meet(disks, index) || (in_place && disks->spec->source_count == 1) ||
        device_bytes(source->device) != device_bytes(destination->device))
        return false;
    /* A local disk has no designators, and may be a remote one's backing store or I_T_L nexus. */
    return device_compare(source->device, destination->device).answer != DISKS_DIFFERENT ||
           source->local.exists != destination->local.exists ||
           source->local.regular != destination->local.regular;
}

static int check_room(struct disks *disks, struct errmsg *errmsg)
{
    const struct job_disk *planned = job_spec_destination(disks->spec);
    const struct open_disk *disk = disks_destination(disks);
    uint64_t size = disk->device ? device_bytes(disk->device) : 0;
    bool fits = range_fits(planned->at_bytes, disks->len_bytes, size);
    disks->must_grow = !fits && disk->by_path && (disk->local.regular || !disk->local.exists);
    if (!fits && !disks->must_grow)
        return errmsg_set(errmsg, -ENOSPC,
                          "the destination %s is too small: it holds %" PRIu64
                          " bytes, and %" PRIu64 " are needed",
                          planned->name, size, planned->at_bytes + disks->len_bytes);
    /* A mistyped device name would otherwise fill the memory that backs /dev. */
    if (!disk->local.exists && disk->by_path && strncmp(planned->name, "/dev/", 5) == 0 &&
        strncmp(planned->name, "/dev/shm/", 9) != 0)
        return errmsg_set(errmsg, -ENOENT, "there is no device %s", planned->name);
    return 0;
}

static int check_writable(const struct disks *disks, struct errmsg *errmsg)
{
    const char *name = job_spec_destination(disks->spec)->name;
    const struct open_disk *disk = disks_destination(disks);
    if (disk->device && disk->device->info.read_only)
        return errmsg_set(errmsg, -EROFS, "the destination %s is read-only", name);
    if (disk->local.loop_device[0])
        return errmsg_set(errmsg, -EBUSY,
                          "the destination %s is attached to %s, and may be mounted", name,
                          disk->local.loop_device);
    if (disk->local.locked_by_another)
        return errmsg_set(errmsg, -EBUSY,
                          "the destination %s is locked: another job or program is writing it",
                          name);
    return 0;
}

static int find_unit_bytes(struct disks *disks, struct errmsg *errmsg)
{
    disks->unit_bytes = 1;
    for (size_t i = 0; i <= disks->spec->source_count && disks->each[i].device; i++) {
        uint64_t step = disks->unit_bytes;
        while (disks->unit_bytes % disks->each[i].device->info.block_len != 0)
            disks->unit_bytes += step;
        if (disks->unit_bytes > UNIT_MAX_BYTES)
            return errmsg_set(errmsg, -EINVAL, "the block sizes have no common multiple up to %s",
                              text_size(UNIT_MAX_BYTES).text);
    }
    return 0;
}

int check_destination(struct disks *disks, struct errmsg *errmsg)
{
    const struct job_env *env = disks->env;
    int error = check_disk(disks, disks->spec->source_count, errmsg);
    if (error == 0)
        error = check_overlap(disks, errmsg);
    if (error == 0)
        error = check_room(disks, errmsg);
    if (error == 0 && env->admit)
        error = env->admit(env->context, disks, errmsg);
    if (error == 0)
        error = check_writable(disks, errmsg);
    return error == 0 ? find_unit_bytes(disks, errmsg) : error;
}
