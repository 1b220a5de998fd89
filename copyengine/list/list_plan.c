/* The plan of an EXTENDED COPY: its segments in order, and then those that hand reservations back.
 */
#include "copyengine/list/sizing.h"

#include <stdlib.h>
#include <string.h>

struct list_run {
    struct plan plan;
    struct xcopy_list *list;
    size_t next_segment;
    bool flowing;
    struct flow flow;
    uint8_t *held; /* a ring, and as much again in which to straighten it */

    bool in_epilogue, last_segment_due;
    size_t reached;

    struct device *drives[];
};

static bool plan_command(const struct segment *segment, struct step *step,
                         struct copy_result *refusal)
{
    bool verifies = segment->type->code == SEGMENT_VERIFY_DEVICE;
    const struct cscd *cscd = verifies ? segment->source.cscd : segment->destination.cscd;
    if (!segment_needs_device(cscd, refusal))
        return false;
    /* Our own unit was ready when it was bound. Its reservations are the device server's, and
     * must not be made on the disk behind it. */
    if (cscd->exported)
        return verifies ||
               segment_refuse(refusal, ASC_INVALID_COPY_OPERATION, SEGMENT_DESTINATION_AT,
                              "a copy cannot register with an exported disk");
    step->kind = STEP_COMMAND;
    step->destination.device = cscd->device;
    segment->type->command(segment, step);
    return true;
}

static struct location image_end(const struct cscd *cscd)
{
    return (struct location){
        .device = cscd->device,
        .record_bytes = cscd->fixed ? cscd->block_len : (uint32_t)TAPE_MAX_RECORD_BYTES,
        .fixed_block_len = cscd->block_len,
    };
}

static bool plan_tape_image(const struct segment *segment, struct step *step,
                            struct copy_result *refusal)
{
    const struct cscd *from = segment->source.cscd, *to = segment->destination.cscd;
    if (!segment_needs_device(from, refusal) || !segment_needs_device(to, refusal))
        return false;
    if ((to->fixed && to->block_len != from->block_len) || from->block_len > TAPE_MAX_RECORD_BYTES)
        return segment_refuse(refusal, ASC_INVALID_COPY_OPERATION, SEGMENT_DESTINATION_AT,
                              "the block lengths of the two tapes do not suit an image copy");
    step->kind = STEP_TAPE_IMAGE;
    step->source = image_end(from);
    step->source_count = 1;
    step->destination = image_end(to);
    step->filemark_limit = segment->count;
    step->counts = true;
    return true;
}

static bool make_queues(struct list_run *run)
{
    uint64_t unit = 1;
    for (size_t i = 0; i < run->list->segment_count; i++) {
        const struct segment *segment = &run->list->segments[i];
        unit = max_u64(unit, segment_end_unit(&segment->source));
        unit = max_u64(unit, segment_end_unit(&segment->destination));
    }
    uint64_t size = QUEUE_UNITS * unit;
    uint8_t *memory = malloc(2 * size);
    run->flow.read = (struct residual_queue){ .memory = memory, .size = size };
    run->flow.processed =
        (struct residual_queue){ .memory = memory ? memory + size : NULL, .size = size };
    return memory != NULL;
}

static bool plan_flow(struct list_run *run, struct segment *segment, const struct step *model,
                      struct copy_result *refusal)
{
    struct flow_sizes sizes;
    if (segment->type->rule == COUNT_IMAGE_BLOCKS
            ? !segment_size_block_image(segment, &sizes, refusal)
            : !segment_size(run->list, segment, &run->flow, &sizes, refusal))
        return false;
    segment->write_bytes = sizes.write_bytes;
    flow_begin(&run->flow, &sizes, model, segment_holds_data(segment) ? run->held : NULL,
               XCOPY_MAX_HELD_BYTES);
    run->flowing = true;
    return true;
}

/* A segment that has nothing to do yet leaves @step a move of no bytes. */
static enum plan_answer begin_segment(struct list_run *run, size_t index, struct step *step,
                                      struct copy_result *refusal)
{
    struct segment *segment = &run->list->segments[index];
    *step = (struct step){ .segment = index, .offload_only = segment->fast_only };
    bool planned = segment_check_ends(segment, refusal);
    if (!planned || segment->type->runs_last != run->in_epilogue)
        return planned ? PLAN_STEP : PLAN_REFUSAL;
    if (segment->type->rule == COUNT_NO_DATA)
        planned = plan_command(segment, step, refusal);
    else if (segment->type->rule == COUNT_IMAGE_FILEMARKS)
        planned = plan_tape_image(segment, step, refusal);
    else
        planned = plan_flow(run, segment, step, refusal);
    return planned ? PLAN_STEP : PLAN_REFUSAL;
}

static enum plan_answer next_step(struct plan *plan, struct step *step, struct copy_result *refusal)
{
    struct list_run *run = CONTAINER_OF(plan, struct list_run, plan);
    if (run->flowing && flow_next(&run->flow, step))
        return PLAN_STEP;
    run->flowing = false;
    if (run->in_epilogue ? run->last_segment_due : run->next_segment < run->list->segment_count) {
        run->last_segment_due = false;
        return begin_segment(run, run->in_epilogue ? run->next_segment - 1 : run->next_segment++,
                             step, refusal);
    }
    step->segment = run->list->segment_count;
    return PLAN_END;
}

/* One at a time, so that each is tried whatever became of the one before. */
static bool resume(struct plan *plan, size_t reached)
{
    struct list_run *run = CONTAINER_OF(plan, struct list_run, plan);
    if (!run->in_epilogue) {
        run->in_epilogue = true;
        run->flowing = false;
        run->reached = reached;
        run->next_segment = 0;
    }
    run->last_segment_due = false;
    while (!run->last_segment_due && run->next_segment < run->reached)
        run->last_segment_due = run->list->segments[run->next_segment++].type->runs_last;
    return run->last_segment_due;
}

static void explain(struct plan *plan, struct copy_result *result)
{
    struct list_run *run = CONTAINER_OF(plan, struct list_run, plan);
    if (result->progress.segment >= run->list->segment_count)
        return;
    const struct segment *segment = &run->list->segments[result->progress.segment];
    const struct cscd *to = segment->destination.cscd;
    if (result->ending == COPY_DEVICE_FAILED) {
        bool source = result->origin == ORIGIN_SOURCE || !to;
        result->scsi_result =
            result_at_cscd(result->scsi_result, source ? segment->source.cscd : to);
        if (source && result->scsi_result.origin != ORIGIN_NONE)
            result->scsi_result.origin = ORIGIN_SOURCE;
    }
    uint64_t written_bytes = result->progress.segment_bytes;
    if (written_bytes == 0 || written_bytes > segment->write_bytes || !to)
        return;
    uint64_t unit = max_u64(to->block_len, 1);
    result->scsi_result.has_information = true;
    result->scsi_result.information = round_up(segment->write_bytes - written_bytes, unit) / unit;
}

struct list_run *list_run_new(struct xcopy_list *list)
{
    static const struct plan_ops ops = { .next = next_step, .explain = explain, .resume = resume };
    struct list_run *run = calloc(1, sizeof(*run) + list->cscd_count * sizeof(struct device *));
    if (!run)
        return NULL;
    run->list = list;
    run->plan = (struct plan){ .ops = &ops, .drives = run->drives };
    for (size_t i = 0; i < list->cscd_count; i++)
        if (list->cscds[i].device && cscd_is_stream(&list->cscds[i]))
            run->drives[run->plan.drive_count++] = list->cscds[i].device;
    run->held = list->holds_data ? malloc(2 * XCOPY_MAX_HELD_BYTES) : NULL;
    if (make_queues(run) && (run->held || !list->holds_data))
        return run;
    list_run_free(run);
    return NULL;
}

void list_run_free(struct list_run *run)
{
    if (!run)
        return;
    free(run->flow.read.memory);
    free(run->held);
    free(run);
}

struct plan *list_run_plan(struct list_run *run)
{
    return &run->plan;
}

struct view list_run_held_data(struct list_run *run, bool *dropped)
{
    uint64_t total = run->flow.held_bytes;
    *dropped = total > XCOPY_MAX_HELD_BYTES;
    if (!*dropped)
        return (struct view){ run->held, total };
    size_t oldest = total % XCOPY_MAX_HELD_BYTES;
    memcpy(run->held + XCOPY_MAX_HELD_BYTES, run->held, oldest);
    return (struct view){ run->held + oldest, XCOPY_MAX_HELD_BYTES };
}
