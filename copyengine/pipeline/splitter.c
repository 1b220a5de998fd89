#include "copyengine/pipeline/splitter.h"

#include "copyengine/pipeline/tuner.h"

#include <assert.h>

/* Below this, asking for the map costs more than it saves. */
#define SMALLEST_MAPPED_BYTES (4 * MIB + 1)
#define LONGEST_UNMAP_BYTES GIB

/* Members of a parity set on arrays that all report one designator seem to overlap from both
 * sides. No order suits that suspicion, so there only what is known decides. */
static void find_direction(struct splitter *splitter)
{
    unsigned sides = step_overlap_sides(&splitter->step, false);
    splitter->overlaps = sides != 0;
    if ((sides & SIDE_BOTH) == SIDE_BOTH && splitter->step.len_bytes > CHUNK_MAX_BYTES)
        sides = step_overlap_sides(&splitter->step, true);
    splitter->both_sides = (sides & SIDE_BOTH) == SIDE_BOTH;
    splitter->backward = sides & SIDE_BELOW;
}

static bool reads_one_disk(const struct step *step)
{
    return step->kind == STEP_MOVE && step->source_count == 1 &&
           location_is_disk(step_source(step, 0));
}

void splitter_begin(struct splitter *splitter, const struct step *step)
{
    /* An extent may have joined its set because it was written after the last map was fetched. */
    bool keeps_maps = reads_one_disk(step) && !step->is_extent;
    bool maps_both = keeps_maps && step->skips_holes && location_is_disk(&step->destination);
    allocation_map_begin(&splitter->source_map, keeps_maps ? step_source(step, 0) : NULL, step);
    allocation_map_begin(&splitter->destination_map, maps_both ? &step->destination : NULL, step);
    splitter->step = *step;
    splitter->split_bytes = 0;
    splitter->filemarks = 0;
    splitter->waiting = false;
    splitter->ended = step->kind == STEP_MOVE && step->len_bytes == 0;
    find_direction(splitter);
    splitter->step.out_of_order |= splitter->backward;
}

static uint64_t left_bytes(const struct splitter *splitter)
{
    return splitter->step.len_bytes - splitter->split_bytes;
}

static struct location next_source(const struct splitter *splitter)
{
    return step_source_at(&splitter->step, 0, splitter->split_bytes);
}

static struct location next_destination(const struct splitter *splitter)
{
    return location_after(&splitter->step.destination, splitter->split_bytes);
}

static void advance(struct splitter *splitter, uint64_t len_bytes)
{
    splitter->split_bytes += len_bytes;
    splitter->ended = left_bytes(splitter) == 0;
}

static bool unmaps(const struct splitter *splitter)
{
    const struct device *device = splitter->step.destination.device;
    return device->info.thin && device->info.holes_read_zero && device->info.max_zero_blocks > 0 &&
           !device->zero_declined;
}

static enum split_answer take(struct splitter *splitter, enum chunk_kind kind, uint64_t len)
{
    uint64_t offset = splitter->backward ? left_bytes(splitter) - len : splitter->split_bytes;
    splitter->chunk = chunk_new(&splitter->step, kind, offset, len);
    if (splitter->chunk) {
        splitter->chunk->must_follow = splitter->backward && splitter->split_bytes > 0;
        splitter->chunk->unmaps = kind == CHUNK_EQUAL || (kind == CHUNK_ZEROS && unmaps(splitter));
    }
    splitter->waiting = kind == CHUNK_OFFLOAD || kind == CHUNK_TAPE_OBJECT;
    if (!splitter->waiting)
        advance(splitter, len);
    return SPLIT_CHUNK;
}

/* Whole records of either tape, and whole blocks of a disk too where that stays small. */
static uint64_t tape_len(const struct step *step, uint64_t chunk_bytes)
{
    const struct location *from = step_source(step, 0), *to = &step->destination;
    uint64_t unit = least_common_multiple(location_block_bytes(from), location_block_bytes(to));
    if (unit > chunk_bytes && !(location_is_tape(from) && location_is_tape(to)))
        unit = location_block_bytes(location_is_tape(from) ? from : to);
    return max_u64(round_down(chunk_bytes, unit), unit);
}

/* Chunks end on round addresses of the destination, so only the outer two can have a part block.
 * Those of a salvage go by the source with the smallest blocks, so that each can be read alone. */
static struct location aligned_side(const struct splitter *splitter)
{
    const struct step *step = &splitter->step;
    struct location side = next_destination(splitter);
    for (size_t i = 0, smallest = SIZE_MAX; step->skips_unreadable && i < step->source_count; i++) {
        struct location from = step_source_at(step, i, splitter->split_bytes);
        if (from.device && location_block_bytes(&from) < smallest) {
            smallest = location_block_bytes(&from);
            side = from;
        }
    }
    return side;
}

static uint64_t data_len(const struct splitter *splitter, uint64_t chunk_bytes, uint64_t most_bytes)
{
    const struct step *step = &splitter->step;
    if (location_is_tape(&step->destination) ||
        (step->source_count && location_is_tape(step_source(step, 0))))
        return min_u64(tape_len(step, chunk_bytes), most_bytes);
    if (step->max_chunk_bytes)
        chunk_bytes = min_u64(chunk_bytes, step->max_chunk_bytes);
    else if (most_bytes <= chunk_bytes)
        return most_bytes;
    struct location side = aligned_side(splitter);
    uint64_t block_len = location_block_bytes(&side);
    uint64_t grain = max_u64(round_down(chunk_bytes, block_len), block_len);
    if (splitter->backward)
        return min_u64((step->destination.at_bytes + most_bytes - 1) % grain + 1, most_bytes);
    return min_u64(grain - side.at_bytes % grain, most_bytes);
}

/* Whether the data need not pass through a buffer. */
static bool may_bypass(const struct splitter *splitter)
{
    const struct step *step = &splitter->step;
    return location_is_disk(&step->destination) && step->mode == TRANSFER_WRITE &&
           !step->held.ring && !splitter->backward;
}

static bool is_disk_copy(const struct splitter *splitter)
{
    return may_bypass(splitter) && reads_one_disk(&splitter->step);
}

static bool uses_map(const struct splitter *splitter)
{
    const struct step *step = &splitter->step;
    if (!reads_one_disk(step) || !location_is_disk(&step->destination) || splitter->backward ||
        step->len_bytes < SMALLEST_MAPPED_BYTES || step->offload_only ||
        !allocation_map_usable(&splitter->source_map, step_source(step, 0)))
        return false;
    if (!mode_compares(step->mode))
        return may_bypass(splitter);
    return step->skips_holes &&
           allocation_map_usable(&splitter->destination_map, &step->destination);
}

/* Limits @most_bytes to the run that starts at @at. Returns false if @map has to be fetched. */
static bool find_run(struct splitter *splitter, struct allocation_map *map, struct location at,
                     uint64_t *most_bytes)
{
    splitter->wanted_map = map;
    if (!allocation_map_seek(map, at, left_bytes(splitter)))
        return false;
    *most_bytes = min_u64(*most_bytes, map->run_end - at.at_bytes);
    return true;
}

static enum split_answer split_hole(struct splitter *splitter, uint64_t hole_bytes,
                                    uint64_t long_bytes)
{
    struct location to = next_destination(splitter);
    uint64_t block_len = location_block_bytes(&to);
    if (to.at_bytes % block_len != 0 || hole_bytes < block_len)
        return take(splitter, CHUNK_DATA, min_u64(hole_bytes, block_len - to.at_bytes % block_len));
    uint64_t grain = round_down(unmaps(splitter) ? LONGEST_UNMAP_BYTES : long_bytes, block_len);
    return take(splitter, CHUNK_ZEROS,
                min_u64(round_down(hole_bytes, block_len), grain - to.at_bytes % grain));
}

/* An array may get an overlap wrong and still answer GOOD, so it is never given one. */
static uint64_t offload_len(const struct splitter *splitter, uint64_t most_bytes)
{
    if (!is_disk_copy(splitter) || splitter->overlaps || splitter->offload_declined ||
        splitter->step.skips_unreadable)
        return 0;
    struct location from = next_source(splitter), to = next_destination(splitter);
    uint64_t block_len = location_block_bytes(&to);
    if (from.at_bytes % block_len != 0 || to.at_bytes % block_len != 0 ||
        device_copy_limit(to.device, from.device) == 0)
        return 0;
    return round_down(most_bytes, block_len);
}

static enum split_answer split_move(struct splitter *splitter, uint64_t chunk_bytes,
                                    uint64_t long_bytes)
{
    uint64_t most_bytes = left_bytes(splitter);
    if (splitter->both_sides)
        return most_bytes > CHUNK_MAX_BYTES ? SPLIT_BOTH_SIDES
                                            : take(splitter, CHUNK_DATA, most_bytes);
    if (splitter->step.source_count == 0 && may_bypass(splitter))
        return split_hole(splitter, most_bytes, long_bytes);
    if (uses_map(splitter)) {
        if (!find_run(splitter, &splitter->source_map, next_source(splitter), &most_bytes))
            return SPLIT_NEEDS_MAP;
        if (splitter->source_map.in_hole) {
            if (!mode_compares(splitter->step.mode))
                return split_hole(splitter, most_bytes, long_bytes);
            if (!find_run(splitter, &splitter->destination_map, next_destination(splitter),
                          &most_bytes))
                return SPLIT_NEEDS_MAP;
            if (splitter->destination_map.in_hole)
                return take(splitter, CHUNK_EQUAL, most_bytes);
        }
    }
    uint64_t len = offload_len(splitter, min_u64(most_bytes, long_bytes));
    if (len > 0)
        return take(splitter, CHUNK_OFFLOAD, len);
    if (splitter->step.offload_only)
        return SPLIT_NO_OFFLOAD;
    return take(splitter, CHUNK_DATA, data_len(splitter, chunk_bytes, most_bytes));
}

enum split_answer splitter_next(struct splitter *splitter, uint64_t chunk_bytes,
                                uint64_t long_bytes)
{
    assert(!splitter->ended);
    if (splitter->waiting)
        return SPLIT_WAITING;
    switch (splitter->step.kind) {
    case STEP_COMMAND:
        return take(splitter, CHUNK_COMMAND, 0);
    case STEP_TAPE_IMAGE:
        return take(splitter, CHUNK_TAPE_OBJECT, splitter->step.source.record_bytes);
    default:
        return split_move(splitter, chunk_bytes, long_bytes);
    }
}

void splitter_note(struct splitter *splitter, const struct chunk *chunk)
{
    if (chunk->cancelled || chunk->ending != COPY_DONE)
        return;
    if (chunk->kind == CHUNK_OFFLOAD && chunk->state == CHUNK_ENDED) {
        splitter->waiting = false;
        splitter->offload_declined = chunk->done_bytes == 0;
        advance(splitter, chunk->done_bytes);
    } else if (chunk->step.kind == STEP_TAPE_IMAGE && chunk->state == CHUNK_READ) {
        bool filemark = chunk->object == TAPE_FILEMARK;
        splitter->waiting = false;
        splitter->filemarks = filemark ? splitter->filemarks + 1 : 0;
        splitter->ended = chunk->object == TAPE_END ||
                          (filemark && splitter->filemarks == splitter->step.filemark_limit);
    }
}
