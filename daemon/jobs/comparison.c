#include "daemon/jobs/comparison.h"

#define MAX_ROUNDS 3

struct extent_set *comparison_set(const struct job_spec *spec)
{
    return spec->sets[spec->kind->only_reads ? JOB_SET_PENDING : JOB_SET_UNVERIFIED];
}

static struct extent next_within(const struct extent_set *set, uint64_t from_bytes,
                                 uint64_t end_bytes)
{
    struct extent extent = extent_set_next(set, from_bytes);
    extent.len_bytes = min_u64(extent.len_bytes, end_bytes - min_u64(end_bytes, extent.at_bytes));
    return extent;
}

static void range_compared(struct run *run, enum range_status status, struct extent range)
{
    struct comparison *comparison = run->step_state;
    const struct job_spec *spec = run->spec;
    if (status == RANGE_DIFFERS) {
        if (extent_set_add(comparison->reported, range.at_bytes, range.len_bytes) < 0)
            run_fail(run, "out of memory");
        return;
    }
    uint64_t end = extent_end(range);
    extent_set_remove(comparison_set(spec), range.at_bytes, range.len_bytes);
    for (struct extent part = next_within(spec->written_in_pass, range.at_bytes, end);
         part.len_bytes > 0; part = next_within(spec->written_in_pass, extent_end(part), end))
        extent_set_add(comparison_set(spec), part.at_bytes, part.len_bytes);
    for (struct extent part = next_within(comparison->reported, range.at_bytes, end);
         part.len_bytes > 0; part = next_within(comparison->reported, extent_end(part), end)) {
        comparison->found = true;
        comparison->differs(run, part);
    }
    extent_set_remove(comparison->reported, 0, end);
}

/* What is left was written while it was read. If that write only may have gone to one of our
 * disks, having read them alike each time has to do. */
static void conclude(struct run *run, struct comparison *comparison)
{
    EXTENT_SET_FOREACH (left, run->scratch) {
        if (!comparison->found && job_spec_was_written(run->spec, left) &&
            (run->spec->verify || run->spec->kind->only_reads)) {
            run_fail(run,
                     "the disks cannot be compared, as a host or another job keeps writing to "
                     "them: bytes %s of %s",
                     extents_text(run->scratch, run->spec->disks[0].at_bytes).text,
                     run->spec->disks[0].name);
            return;
        }
    }
    if (!comparison->found || !run->spec->verify)
        extent_set_remove_all(comparison_set(run->spec), run->scratch);
    comparison->next(run);
}

static void next_round(struct run *run)
{
    struct comparison *comparison = run->step_state;
    extent_set_clear(run->scratch);
    extent_set_add_all(run->scratch, comparison_set(run->spec));
    /* What a salvage could not read is not there to be verified. */
    if (!run->spec->kind->only_reads)
        extent_set_remove_all(run->scratch, run->spec->sets[JOB_SET_PENDING]);
    if (extent_set_count(run->scratch) == 0 || comparison->rounds == MAX_ROUNDS ||
        (comparison->found && comparison->rounds > 0)) {
        conclude(run, comparison);
        return;
    }
    comparison->rounds++;
    run_pass(run, &(struct pass){ .phase = run->spec->kind->only_reads ? "comparing" : "verifying",
                                  .mode = TRANSFER_DIFF,
                                  .extents = run->scratch,
                                  .skips_holes = run->spec->skips_holes,
                                  .report = range_compared,
                                  .next = next_round });
}

void comparison_start(struct run *run, struct comparison *comparison)
{
    run->step_state = comparison;
    comparison->reported = extent_set_new(EXTENT_SET_EXACT);
    if (comparison->reported)
        next_round(run);
    else
        run_fail(run, "out of memory");
}

void comparison_done(struct comparison *comparison)
{
    extent_set_free(comparison->reported);
}

void warn_of_other_writes(struct job_spec *spec)
{
    const struct job_disk *disks[] = { &spec->disks[0], job_spec_destination(spec) };
    for (size_t i = 0; i < COUNT_OF(disks); i++) {
        const struct extent_set *written = spec->sets[JOB_SET_SOURCE_WRITTEN + i];
        if (extent_set_count(written) > 0)
            job_spec_warn(spec,
                          "a host or another job wrote to the %s %s%s while this job was "
                          "unfinished, so the disks may differ there: bytes %s",
                          i == 0 ? "source" : "destination", disks[i]->name,
                          i == 0 && spec->source_count > 1 ? " or another member" : "",
                          extents_text(written, disks[i]->at_bytes).text);
    }
}
