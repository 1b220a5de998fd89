#include "daemon/jobs/resume_check.h"

#define SAMPLE_BYTES (32 * KIB)
#define WHOLE_BYTES (16 * MIB)
/* Where partition tables and superblocks are, and so where a new one is written. */
#define HEAD_BYTES (256 * KIB)
/* Two disks may well begin alike, so some of the data must lie further in. */
#define ENOUGH_DATA_BYTES (HEAD_BYTES + 4 * SAMPLE_BYTES)

static const uint64_t samples_in_round[] = { 256, 4096, 65536 };

/* Leaves in @set, which holds the finished part, its two ends and @count samples between them. */
static void keep_samples(struct extent_set *set, uint64_t count)
{
    uint64_t stride = round_down(extent_set_bytes(set) / count, SAMPLE_BYTES);
    uint64_t end = extent_end(extent_set_previous(set, INT64_MAX));
    uint64_t keep = HEAD_BYTES, drop = 0;
    end = round_down(end - min_u64(end, 2 * SAMPLE_BYTES), SAMPLE_BYTES);
    for (struct extent extent = extent_set_next(set, 0); extent.len_bytes && extent.at_bytes < end;
         extent = extent_set_next(set, extent_end(extent))) {
        if (keep == 0 && drop == 0)
            keep = SAMPLE_BYTES;
        extent.len_bytes = min_u64(extent.len_bytes, end - extent.at_bytes);
        extent.len_bytes = min_u64(extent.len_bytes, keep ? keep : drop);
        if (keep > 0) {
            keep -= extent.len_bytes;
            drop = stride - SAMPLE_BYTES;
        } else {
            drop -= extent.len_bytes;
            extent_set_remove(set, extent.at_bytes, extent.len_bytes);
        }
    }
}

static void sample_compared(struct run *run, enum range_status status, struct extent range)
{
    struct resume_check *check = run->step_state;
    if (status != RANGE_DIFFERS || job_spec_was_written(run->spec, range))
        return;
    if (check->bytes_different == 0 || range.at_bytes < check->first_different)
        check->first_different = range.at_bytes;
    check->bytes_different += range.len_bytes;
}

static void round_ended(struct run *run)
{
    struct resume_check *check = run->step_state;
    check->bytes_equal_data = run_pass_progress(run)->bytes_equal_data;
    if (check->bytes_different > 0 || check->bytes_equal_data >= ENOUGH_DATA_BYTES ||
        check->spares_source || !check->is_sampled)
        check->next(run);
    else
        resume_check_start(run, check);
}

void resume_check_start(struct run *run, struct resume_check *check)
{
    run->step_state = check;
    const struct device *source = run->disks->each[0].device;
    /* The allocation maps find the data of a thin disk sooner than the densest samples would. */
    size_t sampled_rounds = COUNT_OF(samples_in_round) - (source->info.thin ? 1 : 0);
    unsigned round = check->round++;
    extent_set_clear(run->scratch);
    extent_set_add(run->scratch, 0, run->spec->len_bytes);
    extent_set_remove_all(run->scratch, run->spec->sets[JOB_SET_PENDING]);
    if (check->left_out)
        extent_set_remove_all(run->scratch, check->left_out);
    uint64_t finished_bytes = extent_set_bytes(run->scratch);
    if (finished_bytes == 0) {
        check->next(run);
        return;
    }
    check->is_sampled =
        round < sampled_rounds && finished_bytes > 2 * SAMPLE_BYTES * samples_in_round[round];
    if (check->is_sampled)
        keep_samples(run->scratch, samples_in_round[round]);
    run_pass(run, &(struct pass){
                      .mode = TRANSFER_DIFF,
                      .extents = run->scratch,
                      .skips_holes = true,
                      .skips_unreadable = check->spares_source,
                      .max_chunk_bytes =
                          check->is_sampled || finished_bytes <= WHOLE_BYTES ? SAMPLE_BYTES : 0,
                      .report = sample_compared,
                      .next = round_ended,
                  });
}
