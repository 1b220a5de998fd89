#include "copyengine/pipeline/cutter.h"

#include "copyengine/pipeline/tuner.h"

/* Below these, asking for the map or skipping a hole costs more than it saves. */
#define SMALLEST_MAPPED_BYTES (4 * MIB + 1)
#define SMALLEST_HOLE_BYTES (64 * KIB)
#define LONGEST_UNMAP_BYTES GIB
#define MAP_AHEAD_BYTES GIB

enum side {
    SIDE_SAME = 1,
    SIDE_BELOW = 2,
    SIDE_ABOVE = 4,
    SIDE_BOTH = SIDE_BELOW | SIDE_ABOVE
};

/* The sides from which sources may overlap the destination, or with @surely are known to. */
static unsigned overlap_sides(const struct step *step, bool surely)
{
    const struct place *to = &step->destination;
    unsigned sides = 0;
    for (size_t i = 0; i < step->source_count && step->mode != TRANSFER_COMPARE; i++) {
        const struct place *from = step_source(step, i);
        if (!places_may_overlap(from, step->len_bytes, to, step->len_bytes) ||
            (surely && to->device && !device_same_medium(from->device, to->device)))
            continue;
        if (place_address(from) == place_address(to))
            sides |= SIDE_SAME;
        else
            sides |= place_address(from) < place_address(to) ? SIDE_BELOW : SIDE_ABOVE;
    }
    return sides;
}

/* Members of a parity set on arrays that all report one designator seem to overlap from both
 * sides. No order suits that suspicion, so there only what is known decides. */
static void find_direction(struct cutter *cutter)
{
    unsigned sides = overlap_sides(&cutter->step, false);
    cutter->overlaps = sides != 0;
    if ((sides & SIDE_BOTH) == SIDE_BOTH && cutter->step.len_bytes > CHUNK_MAX_BYTES)
        sides = overlap_sides(&cutter->step, true);
    cutter->both_sides = (sides & SIDE_BOTH) == SIDE_BOTH;
    cutter->backward = sides & SIDE_BELOW;
}

static bool reads_one_disk(const struct step *step)
{
    return step->kind == STEP_MOVE && step->source_count == 1 &&
           place_is_disk(step_source(step, 0));
}

static uint64_t bytes_beyond(const struct place *place)
{
    return device_bytes(place->device) - min_u64(place->at_bytes, device_bytes(place->device));
}

/* Some arrays scan the whole disk for each map, so one map serves all the steps that read on from
 * one another, for as long as none of them may write ahead in the source. */
static void carry_map_over(struct cutter *cutter, const struct step *step)
{
    const struct place *from = reads_one_disk(step) ? step_source(step, 0) : NULL;
    if (!from || from->device != cutter->onward.device || from->at_bytes != cutter->onward.at_bytes)
        cutter->run_end = cutter->run_count = cutter->next_run = 0;
    cutter->onward = (struct place){ 0 };
    if (!from)
        return;
    struct place onward = place_after(from, step->len_bytes);
    if (!places_may_overlap(&onward, bytes_beyond(&onward), &step->destination, step->len_bytes))
        cutter->onward = onward;
}

void cutter_begin(struct cutter *cutter, const struct step *step)
{
    carry_map_over(cutter, step);
    cutter->step = *step;
    cutter->cut_bytes = 0;
    cutter->filemarks = 0;
    cutter->waiting = cutter->in_hole = false;
    cutter->ended = step->kind == STEP_MOVE && step->len_bytes == 0;
    find_direction(cutter);
    cutter->step.out_of_order |= cutter->backward;
}

static uint64_t left_bytes(const struct cutter *cutter)
{
    return cutter->step.len_bytes - cutter->cut_bytes;
}

static struct place next_source(const struct cutter *cutter)
{
    return place_after(step_source(&cutter->step, 0), cutter->cut_bytes);
}

static struct place next_destination(const struct cutter *cutter)
{
    return place_after(&cutter->step.destination, cutter->cut_bytes);
}

static void advance(struct cutter *cutter, uint64_t len_bytes)
{
    cutter->cut_bytes += len_bytes;
    cutter->ended = left_bytes(cutter) == 0;
}

static enum cut_answer take(struct cutter *cutter, enum chunk_kind kind, uint64_t len,
                            struct piece *out)
{
    *out = (struct piece){
        .kind = kind,
        .offset = cutter->backward ? left_bytes(cutter) - len : cutter->cut_bytes,
        .len_bytes = len,
        .must_follow = cutter->backward && cutter->cut_bytes > 0,
    };
    cutter->waiting = kind == CHUNK_OFFLOAD || kind == CHUNK_TAPE_OBJECT;
    if (!cutter->waiting)
        advance(cutter, len);
    return CUT_PIECE;
}

/* Whole records of either tape, and whole blocks of a disk too where that stays small. */
static uint64_t tape_len(const struct step *step, uint64_t chunk_bytes)
{
    const struct place *from = step_source(step, 0), *to = &step->destination;
    uint64_t unit = least_common_multiple(place_unit(from), place_unit(to));
    if (unit > chunk_bytes && !(place_is_tape(from) && place_is_tape(to)))
        unit = place_unit(place_is_tape(from) ? from : to);
    return max_u64(round_down(chunk_bytes, unit), unit);
}

/* Chunks end on round addresses of the destination, so only the outer two can hold a part block. */
static uint64_t data_len(const struct cutter *cutter, uint64_t chunk_bytes, uint64_t most_bytes)
{
    const struct step *step = &cutter->step;
    if (place_is_tape(&step->destination) ||
        (step->source_count && place_is_tape(step_source(step, 0))))
        return min_u64(tape_len(step, chunk_bytes), most_bytes);
    if (most_bytes <= chunk_bytes)
        return most_bytes;
    uint64_t grain = round_down(chunk_bytes, place_unit(&step->destination));
    if (cutter->backward)
        return (step->destination.at_bytes + most_bytes - 1) % grain + 1;
    return grain - next_destination(cutter).at_bytes % grain;
}

/* Whether the data need not pass through a buffer. */
static bool may_bypass(const struct cutter *cutter)
{
    const struct step *step = &cutter->step;
    return place_is_disk(&step->destination) && step->mode == TRANSFER_WRITE && !step->tap.ring &&
           !cutter->backward;
}

static bool is_disk_copy(const struct cutter *cutter)
{
    return may_bypass(cutter) && reads_one_disk(&cutter->step);
}

static bool uses_map(const struct cutter *cutter)
{
    if (!is_disk_copy(cutter) || cutter->map_failed ||
        cutter->step.len_bytes < SMALLEST_MAPPED_BYTES)
        return false;
    const struct device_info *info = &step_source(&cutter->step, 0)->device->info;
    return info->thin && info->holes_read_zero;
}

static bool next_run_is_hole(const struct cutter *cutter, uint64_t block_len)
{
    const struct block_run *run = &cutter->runs[cutter->next_run];
    return !run->mapped && run->blocks >= SMALLEST_HOLE_BYTES / block_len;
}

/* Moves on to the hole, or the stretch between holes, that has the next byte. */
static bool find_run(struct cutter *cutter)
{
    struct place from = next_source(cutter);
    uint64_t block_len = place_unit(&from);
    while (cutter->run_end <= from.at_bytes) {
        if (cutter->next_run == cutter->run_count)
            return false;
        cutter->in_hole = next_run_is_hole(cutter, block_len);
        do {
            uint64_t blocks =
                min_u64(cutter->runs[cutter->next_run++].blocks, from.device->info.blocks);
            cutter->run_end = min_u64(cutter->run_end + blocks * block_len, DEVICE_MAX_BYTES);
        } while (cutter->next_run < cutter->run_count &&
                 next_run_is_hole(cutter, block_len) == cutter->in_hole);
    }
    return true;
}

static enum cut_answer cut_hole(struct cutter *cutter, uint64_t hole_bytes, uint64_t long_bytes,
                                struct piece *out)
{
    struct place to = next_destination(cutter);
    const struct device *device = to.device;
    uint64_t block_len = place_unit(&to);
    if (to.at_bytes % block_len != 0 || hole_bytes < block_len)
        return take(cutter, CHUNK_DATA, min_u64(hole_bytes, block_len - to.at_bytes % block_len),
                    out);
    bool unmaps = device->info.thin && device->info.holes_read_zero &&
                  device->info.max_zero_blocks > 0 && !device->zero_declined;
    uint64_t grain = round_down(unmaps ? LONGEST_UNMAP_BYTES : long_bytes, block_len);
    uint64_t len = min_u64(round_down(hole_bytes, block_len), grain - to.at_bytes % grain);
    enum cut_answer answer = take(cutter, CHUNK_ZEROS, len, out);
    out->unmaps = unmaps;
    return answer;
}

/* An array may get an overlap wrong and still answer GOOD, so it is never given one. */
static uint64_t offload_len(const struct cutter *cutter, uint64_t most_bytes)
{
    if (!is_disk_copy(cutter) || cutter->overlaps || cutter->offload_declined)
        return 0;
    struct place from = next_source(cutter), to = next_destination(cutter);
    uint64_t block_len = place_unit(&to);
    if (from.at_bytes % block_len != 0 || to.at_bytes % block_len != 0 ||
        device_copy_limit(to.device, from.device) == 0)
        return 0;
    return round_down(most_bytes, block_len);
}

static enum cut_answer cut_move(struct cutter *cutter, uint64_t chunk_bytes, uint64_t long_bytes,
                                struct piece *out)
{
    uint64_t most_bytes = left_bytes(cutter);
    if (cutter->both_sides)
        return most_bytes > CHUNK_MAX_BYTES ? CUT_BOTH_SIDES
                                            : take(cutter, CHUNK_DATA, most_bytes, out);
    if (cutter->step.source_count == 0 && may_bypass(cutter))
        return cut_hole(cutter, most_bytes, long_bytes, out);
    if (uses_map(cutter) && !cutter->step.offload_only) {
        if (!find_run(cutter))
            return CUT_NEEDS_MAP;
        most_bytes = min_u64(most_bytes, cutter->run_end - next_source(cutter).at_bytes);
        if (cutter->in_hole)
            return cut_hole(cutter, most_bytes, long_bytes, out);
    }
    uint64_t len = offload_len(cutter, min_u64(most_bytes, long_bytes));
    if (len > 0)
        return take(cutter, CHUNK_OFFLOAD, len, out);
    if (cutter->step.offload_only)
        return CUT_NO_OFFLOAD;
    return take(cutter, CHUNK_DATA, data_len(cutter, chunk_bytes, most_bytes), out);
}

enum cut_answer cutter_next(struct cutter *cutter, uint64_t chunk_bytes, uint64_t long_bytes,
                            struct piece *out)
{
    if (cutter->ended)
        return CUT_END;
    if (cutter->waiting)
        return CUT_WAITING;
    switch (cutter->step.kind) {
    case STEP_COMMAND:
        return take(cutter, CHUNK_COMMAND, 0, out);
    case STEP_TAPE_IMAGE:
        return take(cutter, CHUNK_TAPE_OBJECT, cutter->step.source.record_bytes, out);
    default:
        return cut_move(cutter, chunk_bytes, long_bytes, out);
    }
}

struct place cutter_map_request(struct cutter *cutter, struct io *io)
{
    struct place from = next_source(cutter);
    uint64_t ahead_bytes =
        cutter->onward.device ? min_u64(bytes_beyond(&cutter->onward), MAP_AHEAD_BYTES) : 0;
    struct block_span span = block_span(&from, left_bytes(cutter) + ahead_bytes);
    *io = (struct io){
        .op = IO_MAP, .lba = span.lba, .blocks = span.blocks, .map = { cutter->runs, MAP_RUNS, 0 }
    };
    from.at_bytes -= span.lead_bytes;
    return from;
}

void cutter_note_map(struct cutter *cutter, const struct io *io)
{
    struct place from = next_source(cutter);
    cutter->map_failed =
        io->fault != FAULT_NONE || io->map.count == 0 || cutter->runs[0].blocks == 0;
    cutter->run_end = io->lba * place_unit(&from);
    cutter->run_count = min_u64(io->map.count, MAP_RUNS);
    cutter->next_run = 0;
}

void cutter_note_offload(struct cutter *cutter, uint64_t done_bytes)
{
    cutter->waiting = false;
    cutter->offload_declined = done_bytes == 0;
    advance(cutter, done_bytes);
}

void cutter_note_object(struct cutter *cutter, enum tape_object object)
{
    cutter->waiting = false;
    cutter->filemarks = object == TAPE_FILEMARK ? cutter->filemarks + 1 : 0;
    cutter->ended = object == TAPE_END || object == TAPE_FAULT ||
                    (object == TAPE_FILEMARK && cutter->filemarks == cutter->step.filemark_limit);
}
