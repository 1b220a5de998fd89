/* The steps: take a snapshot, work out what to copy, check that the destination holds the rest,
 * note that it is incomplete, copy, verify, and note that it is whole. --verify compares all of the
 * destination, so it finds what no record can show; that is copied, and compared once more.
 *
 * A later attempt goes on with the same snapshot. If a crash has lost that, it takes another, and
 * adds what has changed between the two. The members of the spec's details:
 *
 *   _snapshot   The ID of the snapshot that the pending set refers to.
 *   _planned    What is not pending is on the destination already, unless that has been replaced.
 */
#include "daemon/jobs/backup_job.h"

#include "daemon/jobs/comparison.h"
#include "daemon/jobs/job.h"
#include "daemon/jobs/resume_check.h"
#include "daemon/jobs/snapshot_source.h"
#include "daemon/luns/backups.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define LAST_WRITTEN_SAMPLES 16

struct backup_job {
    struct run *run;
    char name[SNAPSHOT_NAME_SIZE]; /* of the snapshot that is being taken */
    struct destination_check destination;
    struct resume_check check;
    struct comparison comparison;
    struct snapshots_waiter waiter;
    job_step_fn *after_save;
    json_t *last_written;
    bool is_out_of_date;
};

static struct snapshot_table *table_of(const struct run *run)
{
    return run->env->services->snapshots;
}

static int64_t id_of(const struct run *run)
{
    return job_id(run->env->context);
}

static struct snapshot *own_snapshot(const struct run *run)
{
    return snapshot_with_id(table_of(run), json_text_at(run->spec->details, "_snapshot"));
}

static struct device *destination_of(const struct run *run)
{
    return disks_destination(run->disks)->device;
}

static void set_flag(struct run *run, const char *key, bool value)
{
    job_spec_set_detail(run->spec, key, json_boolean(value));
}

static bool is_unfinished(const struct services *services, int64_t id)
{
    const struct job *job = jobs_find(services->jobs, id);
    return job && !job_state_is_end(job->state);
}

void backups_tidy(struct services *services)
{
    struct snapshot_table *table = services->snapshots;
    for (struct snapshot *snapshot = snapshot_table_next(table, NULL), *next; snapshot;
         snapshot = next) {
        next = snapshot_table_next(table, snapshot);
        if (snapshot->job == 0 || snapshot->pending || is_unfinished(services, snapshot->job))
            continue;
        if (!backup_has_base(table, snapshot))
            snapshot_delete(snapshot);
        else if (snapshot->state != SNAPSHOT_RELEASED)
            snapshot_release(snapshot);
    }
}

static void plan_full(struct run *run, const char *reason)
{
    job_spec_set_progress(run->spec, 0, 0);
    extent_set_clear(run->spec->sets[JOB_SET_DIFFERENT]);
    run->spec->repairing = false;
    set_flag(run, "incremental", false);
    if (reason)
        job_spec_warn(run->spec, "everything is copied, since %s", reason);
}

/* Sets what is pending for a copy of @snapshot, or in a dry run of the LUN as it is. */
static void plan(struct run *run, const struct lun *lun, const struct snapshot *snapshot)
{
    struct extent_set *pending = run->spec->sets[JOB_SET_PENDING];
    const struct device *destination = destination_of(run);
    const json_t *entry = destination ? backup_on_disk(table_of(run), destination) : NULL;
    const struct snapshot *base = snapshot_with_id(table_of(run), json_text_at(entry, "base"));
    plan_full(run, NULL);
    if (base && (snapshot ? snapshot_precedes(base, snapshot) : base->tracker->lun == lun)) {
        extent_set_clear(pending);
        set_flag(run, "incremental", true);
        const char *doubt = snapshot_changes(base, snapshot, pending);
        if (doubt)
            plan_full(run, doubt);
    } else if (json_text_at(entry, "spoilt")[0]) {
        job_spec_warn(run->spec, "everything is copied to the destination, since %s",
                      json_text_at(entry, "spoilt"));
    } else if (entry) {
        plan_full(run, "there is no record of what has changed since the last good backup");
    } else if (backup_named(table_of(run), job_spec_destination(run->spec)->name)) {
        plan_full(run, "the destination has been replaced");
    }
}

/* Taking the snapshot. */

static struct lun *lun_of(struct run *run)
{
    struct locator locator;
    struct errmsg errmsg = { "the source of a backup is an exported LUN, lun:N" };
    bool is_lun = locator_parse(run->spec->disks[0].name, &locator, NULL) == 0 &&
                  locator.kind == LOCATE_LUN &&
                  (!locator.snapshot[0] || json_object_get(run->spec->details, "_snapshot"));
    struct lun *lun = is_lun ? snapshot_table_lun(table_of(run), &locator, &errmsg) : NULL;
    if (!lun)
        run_fail(run, "%s", errmsg.text);
    return lun;
}

/* Moves the job from its last snapshot, if it had one, to @snapshot. */
static void adopt(struct run *run, struct snapshot *snapshot)
{
    struct job_spec *spec = run->spec;
    const struct snapshot *last = own_snapshot(run);
    struct device *device;
    struct errmsg errmsg;
    int error = snapshot_open(snapshot, &device, &errmsg);
    char *name = error == 0 ? strdup(device->info.name) : NULL;
    if (error == 0 && spec->identified && device_bytes(device) != spec->len_bytes)
        error = errmsg_set(&errmsg, -ESTALE, "the LUN has been resized; start a new backup");
    if (error < 0 || !name) {
        run_fail(run, "%s", error < 0 ? errmsg.text : "out of memory");
        free(name);
        return;
    }
    if (last && snapshot_precedes(last, snapshot) && spec->identified) {
        const char *doubt = snapshot_changes(last, snapshot, spec->sets[JOB_SET_PENDING]);
        if (doubt)
            plan_full(run, doubt);
    } else {
        set_flag(run, "_planned", false);
    }
    free(spec->disks[0].name);
    spec->disks[0].name = name;
    spec->disks[0].identity = device->info.identity;
    job_spec_set_detail(spec, "_snapshot", json_string(snapshot->id));
}

static void halt_for(struct run *run, int error, const struct errmsg *errmsg)
{
    if (error == -EAGAIN)
        run_wait_out(run, errmsg);
    else
        run_fail(run, "%s", errmsg->text);
}

static void snapshot_taken(void *context, int error, const struct errmsg *errmsg)
{
    struct backup_job *job = context;
    struct run *run = job->run;
    struct lun *lun = error == 0 ? lun_of(run) : NULL;
    struct snapshot *snapshot = tracker_find(tracker_of(table_of(run), lun), job->name);
    if (error < 0)
        halt_for(run, error, errmsg);
    else if (!snapshot)
        run_fail(run, "the snapshot \"%s\" has been deleted", job->name);
    else
        adopt(run, snapshot);
    run_proceed(run, NULL);
}

/* Of those that earlier attempts took, only the one that the spec names is of use. */
static void delete_spare_snapshots(const struct run *run)
{
    struct snapshot_table *table = table_of(run);
    const struct snapshot *own = own_snapshot(run);
    for (struct snapshot *snapshot = snapshot_table_next(table, NULL), *next; snapshot;
         snapshot = next) {
        next = snapshot_table_next(table, snapshot);
        if (snapshot->job == id_of(run) && snapshot != own && !backup_has_base(table, snapshot))
            snapshot_delete(snapshot);
    }
}

static void prepare(struct run *run)
{
    struct backup_job *job = run->state;
    job->run = run;
    if (!run->env->services) {
        run_fail(run, "a backup needs the daemon");
        return;
    }
    struct lun *lun = lun_of(run);
    const struct snapshot *last = own_snapshot(run);
    if (!lun || run->spec->dry_run || (last && last->state == SNAPSHOT_FROZEN))
        return;
    if (last && last->state == SNAPSHOT_LOST && !last->lost_in_crash) {
        run_fail(run, "the snapshot %s is lost: %s", run->spec->disks[0].name, last->loss);
        return;
    }
    delete_spare_snapshots(run);
    text_format(job->name, sizeof(job->name), "backup-%" PRId64, id_of(run));
    for (unsigned n = 2; tracker_find(tracker_of(table_of(run), lun), job->name); n++)
        text_format(job->name, sizeof(job->name), "backup-%" PRId64 ".%u", id_of(run), n);
    struct errmsg errmsg;
    int error = snapshot_create(table_of(run), job->name, &lun, 1, id_of(run), snapshot_taken, job,
                                &errmsg);
    if (error < 0)
        halt_for(run, error, &errmsg);
    else
        run_await(run);
}

static int check(struct run *run, struct errmsg *errmsg)
{
    const struct job_spec *spec = run->spec;
    const struct snapshot *snapshot = source_snapshot(run);
    const struct device *source = run->disks->each[0].device, *to = destination_of(run);
    if (spec->disks[0].at_bytes > 0 || job_spec_destination(spec)->at_bytes > 0 ||
        run->disks->len_bytes != device_bytes(source))
        return errmsg_set(errmsg, -EINVAL, "a backup takes no range");
    if (snapshot && to && lun_compare(snapshot->tracker->lun, to).answer == DISKS_SAME)
        return errmsg_set(errmsg, -EINVAL, "the destination %s is the disk of lun:%u itself",
                          job_spec_destination(spec)->name, snapshot->tracker->number);
    return 0;
}

static void foresee(struct run *run)
{
    const struct lun *lun = lun_of(run);
    if (!lun)
        return;
    plan(run, lun, NULL);
    job_spec_set_detail(run->spec, "bytes_to_copy",
                        json_count(extent_set_bytes(run->spec->sets[JOB_SET_PENDING])));
}

/* Copying. */

/* If it is gone, the next attempt says why. */
static struct snapshot *frozen_source(struct run *run)
{
    struct snapshot *snapshot = source_snapshot(run);
    if (!snapshot)
        run_wait_out(run, &(struct errmsg){ "its snapshot has been lost or released" });
    return snapshot;
}

static void table_saved(struct snapshots_waiter *waiter, const struct errmsg *errmsg)
{
    struct backup_job *job = CONTAINER_OF(waiter, struct backup_job, waiter);
    if (errmsg)
        run_fail(job->run, "cannot save the state of the backup: %s", errmsg->text);
    run_proceed(job->run, job->after_save);
}

static void save_table(struct run *run, job_step_fn *next)
{
    struct backup_job *job = run->state;
    job->after_save = next;
    job->waiter.saved = table_saved;
    run_await(run);
    snapshot_table_save(table_of(run), &job->waiter);
}

static void finish(struct run *run)
{
    set_flag(run, "destination_incomplete", false);
    run_finish(run);
}

/* All was read while the snapshot was frozen, so its record is all that is needed now. */
static void note_whole(struct run *run)
{
    const struct snapshot *snapshot = own_snapshot(run);
    json_t *last_written = ((struct backup_job *)run->state)->last_written;
    if (!snapshot)
        run_wait_out(run, &(struct errmsg){ "its snapshot has been deleted" });
    else if (!backup_end(snapshot, destination_of(run), json_incref(last_written)))
        run_fail(run, "cannot note that the backup is whole; run it again");
    else
        save_table(run, finish);
}

static void copy_pending(struct run *run);

/* From here on no base can be trusted, however the job ends. */
static void note_difference(struct run *run, struct extent range)
{
    struct extent_set *different = run->spec->sets[JOB_SET_DIFFERENT];
    if (extent_set_count(different) == 0)
        backup_spoil(table_of(run), destination_of(run), "it was found to differ from the LUN");
    extent_set_add(different, range.at_bytes, range.len_bytes);
}

static void verified(struct run *run)
{
    struct job_spec *spec = run->spec;
    struct extent_set *different = spec->sets[JOB_SET_DIFFERENT];
    struct errmsg where = extents_text(different, 0);
    if (extent_set_count(different) == 0) {
        note_whole(run);
    } else if (spec->repairing) {
        run_fail(run,
                 "verification failed: the destination %s does not keep what is written to it, at "
                 "bytes %s",
                 job_spec_destination(spec)->name, where.text);
    } else {
        job_spec_warn(spec,
                      "the destination differed at bytes %s, which are copied again; a disk is "
                      "faulty, or was written behind the daemon's back",
                      where.text);
        extent_set_add_all(spec->sets[JOB_SET_PENDING], different);
        extent_set_clear(different);
        spec->repairing = true;
        run_note_change(run);
        copy_pending(run);
    }
}

static void verify(struct run *run)
{
    struct comparison *comparison = &((struct backup_job *)run->state)->comparison;
    comparison_done(comparison);
    *comparison = (struct comparison){ .differs = note_difference, .next = verified };
    comparison_start(run, comparison);
}

static json_t *sample_pending(const struct run *run)
{
    const struct extent_set *pending = run->spec->sets[JOB_SET_PENDING];
    size_t stride = extent_set_count(pending) / LAST_WRITTEN_SAMPLES + 1, index = 0;
    json_t *offsets = json_array();
    if (extent_set_count(pending) == 0)
        json_array_extend(
            offsets,
            json_object_get(backup_on_disk(table_of(run), destination_of(run)), "last_written"));
    EXTENT_SET_FOREACH (extent, pending) {
        if (index++ % stride == 0)
            offsets = json_appended(offsets, json_count(extent.at_bytes));
    }
    return offsets;
}

static void copy_pending(struct run *run)
{
    const struct extent_set *pending = run->spec->sets[JOB_SET_PENDING];
    struct backup_job *job = run->state;
    bool changes_only = destination_may_be_lun(run);
    json_decref(job->last_written);
    job->last_written = sample_pending(run);
    if (run->spec->verify)
        extent_set_add_all(run->spec->sets[JOB_SET_UNVERIFIED], pending);
    if (extent_set_count(pending) == 0)
        verify(run);
    else
        run_pass(run, &(struct pass){ .phase = "copying",
                                      .mode = changes_only || run->spec->repairing
                                                  ? TRANSFER_WRITE_CHANGES
                                                  : TRANSFER_WRITE,
                                      .skips_holes = changes_only && !run->spec->repairing,
                                      .extents = pending,
                                      .next = verify });
}

static void begin_writing(struct run *run)
{
    const struct backup_job *job = run->state;
    const struct snapshot *snapshot = frozen_source(run);
    const char *name = job_spec_destination(run->spec)->name;
    if (!snapshot)
        return;
    if (job->is_out_of_date || job->check.bytes_different > 0)
        plan_full(run, "the destination no longer holds what was copied to it");
    if (!backup_begin(table_of(run), snapshot->tracker->number, name, destination_of(run),
                      json_flag_at(run->spec->details, "incremental"))) {
        run_fail(run, "out of memory");
        return;
    }
    set_flag(run, "_planned", true);
    set_flag(run, "destination_incomplete", true);
    run_note_change(run);
    save_table(run, copy_pending);
}

static void last_written_compared(struct run *run, enum range_status status, struct extent range)
{
    (void)range;
    ((struct backup_job *)run->state)->is_out_of_date |= status == RANGE_DIFFERS;
}

/* Samples from all over would seldom tell the last backup from the one before it. */
static void check_last_written(struct run *run)
{
    const json_t *offsets =
        json_object_get(backup_on_disk(table_of(run), destination_of(run)), "last_written");
    uint64_t len_bytes = run->spec->len_bytes;
    extent_set_clear(run->scratch);
    for (size_t i = 0; i < json_array_size(offsets); i++) {
        uint64_t at = min_u64((uint64_t)json_integer_value(json_array_get(offsets, i)), len_bytes);
        extent_set_add(run->scratch, at, min_u64(SNAPSHOT_UNIT_BYTES, len_bytes - at));
    }
    extent_set_remove_all(run->scratch, run->spec->sets[JOB_SET_PENDING]);
    if (extent_set_count(run->scratch) == 0)
        begin_writing(run);
    else
        run_pass(run, &(struct pass){ .mode = TRANSFER_DIFF,
                                      .extents = run->scratch,
                                      .report = last_written_compared,
                                      .next = begin_writing });
}

static void check_destination_holds_rest(struct run *run)
{
    struct backup_job *job = run->state;
    const struct snapshot *snapshot = frozen_source(run);
    if (!snapshot)
        return;
    struct identity_match match = lun_compare(snapshot->tracker->lun, destination_of(run));
    if (match.answer != DISKS_DIFFERENT && match.evidence >= EVIDENCE_DESIGNATOR) {
        run_fail(run,
                 "the destination %s may be the disk of lun:%u itself: %s, and they hold the same "
                 "data; if it is another disk, write something to it first",
                 job_spec_destination(run->spec)->name, snapshot->tracker->number, match.reason);
        return;
    }
    set_flag(run, "_told_apart", match.answer == DISKS_DIFFERENT);
    job->check = (struct resume_check){ .next = check_last_written };
    resume_check_start(run, &job->check);
}

static void start(struct run *run)
{
    struct backup_job *job = run->state;
    const struct snapshot *snapshot = frozen_source(run);
    if (!snapshot)
        return;
    delete_spare_snapshots(run);
    if (!json_flag_at(run->spec->details, "_planned"))
        plan(run, snapshot->tracker->lun, snapshot);
    /* A good backup reads like its LUN, but the two were told apart before it was made. */
    const json_t *entry = backup_on_disk(table_of(run), destination_of(run));
    const struct snapshot *base = snapshot_with_id(table_of(run), json_text_at(entry, "base"));
    if (json_flag_at(run->spec->details, "_told_apart") ||
        (base && snapshot_precedes(base, snapshot) &&
         json_flag_at(run->spec->details, "incremental") &&
         lun_compare(snapshot->tracker->lun, destination_of(run)).evidence < EVIDENCE_NAME))
        device_note_different(destination_of(run), snapshot->tracker->lun->lasting);
    job->destination =
        (struct destination_check){ .run = run, .next = check_destination_holds_rest };
    destination_check_start(&job->destination);
}

static void close_attempt(struct run *run)
{
    struct backup_job *job = run->state;
    comparison_done(&job->comparison);
    json_decref(job->last_written);
}

static void ended(struct job *job)
{
    backups_tidy(job->jobs->services);
}

const struct job_kind backup_kind = { .name = "backup",
                                      .max_sources = 1,
                                      .state_bytes = sizeof(struct backup_job),
                                      .prepare = prepare,
                                      .check = check,
                                      .foresee = foresee,
                                      .start = start,
                                      .close = close_attempt,
                                      .ended = ended };
