/* The kind `compare`. Its set of differences stops growing once it has as many extents as are
 * listed, and from there on they are only counted. Offsets in the result are the first disk's. */
#include "daemon/jobs/comparison.h"

static void count_difference(struct run *run, struct extent range)
{
    struct job_spec *spec = run->spec;
    struct extent_set *listed = spec->sets[JOB_SET_DIFFERENT];
    uint64_t count = json_count_at(spec->details, "extent_count");
    uint64_t bytes = json_count_at(spec->details, "bytes_different");
    uint64_t listed_end = extent_end(extent_set_previous(listed, INT64_MAX));
    if (extent_set_count(listed) < JOB_MAX_LISTED_EXTENTS || range.at_bytes <= listed_end) {
        count -= extent_set_count(listed);
        bytes -= extent_set_bytes(listed);
        extent_set_add(listed, range.at_bytes, range.len_bytes);
        count += extent_set_count(listed);
        bytes += extent_set_bytes(listed);
    } else if (range.at_bytes >= json_count_at(spec->details, "_counted_to")) {
        count += range.at_bytes > json_count_at(spec->details, "_counted_to");
        bytes += range.len_bytes;
        job_spec_set_detail(spec, "_counted_to", json_count(extent_end(range)));
    }
    job_spec_set_detail(spec, "extent_count", json_count(count));
    job_spec_set_detail(spec, "bytes_different", json_count(bytes));
}

/* What only the longer disk has counts as a difference. */
static void count_longer_end(struct run *run)
{
    struct job_spec *spec = run->spec;
    uint64_t sizes[2];
    for (size_t i = 0; i < 2; i++)
        sizes[i] = open_disk_bytes(&run->disks->each[i]) - spec->disks[i].at_bytes;
    if ((spec->identified && !spec->to_the_end) || sizes[0] == sizes[1]) {
        disks_note_growth(run->disks);
        return;
    }
    job_spec_set_detail(spec, "sizes",
                        json_pack("[oo]", json_count(sizes[0]), json_count(sizes[1])));
    count_difference(
        run, (struct extent){ spec->len_bytes, max_u64(sizes[0], sizes[1]) - spec->len_bytes });
}

static void conclude(struct run *run)
{
    struct job_spec *spec = run->spec;
    struct extent_set *listed = spec->sets[JOB_SET_DIFFERENT];
    count_longer_end(run);
    uint64_t count = json_count_at(spec->details, "extent_count");
    job_spec_set_detail(spec, "equal", json_boolean(count == 0));
    job_spec_set_detail(spec, "extents", extents_to_json(listed, spec->disks[0].at_bytes));
    job_spec_set_detail(spec, "truncated", json_boolean(count > JOB_MAX_LISTED_EXTENTS));
    extent_set_remove(listed, spec->len_bytes, INT64_MAX - spec->len_bytes);
    if (count > 0)
        warn_of_other_writes(spec);
    run_finish(run);
}

static void start(struct run *run)
{
    struct job_spec *spec = run->spec;
    struct comparison *comparison = run->state;
    /* One that had its result, and could not save it, begins again. */
    if (!json_object_get(spec->details, "extent_count") ||
        json_object_get(spec->details, "equal")) {
        json_object_clear(spec->details);
        extent_set_clear(spec->sets[JOB_SET_DIFFERENT]);
        job_spec_set_progress(spec, 0, 0);
        job_spec_set_detail(spec, "extent_count", json_count(0));
        job_spec_set_detail(spec, "bytes_different", json_count(0));
    }
    if (spec->identified &&
        device_compare(run->disks->each[0].device, run->disks->each[1].device).answer ==
            DISKS_SAME &&
        spec->disks[0].at_bytes == spec->disks[1].at_bytes)
        job_spec_warn(spec, "%s and %s are the same disk", spec->disks[0].name,
                      spec->disks[1].name);
    *comparison = (struct comparison){ .differs = count_difference,
                                       .next = conclude,
                                       .found = json_count_at(spec->details, "extent_count") > 0 };
    comparison_start(run, comparison);
}

static void close_attempt(struct run *run)
{
    comparison_done(run->state);
}

const struct job_kind compare_kind = { .name = "compare",
                                       .max_sources = 1,
                                       .only_reads = true,
                                       .watches_writes = true,
                                       .state_bytes = sizeof(struct comparison),
                                       .start = start,
                                       .close = close_attempt };
