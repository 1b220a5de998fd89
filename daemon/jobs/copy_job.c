/* The kinds `copy` and `rebuild`. Their steps: check what was copied before, copy what is pending,
 * and compare what is unverified. A range that is found to differ becomes pending again, and the
 * job fails, so that it is overwritten only when the operator resumes. */
#include "daemon/jobs/comparison.h"
#include "daemon/jobs/resume_check.h"
#include "daemon/jobs/salvage.h"
#include "daemon/jobs/snapshot_source.h"

#include <inttypes.h>

struct copy_job {
    struct salvage *salvage;      /* with --salvage */
    struct extent_set *unchanged; /* with --since */
    struct destination_check destination;
    struct resume_check check;
    struct comparison comparison;
    bool takes_map_on_trust; /* what the map calls rescued is not this job's work */
};

static struct salvage *salvage_of(const struct run *run)
{
    return ((struct copy_job *)run->state)->salvage;
}

/* "block 7 of lun:2, at byte 3684". */
static struct errmsg name_block(const struct run *run, uint64_t offset)
{
    const struct job_disk *disk = job_spec_destination(run->spec);
    uint64_t at = disk->at_bytes + offset;
    return errmsg_of("block %" PRIu64 " of %s, at byte %" PRIu64,
                     at / max_u64(disk->identity.block_len, 512), disk->name, at);
}

static const char *how_to_repair(const struct run *run)
{
    const struct disks *disks = run->disks;
    if (run->spec->may_overlap &&
        device_compare(disks->each[0].device, disks_destination(disks)->device).answer !=
            DISKS_DIFFERENT)
        return "do not repeat the copy: if the two are one disk, it has overwritten its source";
    if (run->env->services)
        return "\"xcopyctl resume\" copies again what differs";
    return run->spec->map_path ? "the same command copies again what differs"
                               : "the same command with --changes copies again what differs";
}

static void mark_for_repair(struct run *run, const struct extent_set *set)
{
    struct job_spec *spec = run->spec;
    extent_set_add_all(spec->sets[JOB_SET_PENDING], set);
    if (spec->verify)
        extent_set_add_all(spec->sets[JOB_SET_UNVERIFIED], set);
    extent_set_remove_all(spec->sets[JOB_SET_SOURCE_WRITTEN], set);
    extent_set_remove_all(spec->sets[JOB_SET_DESTINATION_WRITTEN], set);
    spec->repairing = true;
    run_note_change(run);
}

static void fail_verification(struct run *run)
{
    const struct extent_set *different = run->spec->sets[JOB_SET_DIFFERENT];
    struct extent first = extent_set_next(different, 0);
    uint64_t equal_bytes = run_pass_progress(run)->bytes_done;
    bool was_written = job_spec_was_written(run->spec, first);
    mark_for_repair(run, different);
    run_fail(
        run,
        "verification failed: the first difference is in %s%s; in all %s differ, at bytes %s; %s",
        name_block(run, first.at_bytes + (equal_bytes < first.len_bytes ? equal_bytes : 0)).text,
        was_written ? ", where a host or another job wrote" : "",
        text_size(extent_set_bytes(different)).text,
        extents_text(different, job_spec_destination(run->spec)->at_bytes).text,
        how_to_repair(run));
}

static void note_difference(struct run *run, struct extent range)
{
    struct job_spec *spec = run->spec;
    extent_set_add(spec->sets[JOB_SET_DIFFERENT], range.at_bytes, range.len_bytes);
    if (spec->verify)
        extent_set_add(spec->sets[JOB_SET_UNVERIFIED], range.at_bytes, range.len_bytes);
}

static void conclude(struct run *run)
{
    struct job_spec *spec = run->spec;
    const struct extent_set *different = spec->sets[JOB_SET_DIFFERENT];
    struct extent first = extent_set_next(different, 0);
    if (spec->verify && first.len_bytes > 0) {
        extent_set_clear(run->scratch);
        extent_set_add(run->scratch, first.at_bytes, first.len_bytes);
        run_pass(run, &(struct pass){ .mode = TRANSFER_COMPARE,
                                      .extents = run->scratch,
                                      .next = fail_verification });
        return;
    }
    if (first.len_bytes > 0)
        job_spec_warn(spec, "the disks were written during the job, and differ at bytes %s of %s",
                      extents_text(different, job_spec_destination(spec)->at_bytes).text,
                      job_spec_destination(spec)->name);
    if (!spec->verify)
        warn_of_other_writes(spec);
    if (salvage_of(run))
        salvage_report(salvage_of(run));
    disks_note_growth(run->disks);
    run_finish(run);
}

/* Without --verify, there is something to compare only if a write may have gone unrecorded. */
static void verify(struct run *run)
{
    struct comparison *comparison = &((struct copy_job *)run->state)->comparison;
    run->spec->repairing = false;
    if (run->spec->verify)
        extent_set_clear(run->spec->sets[JOB_SET_DIFFERENT]);
    *comparison = (struct comparison){ .differs = note_difference, .next = conclude };
    comparison_start(run, comparison);
}

/* A repair trusts no map of holes, as that may be what was wrong. */
static void copy_pending(struct run *run)
{
    const struct job_spec *spec = run->spec;
    bool changes_only = spec->changes_only || (!spec->map_path && destination_may_be_lun(run));
    struct pass pass = {
        .phase = "copying",
        .mode = changes_only || spec->repairing ? TRANSFER_WRITE_CHANGES : TRANSFER_WRITE,
        .extents = spec->sets[JOB_SET_PENDING],
        .skips_holes = changes_only && !spec->repairing,
        .next = verify,
    };
    if (salvage_of(run))
        salvage_copy(salvage_of(run), &pass);
    else if (extent_set_count(pass.extents) > 0)
        run_pass(run, &pass);
    else
        verify(run);
}

/* If most of the data is still there, these are the job's disks, and it may mend the copy. Any
 * other disk is never written, and the progress is kept for when the right one is back. */
static void judge_resume(struct run *run)
{
    const struct copy_job *job = run->state;
    const struct resume_check *check = &job->check;
    struct errmsg block = name_block(run, check->first_different);
    if (check->bytes_different == 0) {
        if (job->salvage)
            job_spec_set_detail(run->spec, "_map_is_ours", json_true());
        copy_pending(run);
    } else if (job->takes_map_on_trust) {
        job_spec_warn(run->spec,
                      "%s, differs from the source, though the map file says that it is rescued; "
                      "what the map calls rescued is not copied again",
                      block.text);
        copy_pending(run);
    } else if (!job->salvage && check->bytes_equal_data > check->bytes_different) {
        extent_set_clear(run->scratch);
        extent_set_add(run->scratch, 0, run->spec->len_bytes);
        mark_for_repair(run, run->scratch);
        extent_set_clear(run->spec->sets[JOB_SET_DIFFERENT]);
        run_fail(run,
                 "one of the disks was written since it was copied: the first difference is in %s; "
                 "if the destination may be overwritten, %s",
                 block.text, how_to_repair(run));
    } else {
        run_fail(run,
                 "these are not the same disks as when the job stopped, or they were written "
                 "since: %s, no longer holds what was copied; put the right disk back, or start "
                 "a new copy",
                 block.text);
    }
}

static void prepare(struct run *run)
{
    if (run->spec->map_path)
        ((struct copy_job *)run->state)->salvage = salvage_prepare(run);
}

static int check(struct run *run, struct errmsg *errmsg)
{
    struct job_spec *spec = run->spec;
    if (spec->since[0] && !spec->identified && !disks_destination(run->disks)->device)
        job_spec_warn(
            spec,
            "%s is a new file, so it gets the changes since \"%s\" and is no image of the LUN",
            job_spec_destination(spec)->name, spec->since);
    if (spec->since[0])
        return changes_since(run, NULL, errmsg);
    return salvage_of(run) ? salvage_check(salvage_of(run), errmsg) : 0;
}

/* There the destination may hold anything. */
static void leave_out_unchanged(struct run *run)
{
    const struct extent_set *unchanged = ((struct copy_job *)run->state)->unchanged;
    extent_set_remove_all(run->spec->sets[JOB_SET_PENDING], unchanged);
    extent_set_remove_all(run->spec->sets[JOB_SET_UNVERIFIED], unchanged);
}

static bool plan_changes(struct run *run)
{
    struct copy_job *job = run->state;
    struct errmsg errmsg = { "out of memory" };
    job->unchanged = extent_set_new(EXTENT_SET_EXACT);
    if (!job->unchanged || changes_since(run, run->scratch, &errmsg) < 0 ||
        extent_set_add(job->unchanged, 0, run->spec->len_bytes) < 0 ||
        extent_set_remove_all(job->unchanged, run->scratch) < 0) {
        run_fail(run, "%s", errmsg.text);
        return false;
    }
    leave_out_unchanged(run);
    return true;
}

static void check_progress(struct run *run)
{
    struct copy_job *job = run->state;
    job->check = (struct resume_check){ .spares_source = job->salvage,
                                        .left_out = job->unchanged,
                                        .next = judge_resume };
    if (job->salvage) {
        job->takes_map_on_trust = !json_flag_at(run->spec->details, "_map_is_ours");
        salvage_apply_map(job->salvage);
    }
    resume_check_start(run, &job->check);
}

static void start(struct run *run)
{
    struct copy_job *job = run->state;
    job->destination = (struct destination_check){ .run = run, .next = check_progress };
    if (!run->spec->since[0] || plan_changes(run))
        destination_check_start(&job->destination);
}

static bool save(struct run *run)
{
    if (salvage_of(run))
        salvage_save(salvage_of(run));
    return salvage_of(run) != NULL;
}

static void close_attempt(struct run *run)
{
    struct copy_job *job = run->state;
    comparison_done(&job->comparison);
    extent_set_free(job->unchanged);
    salvage_free(job->salvage);
}

#define COPYING                                                                          \
    .watches_writes = true, .can_salvage = true, .state_bytes = sizeof(struct copy_job), \
    .prepare = prepare, .check = check, .start = start, .save = save, .close = close_attempt

const struct job_kind copy_kind = { .name = "copy", .max_sources = 1, COPYING };
const struct job_kind rebuild_kind = { .name = "rebuild", .max_sources = JOB_MAX_SOURCES, COPYING };
