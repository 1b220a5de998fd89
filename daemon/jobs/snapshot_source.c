#include "daemon/jobs/snapshot_source.h"

#include <errno.h>

struct snapshot *source_snapshot(const struct run *run)
{
    const struct services *services = run->env->services;
    return services && services->snapshots
               ? snapshot_with_device(services->snapshots, run->disks->each[0].device)
               : NULL;
}

int changes_since(struct run *run, struct extent_set *out, struct errmsg *errmsg)
{
    struct job_spec *spec = run->spec;
    const struct snapshot *new = source_snapshot(run);
    if (!new)
        return errmsg_set(errmsg, -EINVAL,
                          "with --since the source is a frozen snapshot, lun:N@NAME, which %s is "
                          "not",
                          spec->disks[0].name);
    const struct tracker *tracker = new->tracker;
    const struct snapshot *old = snapshot_named(tracker->table, tracker->lun, spec->since, errmsg);
    if (!old)
        return -EINVAL;
    if (!snapshot_precedes(old, new))
        return errmsg_set(errmsg, -EINVAL, "the snapshot \"%s\" was taken after \"%s\"", old->name,
                          new->name);
    if (spec->map_path || spec->source_count > 1 || spec->disks[0].at_bytes > 0 ||
        run->disks->len_bytes != tracker->size_bytes)
        return errmsg_set(errmsg, -EINVAL,
                          "--since is for a whole snapshot, and does not go with --source-offset, "
                          "--length or --salvage");
    const char *doubt = out ? snapshot_changes(old, new, out) : NULL;
    if (doubt)
        job_spec_warn(spec, "everything counts as changed since \"%s\": %s", old->name, doubt);
    return 0;
}

static void searched(struct tell_apart *search)
{
    struct destination_check *check = CONTAINER_OF(search, struct destination_check, search);
    device_unref(search->devices[1]);
    run_proceed(check->run, check->next);
}

static struct identity_match compare_with_lun(const struct run *run)
{
    const struct snapshot *snapshot = source_snapshot(run);
    return snapshot ? device_compare(disks_destination(run->disks)->device,
                                     snapshot->tracker->lun->lasting)
                    : (struct identity_match){ .answer = DISKS_DIFFERENT };
}

bool destination_may_be_lun(const struct run *run)
{
    return compare_with_lun(run).answer != DISKS_DIFFERENT;
}

void destination_check_start(struct destination_check *check)
{
    struct run *run = check->run;
    if (compare_with_lun(run).answer != DISKS_UNKNOWN) {
        check->next(run);
        return;
    }
    struct device *destination = disks_destination(run->disks)->device;
    struct device *lasting = source_snapshot(run)->tracker->lun->lasting;
    /* After an earlier copy, they differ only where the LUN has changed since. */
    struct extent first = extent_set_next(run->spec->sets[JOB_SET_PENDING], 0);
    check->search = (struct tell_apart){ .devices = { destination, device_ref(lasting) },
                                         .at_bytes = first.at_bytes,
                                         .len_bytes = min_u64(first.len_bytes, 4 * MIB),
                                         .thorough = true,
                                         .done = searched };
    run_await(run);
    tell_apart_start(&check->search);
}
