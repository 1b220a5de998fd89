#include "daemon/commands/tokens/token_transfers.h"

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

const struct transfer *plan_backward_transfer(const struct token_plan *plan)
{
    for (size_t i = 0; i < plan->count; i++) {
        const struct transfer *transfer = &plan->transfers[i];
        const struct location *from = transfer->sources, *to = &transfer->destination;
        if (from && location_address(from, to) < location_address(to, from) &&
            locations_may_overlap(from, transfer->len_bytes, to, transfer->len_bytes))
            return transfer;
    }
    return NULL;
}

void plan_zeros(struct token_plan *out, struct disk_ranges destination)
{
    struct cursor to = { .disk = destination };

    while (!cursor_ended(&to))
        add_transfer(out, NULL, &to, cursor_run(&to));
}
