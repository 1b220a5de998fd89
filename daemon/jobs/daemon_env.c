/* The daemon's own rules for jobs. They go by the disk, so they hold however it is named. */
#include "daemon/jobs/job.h"
#include "daemon/luns/move.h"
#include "daemon/luns/snapshot.h"
#include "daemon/server/reservations/reservations.h"
#include "daemon/server/unit.h"
#include "daemon/state/copies/stop_file.h"
#include "transports/file/file.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

void env_learn_state_files(struct jobs *jobs)
{
    static const char *const suffixes[COUNT_OF(jobs->state_files)] = { "", "-wal", "-shm",
                                                                       STOP_FILE_SUFFIX };
    for (size_t i = 0; i < COUNT_OF(suffixes); i++) {
        char path[LOCATOR_PATH_SIZE];
        const char *state_path = jobs->services->config->state_path;
        if (state_path && text_format(path, sizeof(path), "%s%s", state_path, suffixes[i]))
            file_identify(path, &jobs->state_files[i]);
    }
}

/* Any array can report a LUN's designator, and another daemon can bear our name. But the login that
 * has found our own target is one of our own sessions. */
static const struct unit *unit_behind_own_portal(const struct services *services,
                                                 const struct device *found)
{
    const struct fabric *fabric = services->config->fabric;
    struct locator name;
    if (locator_parse(found->info.name, &name, NULL) < 0 || name.kind != LOCATE_ISCSI ||
        !iscsi_name_equal(name.name, services->config->name))
        return NULL;
    const struct unit *unit = server_find_unit(services->server, name.lun);
    if (!unit || !identity_has_designator(&found->info.identity, &unit->designator))
        return NULL;
    for (struct nexus *nexus = NULL; (nexus = server_next_nexus(services->server, nexus));)
        for (size_t i = 0; i < fabric->port_count; i++)
            if (iscsi_name_equal(nexus->info.initiator, fabric->ports[i].name))
                return unit;
    return NULL;
}

/* A job may go round a LUN that is not ready, if a later attempt through the LUN would recognise
 * the disk. One with another writer is left as it was found, for the checks to speak of. */
static struct lun *lun_behind(const struct services *services, const struct device *found)
{
    struct lun *lun = found->info.other_writer[0] ? NULL : lun_table_find(services->luns, found);
    if (lun && !lun_is_ready(lun) &&
        identity_recognise(&found->info.identity, &lun->disk->identity).answer == DISKS_SAME)
        return NULL;
    return lun;
}

int jobs_find_lun(const struct services *services, const struct locator *locator,
                  const struct device *found, struct device **out, struct errmsg *errmsg)
{
    const struct unit *unit = NULL;
    /* By any other path, the database's own lock or check_not_state() keeps the job out. */
    if (locator->kind == LOCATE_PATH && services->config->state_path &&
        strcmp(locator->path, services->config->state_path) == 0)
        return errmsg_set(errmsg, -EPERM, "%s is the daemon's own database", locator->path);
    if (locator->snapshot[0])
        return snapshot_table_device(services->snapshots, locator, out, errmsg);
    if (found)
        unit = unit_behind_own_portal(services, found);
    else if (locator->kind == LOCATE_LUN)
        unit = server_find_unit(services->server, locator->lun);
    else if (locator->kind == LOCATE_DESIGNATOR)
        unit = server_find_unit_by_designator(services->server, &locator->designator);
    struct lun *lun = unit ? unit->lun : found ? lun_behind(services, found) : NULL;
    if (!lun || !lun->config->device)
        return -ENOENT;
    lun_check(lun);
    if (!lun->device)
        return errmsg_set(errmsg, -EAGAIN, "lun:%u is not ready: %s", lun->config->number,
                          lun->not_ready.text);
    *out = lun_device_for_copy(lun);
    return 0;
}

static int check_unit(const struct unit *unit, const struct disks *disks, size_t index,
                      struct errmsg *errmsg)
{
    const char *name = disks->spec->disks[index].name;
    unsigned number = unit->config->number;
    bool writes = index == disks->spec->source_count && !disks->spec->kind->only_reads;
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
    /* No watch can tell yet that the write is to its disk. */
    if (writes && unit->lun->disk->blocks == 0 &&
        tracker_of(unit->lun->services->snapshots, unit->lun))
        return errmsg_set(errmsg, -EAGAIN,
                          "the destination %s is LUN %u, which has snapshots and is not ready: %s",
                          name, number, unit->lun->not_ready.text);
    return 0;
}

static int check_units(const struct job *job, struct disks *disks, size_t index,
                       struct errmsg *errmsg)
{
    struct server *server = job->jobs->services->server;
    const struct job_disk *named = &disks->spec->disks[index];
    const struct open_disk *disk = &disks->each[index];
    if (disk->by_lun) {
        const struct unit *unit = server_find_unit(server, disk->lun);
        if (!unit || !unit->config->device)
            return errmsg_set(errmsg, -ENOENT, "%s is no longer exported", named->name);
        /* The next attempt finds out whether it is still the same disk. */
        if (lun_compare(unit->lun, disk->device).answer != DISKS_SAME)
            return errmsg_set(errmsg, -EAGAIN, "%s is being opened again", named->name);
    }
    /* A move has rules of its own: to it, reservations and write protection do not matter. */
    if (disks->spec->kind == &move_kind)
        return 0;
    const struct snapshot_table *snapshots = job->jobs->services->snapshots;
    const struct snapshot *snapshot = snapshot_with_device(snapshots, disk->device);
    for (struct unit *unit = NULL; (unit = server_next_unit(server, unit));) {
        struct identity_match match = { 0 };
        /* A snapshot goes by the rights to its LUN. */
        if (disk->device)
            match = lun_compare(unit->lun, snapshot && snapshot->tracker->lun == unit->lun
                                               ? unit->lun->lasting
                                               : disk->device);
        else if (unit_has_medium(unit) && strcmp(lun_disk_name(unit->lun), named->name) == 0)
            match = (struct identity_match){ .answer = DISKS_SAME, .evidence = EVIDENCE_NAME };
        disks->exported |= match.evidence >= EVIDENCE_DESIGNATOR;
        int error =
            match.evidence < EVIDENCE_DESIGNATOR ? 0 : check_unit(unit, disks, index, errmsg);
        if (error < 0 && match.answer == DISKS_UNKNOWN)
            errmsg_set(errmsg, 0, "%s, or cannot be told from that LUN's disk: %s", errmsg->text,
                       match.reason);
        if (error < 0) {
            disks_note_doubt(disks, disk->device, unit->lun->device);
            return error;
        }
    }
    return 0;
}

static int check_not_state(const struct job *job, const struct disks *disks, size_t index,
                           struct errmsg *errmsg)
{
    const struct device *device = disks->each[index].device;
    for (size_t i = 0; device && i < COUNT_OF(job->jobs->state_files); i++) {
        if (identity_compare(&device->info.identity, &job->jobs->state_files[i]).answer ==
            DISKS_SAME)
            return errmsg_set(errmsg, -EPERM, "%s is the daemon's own database",
                              disks->spec->disks[index].name);
    }
    return 0;
}

/* The other job's disks may be closed, and blank ones read alike, so a designator alone would keep
 * jobs off all stock arrays but one. */
static bool ranges_clash(const struct disks *disks, size_t index, const struct job_spec *other,
                         const struct job_disk *theirs)
{
    const struct device *ours = disks->each[index].device;
    return ours && identity_compare_ranges(&ours->info.identity, disks->spec->disks[index].at_bytes,
                                           disks->len_bytes, &theirs->identity, theirs->at_bytes,
                                           other->len_bytes)
                           .evidence == EVIDENCE_NAME;
}

static int check_other_job(const struct job *other, const struct disks *disks,
                           struct errmsg *errmsg)
{
    const struct job_spec *ours = disks->spec;
    const struct job_spec *theirs = other->spec;
    struct errmsg job = errmsg_of("job %" PRId64 "%s", other->id,
                                  other->state == JOB_PAUSED ? ", which is paused" : "");
    const char *name = job_spec_destination(ours)->name;
    const struct device *destination = disks_destination(disks)->device;
    if (destination &&
        identity_compare(&destination->info.identity, &job_spec_destination(theirs)->identity)
                .evidence == EVIDENCE_NAME)
        return errmsg_set(errmsg, -EBUSY, "the destination %s is being written by %s", name,
                          job.text);
    if (ours->map_path && theirs->map_path && strcmp(ours->map_path, theirs->map_path) == 0)
        return errmsg_set(errmsg, -EBUSY, "the map file %s is that of %s", ours->map_path,
                          job.text);
    for (size_t i = 0; theirs->kind != &move_kind && i < theirs->source_count; i++) {
        if (ranges_clash(disks, ours->source_count, theirs, &theirs->disks[i]))
            return errmsg_set(errmsg, -EBUSY, "the destination %s is being read by %s", name,
                              job.text);
    }
    for (size_t i = 0; ours->kind != &move_kind && i < ours->source_count; i++) {
        if (ranges_clash(disks, i, theirs, job_spec_destination(theirs)))
            return errmsg_set(errmsg, -EBUSY, "the source %s is being written by %s",
                              ours->disks[i].name, job.text);
    }
    return 0;
}

static int check_moves(const struct job *job, struct disks *disks, struct errmsg *errmsg)
{
    struct device *destination = disks_destination(disks)->device;
    const struct move *move = destination && !disks->spec->kind->only_reads
                                  ? move_guarding(job->jobs->services->luns, destination)
                                  : NULL;
    if (!move)
        return 0;
    if (move->mirror->secondary)
        disks_note_doubt(disks, destination, geometry_disk(move->mirror->secondary));
    return errmsg_set(
        errmsg, -EBUSY, "the destination %s is in use by job %" PRId64 ", which moves LUN %u",
        job_spec_destination(disks->spec)->name, move->job, move->lun->config->number);
}

static int admit(void *context, struct disks *disks, struct errmsg *errmsg)
{
    const struct job *job = context;
    int error = 0;
    for (size_t i = 0; error == 0 && i <= disks->spec->source_count; i++) {
        error = check_not_state(job, disks, i, errmsg);
        if (error == 0)
            error = check_units(job, disks, i, errmsg);
    }
    if (error == 0)
        error = check_moves(job, disks, errmsg);
    if (error < 0 || job_locks_disks(job) || job->spec->kind->only_reads)
        return error;
    const struct job *other;
    TAILQ_FOREACH (other, &job->jobs->all, link) {
        if (error == 0 && job_locks_disks(other) &&
            !move_find(job->jobs->services->luns, other->id))
            error = check_other_job(other, disks, errmsg);
    }
    return error;
}

struct job_env env_for_job(struct job *job)
{
    struct services *services = job->jobs->services;
    return (struct job_env){ .loop = services->loop,
                             .engine = services->engine,
                             .services = services,
                             .context = job,
                             .admit = admit };
}
