/* The daemon's own rules for jobs. They go by the disk, so they hold however it is named. */
#include "daemon/jobs/job.h"
#include "daemon/server/reservations/reservations.h"
#include "daemon/server/unit.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

void env_learn_state_files(struct jobs *jobs)
{
    static const char *const suffixes[COUNT_OF(jobs->state_marks)] = { "", "-wal", "-shm" };
    for (size_t i = 0; i < COUNT_OF(suffixes); i++) {
        char path[LOCATOR_PATH_SIZE];
        struct local_disk file;
        const char *state_path = jobs->services->config->state_path;
        if (state_path && text_format(path, sizeof(path), "%s%s", state_path, suffixes[i]) &&
            local_disk_inspect(path, false, &file, NULL) == 0)
            text_copy(jobs->state_marks[i], sizeof(jobs->state_marks[i]), file.mark);
    }
}

static struct resolver *resolver_for(void *context, size_t index)
{
    const struct job *job = context;
    (void)index;
    return job->jobs->services->resolver;
}

static int find_unit(void *context, const struct locator *locator, struct device **device,
                     const char **path, struct errmsg *errmsg)
{
    struct server *server = ((struct job *)context)->jobs->services->server;
    const struct unit *unit = locator->kind == LOCATE_LUN
                                  ? server_find_unit(server, locator->lun)
                                  : server_find_unit_by_designator(server, &locator->designator);
    if (!unit || !unit->config->device) {
        char name[DEVICE_NAME_SIZE];
        locator_format(locator, name, sizeof(name));
        return errmsg_set(errmsg, -ENOENT, "%s is not a disk that this daemon exports", name);
    }
    if (!unit->device || unit->device->stale)
        return errmsg_set(errmsg, -EAGAIN, "lun:%u is not ready: %s", unit->config->number,
                          unit->not_ready.text);
    *device = unit->device;
    *path = unit->config->locator.kind == LOCATE_PATH ? unit->config->locator.path : NULL;
    return 0;
}

/* A unit that is not ready has no device to compare, and its reservations hold all the same. */
static bool unit_exports(const struct unit *unit, const struct job_disk *planned,
                         const struct device *device)
{
    struct locator named;
    if (unit->device)
        return device && device_same_medium(unit->device, device);
    if (device && strcmp(unit->disk.identity.key, device->info.identity.key) == 0)
        return true;
    if (!unit->config->device || locator_parse(planned->name, &named, NULL) < 0)
        return false;
    return strcmp(unit->config->device, planned->name) == 0 ||
           locator_same_unit(&unit->config->locator, &named);
}

static int check_unit(const struct unit *unit, const struct disks *disks, size_t index,
                      struct errmsg *errmsg)
{
    const char *name = disks->spec->disks[index].name;
    unsigned number = unit->config->number;
    bool writes = index == disks->spec->source_count;
    if (writes && unit_is_write_protected(unit))
        return errmsg_set(errmsg, -EROFS, "the destination %s is exported read-only as LUN %u",
                          name, number);
    if (!reservations_allow(unit->reservations, NULL, writes ? ACCESS_WRITE : ACCESS_READ))
        return errmsg_set(errmsg, -EBUSY, "the %s %s is reserved by a host of LUN %u",
                          writes ? "destination" : "source", name, number);
    if (writes && disks->must_grow)
        return errmsg_set(errmsg, -ENOSPC,
                          "the destination %s is too small, and cannot grow as it is LUN %u", name,
                          number);
    return 0;
}

static int check_units(const struct job *job, const struct disks *disks, size_t index,
                       struct errmsg *errmsg)
{
    struct server *server = job->jobs->services->server;
    const struct job_disk *planned = &disks->spec->disks[index];
    const struct open_disk *disk = &disks->each[index];
    if (disk->by_lun) {
        const struct unit *unit = server_find_unit(server, disk->lun);
        if (!unit || !unit->config->device)
            return errmsg_set(errmsg, -ENOENT, "%s is no longer exported", planned->name);
        /* The next attempt finds out whether it is still the same disk. */
        if (!unit_exports(unit, planned, disk->device))
            return errmsg_set(errmsg, -EAGAIN, "%s is being opened again", planned->name);
    }
    int error = 0;
    for (struct unit *unit = server_next_unit(server, NULL); unit && error == 0;
         unit = server_next_unit(server, unit)) {
        if (unit_exports(unit, planned, disk->device))
            error = check_unit(unit, disks, index, errmsg);
    }
    return error;
}

static int check_not_state(const struct job *job, const struct disks *disks, size_t index,
                           struct errmsg *errmsg)
{
    const char *mark = disks->each[index].local.mark;
    for (size_t i = 0; mark[0] && i < COUNT_OF(job->jobs->state_marks); i++) {
        if (strcmp(mark, job->jobs->state_marks[i]) == 0)
            return errmsg_set(errmsg, -EPERM, "%s is the daemon's own database",
                              disks->spec->disks[index].name);
    }
    return 0;
}

static bool ranges_clash(const struct disks *disks, size_t index, const struct job_spec *other,
                         const struct job_disk *theirs)
{
    return disk_identity_same_medium(&disks->each[index].identity, &theirs->identity) &&
           ranges_overlap(disks->spec->disks[index].at_bytes, disks->len_bytes, theirs->at_bytes,
                          other->len_bytes);
}

static int check_other_job(const struct job *other, const struct disks *disks,
                           struct errmsg *errmsg)
{
    const struct job_spec *ours = disks->spec;
    const struct job_spec *theirs = other->spec;
    const char *state = other->state == JOB_PAUSED ? ", which is paused" : "";
    if (disk_identity_same_medium(&disks_destination(disks)->identity,
                                  &job_spec_destination(theirs)->identity))
        return errmsg_set(errmsg, -EBUSY,
                          "the destination %s is being written by job %" PRId64 "%s",
                          job_spec_destination(ours)->name, other->id, state);
    for (size_t i = 0; i < theirs->source_count; i++) {
        if (ranges_clash(disks, ours->source_count, theirs, &theirs->disks[i]))
            return errmsg_set(errmsg, -EBUSY,
                              "the destination %s is being read by job %" PRId64 "%s",
                              job_spec_destination(ours)->name, other->id, state);
    }
    for (size_t i = 0; i < ours->source_count; i++) {
        if (ranges_clash(disks, i, theirs, job_spec_destination(theirs)))
            return errmsg_set(errmsg, -EBUSY, "the source %s is being written by job %" PRId64 "%s",
                              ours->disks[i].name, other->id, state);
    }
    return 0;
}

static int admit(void *context, const struct disks *disks, struct errmsg *errmsg)
{
    const struct job *job = context;
    int error = 0;
    for (size_t i = 0; error == 0 && i <= disks->spec->source_count; i++) {
        error = check_not_state(job, disks, i, errmsg);
        if (error == 0)
            error = check_units(job, disks, i, errmsg);
    }
    if (error < 0 || job->holds_disks)
        return error;
    const struct job *other;
    TAILQ_FOREACH (other, &job->jobs->all, link) {
        if (error == 0 && other->holds_disks)
            error = check_other_job(other, disks, errmsg);
    }
    return error;
}

static void accepted(void *context)
{
    ((struct job *)context)->holds_disks = true;
}

struct job_env env_for_job(struct job *job)
{
    const struct services *services = job->jobs->services;
    return (struct job_env){ .loop = services->loop,
                             .engine = services->engine,
                             .context = job,
                             .resolver = resolver_for,
                             .find_unit = find_unit,
                             .admit = admit,
                             .accepted = accepted };
}
