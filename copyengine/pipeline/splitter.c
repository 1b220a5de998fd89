#include "copyengine/pipeline/splitter.h"

#include "copyengine/pipeline/tuner.h"

#include <assert.h>

/* Below this, asking for the map costs more than it saves. */
#define SMALLEST_MAPPED_BYTES (4 * MIB + 1)
#define LONGEST_UNMAP_BYTES GIB

enum side {
    SIDE_SAME = 1,
    SIDE_BELOW = 2,
    SIDE_ABOVE = 4,
    SIDE_BOTH = SIDE_BELOW | SIDE_ABOVE
};

/* The sides from which sources may overlap the destination, or with @surely are known to. */
static unsigned overlap_sides(const struct step *step, bool surely)
{
    const struct location *to = &step->destination;
    unsigned sides = 0;
    for (size_t i = 0; i < step->source_count && step->mode != TRANSFER_COMPARE; i++) {
        const struct location *from = step_source(step, i);
        if (!locations_may_overlap(from, step->len_bytes, to, step->len_bytes) ||
            (surely && to->device &&
             device_compare(from->device, to->device).evidence < EVIDENCE_NAME))
            continue;
        if (location_address(from) == location_address(to))
            sides |= SIDE_SAME;
        else
            sides |= location_address(from) < location_address(to) ? SIDE_BELOW : SIDE_ABOVE;
    }
    return sides;
}

/* Members of a parity set on arrays that all report one designator seem to overlap from both
 * sides. No order suits that suspicion, so there only what is known decides. */
static void find_direction(struct splitter *splitter)
{
    unsigned sides = overlap_sides(&splitter->step, false);
    splitter->overlaps = sides != 0;
    if ((sides & SIDE_BOTH) == SIDE_BOTH && splitter->step.len_bytes > CHUNK_MAX_BYTES)
        sides = overlap_sides(&splitter->step, true);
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
    allocation_map_begin(&splitter->source_map, reads_one_disk(step) ? step_source(step, 0) : NULL,
                         step);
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
    return location_after(step_source(&splitter->step, 0), splitter->split_bytes);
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

static enum split_answer take(struct splitter *splitter, enum chunk_kind kind, uint64_t len)
{
    uint64_t offset = splitter->backward ? left_bytes(splitter) - len : splitter->split_bytes;
    splitter->chunk = chunk_new(&splitter->step, kind, offset, len);
    if (splitter->chunk)
        splitter->chunk->must_follow = splitter->backward && splitter->split_bytes > 0;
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

/* Chunks end on round addresses of the destination, so only the outer two can have a part block. */
static uint64_t data_len(const struct splitter *splitter, uint64_t chunk_bytes, uint64_t most_bytes)
{
    const struct step *step = &splitter->step;
    if (location_is_tape(&step->destination) ||
        (step->source_count && location_is_tape(step_source(step, 0))))
        return min_u64(tape_len(step, chunk_bytes), most_bytes);
    if (most_bytes <= chunk_bytes)
        return most_bytes;
    uint64_t grain = round_down(chunk_bytes, location_block_bytes(&step->destination));
    if (splitter->backward)
        return (step->destination.at_bytes + most_bytes - 1) % grain + 1;
    return grain - next_destination(splitter).at_bytes % grain;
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
    return is_disk_copy(splitter) && step->len_bytes >= SMALLEST_MAPPED_BYTES &&
           !step->offload_only &&
           allocation_map_usable(&splitter->source_map, step_source(step, 0));
}

static enum split_answer split_hole(struct splitter *splitter, uint64_t hole_bytes,
                                    uint64_t long_bytes)
{
    struct location to = next_destination(splitter);
    const struct device *device = to.device;
    uint64_t block_len = location_block_bytes(&to);
    if (to.at_bytes % block_len != 0 || hole_bytes < block_len)
        return take(splitter, CHUNK_DATA, min_u64(hole_bytes, block_len - to.at_bytes % block_len));
    bool unmaps = device->info.thin && device->info.holes_read_zero &&
                  device->info.max_zero_blocks > 0 && !device->zero_declined;
    uint64_t grain = round_down(unmaps ? LONGEST_UNMAP_BYTES : long_bytes, block_len);
    uint64_t len = min_u64(round_down(hole_bytes, block_len), grain - to.at_bytes % grain);
    enum split_answer answer = take(splitter, CHUNK_ZEROS, len);
    if (splitter->chunk)
        splitter->chunk->unmaps = unmaps;
    return answer;
}

/* An array may get an overlap wrong and still answer GOOD, so it is never given one. */
static uint64_t offload_len(const struct splitter *splitter, uint64_t most_bytes)
{
    if (!is_disk_copy(splitter) || splitter->overlaps || splitter->offload_declined)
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
        struct allocation_map *map = splitter->wanted_map = &splitter->source_map;
        if (!allocation_map_seek(map, next_source(splitter), most_bytes))
            return SPLIT_NEEDS_MAP;
        most_bytes = min_u64(most_bytes, map->run_end - next_source(splitter).at_bytes);
        if (map->in_hole)
            return split_hole(splitter, most_bytes, long_bytes);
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
        splitter->offload_declined = chunk->written_bytes == 0;
        advance(splitter, chunk->written_bytes);
    } else if (chunk->step.kind == STEP_TAPE_IMAGE && chunk->state == CHUNK_READ) {
        bool filemark = chunk->object == TAPE_FILEMARK;
        splitter->waiting = false;
        splitter->filemarks = filemark ? splitter->filemarks + 1 : 0;
        splitter->ended = chunk->object == TAPE_END ||
                          (filemark && splitter->filemarks == splitter->step.filemark_limit);
    }
}
