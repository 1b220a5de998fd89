#include "daemon/commands/tokens/token_transfers.h"

/* No more than the engine moves in one piece, so that a probe never shows as progress. */
#define PROBE_BYTES (128 * KIB)

/* A position in the bytes of a list of ranges. */
struct cursor {
    struct disk_ranges disk;
    size_t index;
    uint64_t offset;
};

static bool cursor_ended(const struct cursor *cursor)
{
    return cursor->index == cursor->disk.list->count;
}

/* The bytes to the end of the present range. */
static uint64_t cursor_run(const struct cursor *cursor)
{
    return cursor->disk.list->ranges[cursor->index].len - cursor->offset;
}

static struct location cursor_location(const struct cursor *cursor)
{
    return (struct location){
        .device = cursor->disk.device,
        .at_bytes = cursor->disk.list->ranges[cursor->index].at + cursor->offset,
    };
}

static void cursor_advance(struct cursor *cursor, uint64_t len)
{
    while (!cursor_ended(cursor) && len >= cursor_run(cursor)) {
        len -= cursor_run(cursor);
        cursor->index++;
        cursor->offset = 0;
    }
    cursor->offset += len;
}

static bool runs_backwards(struct location from, struct location to, uint64_t len)
{
    return from.at_bytes < to.at_bytes && to.at_bytes - from.at_bytes < len &&
           device_may_overlap(from.device, to.device);
}

static void plan_probe(struct token_plan *plan, const struct transfer *transfer)
{
    uint64_t at = transfer->destination.at_bytes;

    plan->runs_backwards = true;
    plan->probed = (struct location){ .device = transfer->sources->device, .at_bytes = at };
    plan->probe = (struct transfer){
        .sources = &plan->probed,
        .source_count = 1,
        .destination = transfer->destination,
        .len_bytes = min_u64(transfer->sources->at_bytes + transfer->len_bytes - at, PROBE_BYTES),
        .mode = TRANSFER_COMPARE,
    };
}

/* With no @from, zeros are written. */
static void add_transfer(struct token_plan *plan, struct cursor *from, struct cursor *to,
                         uint64_t len)
{
    struct transfer *transfer = &plan->transfers[plan->count];

    *transfer = (struct transfer){ .destination = cursor_location(to), .len_bytes = len };
    cursor_advance(to, len);
    if (from) {
        plan->sources[plan->count] = cursor_location(from);
        transfer->sources = &plan->sources[plan->count];
        transfer->source_count = 1;
        if (!plan->runs_backwards && runs_backwards(*transfer->sources, transfer->destination, len))
            plan_probe(plan, transfer);
        cursor_advance(from, len);
    }
    plan->count++;
    plan->total_bytes += len;
}

void plan_token_copy(struct token_plan *out, struct disk_ranges source, uint64_t skip_bytes,
                     struct disk_ranges destination)
{
    struct cursor from = { .disk = source }, to = { .disk = destination };

    cursor_advance(&from, skip_bytes);
    while (!cursor_ended(&from) && !cursor_ended(&to))
        add_transfer(out, &from, &to, min_u64(cursor_run(&from), cursor_run(&to)));

    uint64_t whole_bytes = round_up(out->total_bytes, destination.device->info.block_len);
    if (whole_bytes > out->total_bytes)
        add_transfer(out, NULL, &to, whole_bytes - out->total_bytes);
}

void plan_tell_apart(struct token_plan *plan)
{
    plan->runs_backwards = false;
    for (size_t i = 0; i < plan->count; i++)
        plan->sources[i].told_apart = true;
}

void plan_zeros(struct token_plan *out, struct disk_ranges destination)
{
    struct cursor to = { .disk = destination };

    while (!cursor_ended(&to))
        add_transfer(out, NULL, &to, cursor_run(&to));
}
