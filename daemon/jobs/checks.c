#include "daemon/jobs/checks.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define UNIT_MAX_BYTES (16 * MIB)

static const char *what_changed(const struct disks *disks, size_t index)
{
    const struct open_disk *disk = &disks->each[index];
    const struct disk_identity *now = &disk->identity;
    const struct disk_identity *before = &disks->plan->disks[index].identity;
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

static int check_disk(const struct disks *disks, size_t index, struct problem *problem)
{
    const struct plan_disk *planned = &disks->plan->disks[index];
    const struct device *device = disks->each[index].device;
    const char *change = disks->plan->identified ? what_changed(disks, index) : NULL;
    if (change)
        return problem_set(problem, -ESTALE, "%s is not the same disk as when the job began: %s",
                           planned->name, change);
    if (!device)
        return 0;
    if (device->info.type != TYPE_BLOCK || device->info.block_len == 0)
        return problem_set(problem, -EINVAL, "%s is not a disk: its device type is %02Xh",
                           planned->name, device->info.type);
    if (planned->at_bytes % device->info.block_len != 0)
        return problem_set(problem, -EINVAL,
                           "the offset %" PRIu64 " is not a multiple of the block size of %s, "
                           "%" PRIu32 " bytes",
                           planned->at_bytes, planned->name, device->info.block_len);
    return 0;
}

static int check_source_range(struct disks *disks, size_t index, struct problem *problem)
{
    const struct plan *plan = disks->plan;
    const struct plan_disk *planned = &plan->disks[index];
    uint64_t size = device_bytes(disks->each[index].device);
    if (!range_fits(planned->at_bytes, max_u64(plan->len_bytes, 1), size))
        return problem_set(problem, -ERANGE,
                           "the range goes beyond the end of the source %s, which holds %" PRIu64
                           " bytes",
                           planned->name, size);
    uint64_t len = plan->len_bytes ? plan->len_bytes : size - planned->at_bytes;
    if (index > 0 && len != disks->len_bytes)
        return problem_set(problem, -EINVAL,
                           "the sources %s and %s differ in size; say how much to rebuild with "
                           "--length",
                           plan->disks[0].name, planned->name);
    disks->len_bytes = len;
    return 0;
}

static int check_source_is_new(const struct disks *disks, size_t index, struct problem *problem)
{
    const struct plan_disk *planned = disks->plan->disks;
    for (size_t i = 0; i < index; i++) {
        if (planned[i].at_bytes == planned[index].at_bytes &&
            device_same_medium(disks->each[i].device, disks->each[index].device))
            return problem_set(problem, -EINVAL, "the sources %s and %s are the same disk",
                               planned[i].name, planned[index].name);
    }
    return 0;
}

int check_sources(struct disks *disks, struct problem *problem)
{
    int error = 0;
    for (size_t i = 0; error == 0 && i < disks->plan->source_count; i++) {
        error = check_disk(disks, i, problem);
        if (error == 0)
            error = check_source_range(disks, i, problem);
        if (error == 0)
            error = check_source_is_new(disks, i, problem);
    }
    return error;
}

static bool ranges_meet(const struct disks *disks, size_t index)
{
    return ranges_overlap(disks->plan->disks[index].at_bytes, disks->len_bytes,
                          plan_destination(disks->plan)->at_bytes, disks->len_bytes);
}

/* A copy onto itself destroys what a second attempt would have to read, so it cannot be resumed. */
static int check_overlap(const struct disks *disks, struct problem *problem)
{
    const struct device *destination = disks_destination(disks)->device;
    for (size_t i = 0; destination && i < disks->plan->source_count; i++) {
        if (ranges_meet(disks, i) && device_same_medium(disks->each[i].device, destination))
            return problem_set(problem, -EINVAL,
                               "the destination %s is the same disk as the source %s, and the "
                               "ranges overlap",
                               plan_destination(disks->plan)->name, disks->plan->disks[i].name);
    }
    return 0;
}

bool may_be_twins(const struct disks *disks, size_t index)
{
    const struct open_disk *source = &disks->each[index];
    const struct open_disk *destination = disks_destination(disks);
    bool in_place = disks->plan->disks[index].at_bytes == plan_destination(disks->plan)->at_bytes;
    if (!ranges_meet(disks, index) || (in_place && disks->plan->source_count == 1) ||
        device_bytes(source->device) != device_bytes(destination->device))
        return false;
    /* A local disk has no designators, and may be a remote one's backing store or attachment. */
    return device_may_overlap(source->device, destination->device) ||
           source->local.exists != destination->local.exists ||
           source->local.regular != destination->local.regular;
}

static int check_room(struct disks *disks, struct problem *problem)
{
    const struct plan_disk *planned = plan_destination(disks->plan);
    const struct open_disk *disk = disks_destination(disks);
    uint64_t size = disk->device ? device_bytes(disk->device) : 0;
    bool fits = range_fits(planned->at_bytes, disks->len_bytes, size);
    disks->must_grow = !fits && disk->by_path && (disk->local.regular || !disk->local.exists);
    if (!fits && !disks->must_grow)
        return problem_set(problem, -ENOSPC,
                           "the destination %s is too small: it holds %" PRIu64
                           " bytes, and %" PRIu64 " are needed",
                           planned->name, size, planned->at_bytes + disks->len_bytes);
    /* A mistyped device name would otherwise fill the memory that backs /dev. */
    if (!disk->local.exists && disk->by_path && strncmp(planned->name, "/dev/", 5) == 0 &&
        strncmp(planned->name, "/dev/shm/", 9) != 0)
        return problem_set(problem, -ENOENT, "there is no device %s", planned->name);
    return 0;
}

static int check_writable(const struct disks *disks, struct problem *problem)
{
    const char *name = plan_destination(disks->plan)->name;
    const struct open_disk *disk = disks_destination(disks);
    if (disk->device && disk->device->info.read_only)
        return problem_set(problem, -EROFS, "the destination %s is read-only", name);
    if (disk->local.loop_device[0])
        return problem_set(problem, -EBUSY,
                           "the destination %s is attached to %s, and may be mounted", name,
                           disk->local.loop_device);
    if (disk->local.locked_by_another)
        return problem_set(problem, -EBUSY,
                           "the destination %s is locked: another job or program is writing it",
                           name);
    return 0;
}

static int find_unit_bytes(struct disks *disks, struct problem *problem)
{
    disks->unit_bytes = 1;
    for (size_t i = 0; i <= disks->plan->source_count && disks->each[i].device; i++) {
        uint64_t step = disks->unit_bytes;
        while (disks->unit_bytes % disks->each[i].device->info.block_len != 0)
            disks->unit_bytes += step;
        if (disks->unit_bytes > UNIT_MAX_BYTES)
            return problem_set(problem, -EINVAL, "the block sizes have no common multiple up to %s",
                               text_size(UNIT_MAX_BYTES).text);
    }
    return 0;
}

int check_destination(struct disks *disks, struct problem *problem)
{
    const struct job_site *site = disks->site;
    int error = check_disk(disks, disks->plan->source_count, problem);
    if (error == 0)
        error = check_overlap(disks, problem);
    if (error == 0)
        error = check_room(disks, problem);
    if (error == 0 && site->admit)
        error = site->admit(site->context, disks, problem);
    if (error == 0)
        error = check_writable(disks, problem);
    return error == 0 ? find_unit_bytes(disks, problem) : error;
}
