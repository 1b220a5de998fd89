/* The plainest plan: one step for each transfer. */
#include "copyengine/plan.h"

#include <stdlib.h>

struct transfer_plan {
    struct plan plan;
    const struct transfer *transfers;
    size_t count, next;
};

static const struct location *first_out_of_range(const struct transfer *transfer)
{
    for (size_t i = 0; i < transfer->source_count; i++)
        if (!location_fits(&transfer->sources[i], transfer->len_bytes))
            return &transfer->sources[i];
    return location_fits(&transfer->destination, transfer->len_bytes) ? NULL
                                                                      : &transfer->destination;
}

static enum plan_answer next_transfer(struct plan *plan, struct step *step,
                                      struct copy_result *refusal)
{
    struct transfer_plan *own = CONTAINER_OF(plan, struct transfer_plan, plan);
    step->segment = own->next;
    if (own->next == own->count)
        return PLAN_END;
    const struct transfer *transfer = &own->transfers[own->next++];
    const struct location *outside = first_out_of_range(transfer);
    if (outside) {
        refusal->scsi_result = scsi_check_condition(KEY_COPY_ABORTED, ASC_NONE);
        refusal->device = outside->device;
        errmsg_set(&refusal->errmsg, 0, "%s: the range runs past the end of the disk",
                   outside->device->info.name);
        return PLAN_REFUSAL;
    }
    step->sources = transfer->sources;
    step->source_count = transfer->source_count;
    step->destination = transfer->destination;
    step->len_bytes = transfer->len_bytes;
    step->mode = transfer->mode;
    step->counts = true;
    return PLAN_STEP;
}

static void release_plan(struct plan *plan)
{
    free(CONTAINER_OF(plan, struct transfer_plan, plan));
}

struct copy *copy_start(struct engine *engine, const struct transfer *transfers, size_t count,
                        const struct copy_options *options)
{
    static const struct plan_ops ops = { .next = next_transfer, .release = release_plan };
    struct transfer_plan *own = malloc(sizeof(*own));
    if (!own)
        return NULL;
    *own = (struct transfer_plan){ .plan.ops = &ops, .transfers = transfers, .count = count };
    struct copy *copy = copy_start_plan(engine, &own->plan, options);
    if (!copy)
        free(own);
    return copy;
}
