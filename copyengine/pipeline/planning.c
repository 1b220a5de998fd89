/* Keeps a copy supplied with chunks. They are cut a window ahead of the reads, and take no buffer
 * yet, so the map of a thin source arrives before the pipeline runs dry. */
#include "copyengine/pipeline/copy.h"

#define MAX_CHUNKS 384
#define LONG_PIECE_BYTES (32 * MIB)
/* What a request costs a lane however little it moves; it bounds the requests in flight. */
#define LEAST_LANE_BYTES (64 * KIB)
#define BUFFERLESS_LANE_BYTES (256 * KIB)
#define SMALLEST_SLICE_BYTES (256 * KIB)
#define PIECES_PER_SECOND 8
/* What a copy with a deadline dares before it knows how fast the destination is. */
#define FIRST_BACKLOG_BYTES (512 * KIB)

static bool out_of_memory(struct copy *copy, size_t segment)
{
    copy_end_plan(copy, segment, COPY_NO_MEMORY);
    return true;
}

static bool begin_step(struct copy *copy)
{
    struct step step = { 0 };
    struct copy_result refusal = { .ending = COPY_REFUSED };
    enum plan_answer answer = copy->plan->ops->next(copy->plan, &step, &refusal);
    if (answer != PLAN_STEP) {
        struct copy_result *result = copy_end_plan(copy, step.segment, COPY_DONE);
        if (result && answer == PLAN_REFUSAL)
            *result = refusal;
        return true;
    }
    splitter_begin(&copy->splitter, &step);
    const struct location *from = step.source_count ? step_source(&step, 0) : &step.destination;
    lane_unref(copy->lane);
    copy->lane = lane_between(&copy->engine->lanes, from, &step.destination);
    return copy->lane || out_of_memory(copy, step.segment);
}

static bool add_chunk(struct copy *copy, const struct piece *piece)
{
    const struct step *step = &copy->splitter.step;
    struct chunk *chunk = chunk_new(step, piece->kind, piece->offset, piece->len_bytes);
    if (!chunk)
        return out_of_memory(copy, step->segment);
    chunk->copy = copy;
    chunk->sequence = copy->next_sequence++;
    chunk->must_follow = piece->must_follow;
    chunk->lane = lane_ref(copy->lane);
    chunk->lane_bytes = chunk->slice_count
                            ? max_u64(piece->len_bytes * chunk->slice_count, LEAST_LANE_BYTES)
                            : BUFFERLESS_LANE_BYTES;
    chunk->work_bytes =
        piece->unmaps ? chunk->lane_bytes : max_u64(piece->len_bytes, LEAST_LANE_BYTES);
    copy->backlog_bytes += chunk->work_bytes;
    TAILQ_INSERT_TAIL(&copy->chunks, chunk, link);
    copy->chunk_count++;
    copy->unread_bytes += chunk->lane_bytes;
    if (!copy->next_to_read)
        copy->next_to_read = chunk;
    if (!copy->next_to_write)
        copy->next_to_write = chunk;
    return true;
}

/* Without a map the copy reads everything, unless the source has just proved to be gone. */
static void on_mapped(struct io *io)
{
    struct copy *copy = CONTAINER_OF(io, struct copy, map);
    const struct step *step = &copy->splitter.step;
    copy->mapping = false;
    copy_count_io(copy, io);
    splitter_note_map(&copy->splitter, io);
    if (io->fault == FAULT_UNREACHABLE || io->fault == FAULT_UNANSWERED) {
        struct copy_result *result = copy_end_plan(copy, step->segment, COPY_DEVICE_FAILED);
        if (result)
            result_set_failure(result, ORIGIN_SOURCE, step_source(step, 0)->device, io);
    }
    copy_wake(copy);
}

static bool fetch_map(struct copy *copy)
{
    struct location from = splitter_map_request(&copy->splitter, &copy->map);
    uint64_t len_bytes = copy->map.blocks * location_block_bytes(&from);
    const struct chunk *chunk;
    TAILQ_FOREACH (chunk, &copy->chunks, link)
        if (chunk_affects_read(chunk, &from, len_bytes))
            return false;
    copy->mapping = true;
    copy->map.done = on_mapped;
    device_submit(from.device, &copy->map);
    return false;
}

static bool refuse(struct copy *copy, uint16_t code, const char *reason)
{
    struct copy_result *result = copy_end_plan(copy, copy->splitter.step.segment, COPY_REFUSED);
    if (result) {
        result->scsi_result = scsi_check_condition(KEY_COPY_ABORTED, code);
        errmsg_set(&result->errmsg, 0, "%s", reason);
    }
    return true;
}

/* A write that was sent cannot be called back, so a copy with a deadline begins only what would
 * take half of the time that is left, at its speed so far. A backward step is finished regardless.
 */
static uint64_t backlog_limit(const struct copy *copy)
{
    uint64_t deadline_ns = copy->options.deadline_ns;
    if (deadline_ns == 0 || copy->splitter.backward)
        return UINT64_MAX;
    if (copy->worked_bytes == 0)
        return FIRST_BACKLOG_BYTES;
    uint64_t now_ns = loop_now_ns(copy->engine->loop);
    uint64_t spent_ms = (now_ns - copy->start_ns) / NS_PER_MS + 1;
    uint64_t left_ms = (deadline_ns - min_u64(deadline_ns, now_ns)) / NS_PER_MS;
    return max_u64(copy->worked_bytes / spent_ms * left_ms / 2, 1);
}

/* Small pieces let a copy keep an even pace under a rate limit, and stay near its backlog limit. */
static uint64_t paced_size(const struct copy *copy, uint64_t bytes)
{
    uint64_t most_bytes = backlog_limit(copy) / 4;
    if (copy->options.rate_bytes)
        most_bytes = min_u64(most_bytes, copy->options.rate_bytes / PIECES_PER_SECOND);
    while (bytes > most_bytes && bytes > DEVICE_MAX_BLOCK_LEN)
        bytes /= 2;
    return bytes;
}

/* A chunk has a slice for each source, and several chunks must fit in the window. */
static uint64_t chunk_size(const struct copy *copy)
{
    uint64_t plain_bytes = lane_setting(copy->lane).chunk_bytes, bytes = plain_bytes;
    size_t slices = min_u64(copy->splitter.step.source_count, CHUNK_MAX_SLICES);
    while (bytes * slices > 2 * plain_bytes && bytes > SMALLEST_SLICE_BYTES)
        bytes /= 2;
    return paced_size(copy, bytes);
}

bool copy_plan_ahead(struct copy *copy)
{
    if (copy->end_sequence != NO_SEQUENCE || copy->mapping)
        return false;
    if (!copy->lane || copy->splitter.ended)
        return begin_step(copy);
    if (copy->chunk_count >= MAX_CHUNKS || copy->backlog_bytes >= backlog_limit(copy) ||
        copy->unread_bytes >= lane_setting(copy->lane).window_bytes)
        return false;
    struct piece piece;
    switch (splitter_next(&copy->splitter, chunk_size(copy), paced_size(copy, LONG_PIECE_BYTES),
                          &piece)) {
    case CUT_PIECE:
        return add_chunk(copy, &piece);
    case CUT_NEEDS_MAP:
        return fetch_map(copy);
    case CUT_BOTH_SIDES:
        return refuse(copy, ASC_INVALID_COPY_OPERATION,
                      "sources overlap the destination from both sides");
    case CUT_NO_OFFLOAD:
        return refuse(copy, ASC_FAST_COPY_IMPOSSIBLE, "only reading and writing is possible");
    default:
        return false;
    }
}
