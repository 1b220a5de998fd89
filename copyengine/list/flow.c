#include "copyengine/list/flow.h"

#include <assert.h>

/* A disk can start and stop at any byte. */
static uint64_t stride(const struct location *location)
{
    return location_is_tape(location) ? location->record_bytes : 1;
}

static struct location take_from_location(struct location *location, uint64_t len)
{
    struct location taken = *location;
    location->at_bytes += len;
    return taken;
}

static struct location take_from_queue(struct residual_queue *queue, uint64_t len)
{
    queue->start += len;
    queue->len -= len;
    return (struct location){ .memory = queue->memory, .at_bytes = queue->start - len };
}

static struct location add_to_queue(struct residual_queue *queue, uint64_t len)
{
    assert(range_fits(queue->start + queue->len, len, queue->size));
    queue->len += len;
    return (struct location){ .memory = queue->memory,
                              .at_bytes = queue->start + queue->len - len };
}

static bool move(struct step *step, struct location from, struct location to, uint64_t len)
{
    step->source = from;
    step->source_count = 1;
    step->destination = to;
    step->len_bytes = len;
    return true;
}

/* Returns whether it took a step to move the queue to the start of its memory. */
static bool rewind_queue(struct residual_queue *queue, struct step *step)
{
    uint64_t len = queue->len;
    bool moves = len > 0 && queue->start > 0;
    struct location from = take_from_queue(queue, len);
    queue->start = 0;
    struct location to = add_to_queue(queue, len);
    return moves && move(step, from, to, len);
}

static bool make_room(struct residual_queue *queue, uint64_t len, struct step *step)
{
    return !range_fits(queue->start + queue->len, len, queue->size) && rewind_queue(queue, step);
}

static struct location from_source(struct flow *flow, uint64_t len)
{
    flow->left.read_bytes -= len;
    return take_from_location(&flow->left.source, len);
}

static struct location to_destination(struct flow *flow, uint64_t len, struct step *step)
{
    flow->left.write_bytes -= len;
    step->counts = flow->left.destination.device != NULL;
    return take_from_location(&flow->left.destination, len);
}

static void count_processed(struct flow *flow, uint64_t len, struct step *step)
{
    flow->left.process_bytes -= len;
    step->held = flow->held;
    flow->held.at += len;
}

static uint64_t queued_read(const struct flow *flow)
{
    return flow->left.skips_read_queue ? 0 : flow->read.len;
}

static uint64_t queued_processed(const struct flow *flow)
{
    return flow->left.skips_processed_queue ? 0 : flow->processed.len;
}

static bool write_queued(struct flow *flow, struct step *step)
{
    uint64_t len = round_down(min_u64(queued_processed(flow), flow->left.write_bytes),
                              stride(&flow->left.destination));
    if (len == 0)
        return false;
    struct location from = take_from_queue(&flow->processed, len);
    return move(step, from, to_destination(flow, len, step), len);
}

/* Processes bytes from the read queue, or with that empty from the source, without a stop. */
static bool process_across(struct flow *flow, struct step *step)
{
    const struct flow_sizes *left = &flow->left;
    uint64_t queued = queued_read(flow);
    uint64_t unit =
        least_common_multiple(queued ? 1 : stride(&left->source), stride(&left->destination));
    uint64_t len = min_u64(left->process_bytes, left->write_bytes);
    len = round_down(queued ? min_u64(len, queued) : len, unit);
    if (len == 0 || queued_processed(flow) > 0 || unit > TAPE_MAX_COMMON_BYTES)
        return false;
    count_processed(flow, len, step);
    struct location from = queued ? take_from_queue(&flow->read, len) : from_source(flow, len);
    return move(step, from, to_destination(flow, len, step), len);
}

/* The same into the processed queue: enough for the next record, or all that stays behind. */
static bool process_into_queue(struct flow *flow, struct step *step)
{
    const struct flow_sizes *left = &flow->left;
    uint64_t queued = queued_read(flow), len = left->process_bytes;
    if (len == 0 || (queued == 0 && location_is_tape(&left->source)))
        return false;
    if (left->write_bytes > 0)
        len = min_u64(len, stride(&left->destination) - flow->processed.len);
    if (queued > 0)
        len = min_u64(len, queued);
    if (make_room(&flow->processed, len, step))
        return true;
    count_processed(flow, len, step);
    struct location from = queued ? take_from_queue(&flow->read, len) : from_source(flow, len);
    return move(step, from, add_to_queue(&flow->processed, len), len);
}

static bool read_into_queue(struct flow *flow, struct step *step)
{
    const struct flow_sizes *left = &flow->left;
    if (left->read_bytes == 0)
        return false;
    uint64_t len = location_is_tape(&left->source) ? left->source.record_bytes : left->read_bytes;
    if (make_room(&flow->read, len, step))
        return true;
    struct location from = from_source(flow, len);
    return move(step, from, add_to_queue(&flow->read, len), len);
}

static bool pad_queue(struct flow *flow, struct step *step)
{
    uint64_t len = flow->left.pad_bytes;
    if (len == 0)
        return false;
    if (make_room(&flow->processed, len, step))
        return true;
    flow->left.pad_bytes = 0;
    step->destination = add_to_queue(&flow->processed, len);
    step->len_bytes = len;
    return true;
}

static bool next_in_order(struct flow *flow, struct step *step)
{
    *step = flow->model;
    if (write_queued(flow, step) || process_across(flow, step) || process_into_queue(flow, step) ||
        read_into_queue(flow, step) || pad_queue(flow, step))
        return true;
    if (flow->left.drops_read)
        flow->read.len = 0;
    if (flow->left.drops_processed)
        flow->processed.len = 0;
    return false;
}

static int rank(const struct step *step)
{
    bool reads_disk = step->source_count > 0 && step->source.device;
    return step->destination.device ? 3 - reads_disk : 1 - reads_disk;
}

/* Between overlapping ranges, everything has to be read before anything can overwrite it: first
 * what goes into the queues, then the run that moves across, and last what comes out of them.
 * The order is safe because the queues have room for the whole segment. */
static void sort_for_overlap(struct flow *flow)
{
    struct step *sorted = flow->sorted;
    for (struct step step; next_in_order(flow, &step);) {
        assert(flow->sorted_count < COUNT_OF(flow->sorted));
        size_t at = flow->sorted_count++;
        for (; at > 0 && rank(&sorted[at - 1]) > rank(&step); at--)
            sorted[at] = sorted[at - 1];
        sorted[at] = step;
    }
    for (size_t i = 0; i < flow->sorted_count; i++)
        sorted[i].out_of_order = flow->sorted_count > 1;
}

void flow_begin(struct flow *flow, const struct flow_sizes *sizes, const struct step *model,
                uint8_t *ring, uint64_t ring_size)
{
    flow->left = *sizes;
    flow->model = *model;
    flow->fresh = true;
    flow->sorted_count = flow->sorted_next = 0;
    flow->held = (struct held_data){ .size = ring_size, .at = flow->held_bytes };
    flow->held.ring = ring;
    flow->held_bytes += ring ? sizes->process_bytes : 0;
    flow->held.from = flow->held_bytes - min_u64(flow->held_bytes, ring_size);
}

bool flow_next(struct flow *flow, struct step *step)
{
    const struct flow_sizes *left = &flow->left;
    if (flow->fresh) {
        *step = flow->model;
        if (rewind_queue(&flow->read, step) || rewind_queue(&flow->processed, step))
            return true;
        flow->fresh = false;
        if (locations_may_overlap(&left->source, left->read_bytes, &left->destination,
                                  left->write_bytes))
            sort_for_overlap(flow);
    }
    if (flow->sorted_next == flow->sorted_count)
        return next_in_order(flow, step);
    *step = flow->sorted[flow->sorted_next++];
    return true;
}
