#include "copyengine/pipeline/splitter.h"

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

static uint64_t bytes_beyond(const struct location *location)
{
    return device_bytes(location->device) -
           min_u64(location->at_bytes, device_bytes(location->device));
}

/* Some arrays scan the whole disk for each map, so one map serves all the steps that read on from
 * one another, for as long as none of them may write ahead in the source. */
static void carry_map_over(struct splitter *splitter, const struct step *step)
{
    const struct location *from = reads_one_disk(step) ? step_source(step, 0) : NULL;
    if (!from || from->device != splitter->onward.device ||
        from->at_bytes != splitter->onward.at_bytes)
        splitter->run_end = splitter->run_count = splitter->next_run = 0;
    splitter->onward = (struct location){ 0 };
    if (!from)
        return;
    struct location onward = location_after(from, step->len_bytes);
    if (!locations_may_overlap(&onward, bytes_beyond(&onward), &step->destination, step->len_bytes))
        splitter->onward = onward;
}

void splitter_begin(struct splitter *splitter, const struct step *step)
{
    carry_map_over(splitter, step);
    splitter->step = *step;
    splitter->cut_bytes = 0;
    splitter->filemarks = 0;
    splitter->waiting = splitter->in_hole = false;
    splitter->ended = step->kind == STEP_MOVE && step->len_bytes == 0;
    find_direction(splitter);
    splitter->step.out_of_order |= splitter->backward;
}

static uint64_t left_bytes(const struct splitter *splitter)
{
    return splitter->step.len_bytes - splitter->cut_bytes;
}

static struct location next_source(const struct splitter *splitter)
{
    return location_after(step_source(&splitter->step, 0), splitter->cut_bytes);
}

static struct location next_destination(const struct splitter *splitter)
{
    return location_after(&splitter->step.destination, splitter->cut_bytes);
}

static void advance(struct splitter *splitter, uint64_t len_bytes)
{
    splitter->cut_bytes += len_bytes;
    splitter->ended = left_bytes(splitter) == 0;
}

static enum cut_answer take(struct splitter *splitter, enum chunk_kind kind, uint64_t len,
                            struct piece *out)
{
    *out = (struct piece){
        .kind = kind,
        .offset = splitter->backward ? left_bytes(splitter) - len : splitter->cut_bytes,
        .len_bytes = len,
        .must_follow = splitter->backward && splitter->cut_bytes > 0,
    };
    splitter->waiting = kind == CHUNK_OFFLOAD || kind == CHUNK_TAPE_OBJECT;
    if (!splitter->waiting)
        advance(splitter, len);
    return CUT_PIECE;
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

/* Chunks end on round addresses of the destination, so only the outer two can hold a part block. */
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
           !step->tap.ring && !splitter->backward;
}

static bool is_disk_copy(const struct splitter *splitter)
{
    return may_bypass(splitter) && reads_one_disk(&splitter->step);
}

static bool uses_map(const struct splitter *splitter)
{
    if (!is_disk_copy(splitter) || splitter->map_failed ||
        splitter->step.len_bytes < SMALLEST_MAPPED_BYTES)
        return false;
    const struct device_info *info = &step_source(&splitter->step, 0)->device->info;
    return info->thin && info->holes_read_zero;
}

static bool next_run_is_hole(const struct splitter *splitter, uint64_t block_len)
{
    const struct block_run *run = &splitter->runs[splitter->next_run];
    return !run->mapped && run->blocks >= SMALLEST_HOLE_BYTES / block_len;
}

/* Moves on to the hole, or the stretch between holes, that has the next byte. */
static bool find_run(struct splitter *splitter)
{
    struct location from = next_source(splitter);
    uint64_t block_len = location_block_bytes(&from);
    while (splitter->run_end <= from.at_bytes) {
        if (splitter->next_run == splitter->run_count)
            return false;
        splitter->in_hole = next_run_is_hole(splitter, block_len);
        do {
            uint64_t blocks =
                min_u64(splitter->runs[splitter->next_run++].blocks, from.device->info.blocks);
            splitter->run_end = min_u64(splitter->run_end + blocks * block_len, DEVICE_MAX_BYTES);
        } while (splitter->next_run < splitter->run_count &&
                 next_run_is_hole(splitter, block_len) == splitter->in_hole);
    }
    return true;
}

static enum cut_answer cut_hole(struct splitter *splitter, uint64_t hole_bytes, uint64_t long_bytes,
                                struct piece *out)
{
    struct location to = next_destination(splitter);
    const struct device *device = to.device;
    uint64_t block_len = location_block_bytes(&to);
    if (to.at_bytes % block_len != 0 || hole_bytes < block_len)
        return take(splitter, CHUNK_DATA, min_u64(hole_bytes, block_len - to.at_bytes % block_len),
                    out);
    bool unmaps = device->info.thin && device->info.holes_read_zero &&
                  device->info.max_zero_blocks > 0 && !device->zero_declined;
    uint64_t grain = round_down(unmaps ? LONGEST_UNMAP_BYTES : long_bytes, block_len);
    uint64_t len = min_u64(round_down(hole_bytes, block_len), grain - to.at_bytes % grain);
    enum cut_answer answer = take(splitter, CHUNK_ZEROS, len, out);
    out->unmaps = unmaps;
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

static enum cut_answer cut_move(struct splitter *splitter, uint64_t chunk_bytes,
                                uint64_t long_bytes, struct piece *out)
{
    uint64_t most_bytes = left_bytes(splitter);
    if (splitter->both_sides)
        return most_bytes > CHUNK_MAX_BYTES ? CUT_BOTH_SIDES
                                            : take(splitter, CHUNK_DATA, most_bytes, out);
    if (splitter->step.source_count == 0 && may_bypass(splitter))
        return cut_hole(splitter, most_bytes, long_bytes, out);
    if (uses_map(splitter) && !splitter->step.offload_only) {
        if (!find_run(splitter))
            return CUT_NEEDS_MAP;
        most_bytes = min_u64(most_bytes, splitter->run_end - next_source(splitter).at_bytes);
        if (splitter->in_hole)
            return cut_hole(splitter, most_bytes, long_bytes, out);
    }
    uint64_t len = offload_len(splitter, min_u64(most_bytes, long_bytes));
    if (len > 0)
        return take(splitter, CHUNK_OFFLOAD, len, out);
    if (splitter->step.offload_only)
        return CUT_NO_OFFLOAD;
    return take(splitter, CHUNK_DATA, data_len(splitter, chunk_bytes, most_bytes), out);
}

enum cut_answer splitter_next(struct splitter *splitter, uint64_t chunk_bytes, uint64_t long_bytes,
                              struct piece *out)
{
    if (splitter->ended)
        return CUT_END;
    if (splitter->waiting)
        return CUT_WAITING;
    switch (splitter->step.kind) {
    case STEP_COMMAND:
        return take(splitter, CHUNK_COMMAND, 0, out);
    case STEP_TAPE_IMAGE:
        return take(splitter, CHUNK_TAPE_OBJECT, splitter->step.source.record_bytes, out);
    default:
        return cut_move(splitter, chunk_bytes, long_bytes, out);
    }
}

struct location splitter_map_request(struct splitter *splitter, struct io *io)
{
    struct location from = next_source(splitter);
    uint64_t ahead_bytes =
        splitter->onward.device ? min_u64(bytes_beyond(&splitter->onward), MAP_AHEAD_BYTES) : 0;
    struct block_span span = block_span(&from, left_bytes(splitter) + ahead_bytes);
    *io = (struct io){
        .op = IO_MAP, .lba = span.lba, .blocks = span.blocks, .map = { splitter->runs, MAP_RUNS, 0 }
    };
    from.at_bytes -= span.lead_bytes;
    return from;
}

void splitter_note_map(struct splitter *splitter, const struct io *io)
{
    struct location from = next_source(splitter);
    splitter->map_failed =
        io->fault != FAULT_NONE || io->map.count == 0 || splitter->runs[0].blocks == 0;
    splitter->run_end = io->lba * location_block_bytes(&from);
    splitter->run_count = min_u64(io->map.count, MAP_RUNS);
    splitter->next_run = 0;
}

void splitter_note_offload(struct splitter *splitter, uint64_t done_bytes)
{
    splitter->waiting = false;
    splitter->offload_declined = done_bytes == 0;
    advance(splitter, done_bytes);
}

void splitter_note_object(struct splitter *splitter, enum tape_object object)
{
    splitter->waiting = false;
    splitter->filemarks = object == TAPE_FILEMARK ? splitter->filemarks + 1 : 0;
    splitter->ended =
        object == TAPE_END || object == TAPE_FAULT ||
        (object == TAPE_FILEMARK && splitter->filemarks == splitter->step.filemark_limit);
}
