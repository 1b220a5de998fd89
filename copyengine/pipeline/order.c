#include "copyengine/pipeline/order.h"

/* What a tape or a command has done cannot be repeated or undone, so it runs alone. */
static bool writes_alone(const struct chunk *chunk)
{
    return chunk->kind == CHUNK_COMMAND || location_is_tape(&chunk->step.destination);
}

static bool reads_tape(const struct chunk *chunk)
{
    return chunk->step.source_count > 0 && location_is_tape(step_source(&chunk->step, 0));
}

/* A block that is written in part is rewritten whole. */
static struct location written_range(const struct chunk *chunk, uint64_t *len_bytes)
{
    struct location location = chunk_destination(chunk);
    *len_bytes = chunk->len_bytes;
    if (location_is_disk(&location)) {
        struct block_span span = block_span(&location, chunk->len_bytes);
        location.at_bytes -= span.lead_bytes;
        *len_bytes = span.bytes;
    }
    return location;
}

static bool writes_range(const struct chunk *chunk, const struct location *location,
                         uint64_t len_bytes)
{
    uint64_t written_bytes;
    struct location written = written_range(chunk, &written_bytes);
    return locations_may_overlap(&written, written_bytes, location, len_bytes);
}

bool chunk_affects_read(const struct chunk *chunk, const struct location *location,
                        uint64_t len_bytes)
{
    if (chunk->state == CHUNK_ENDED)
        return false;
    if (chunk->kind == CHUNK_COMMAND)
        return chunk->step.command.stops_reads;
    return writes_range(chunk, location, len_bytes);
}

static bool writes_a_source(const struct chunk *writer, const struct chunk *reader)
{
    for (size_t i = 0; i < reader->step.source_count; i++) {
        struct location source = chunk_source(reader, i);
        if (chunk_affects_read(writer, &source, reader->len_bytes))
            return true;
    }
    return false;
}

static bool delays_read(const struct chunk *earlier, const struct chunk *chunk)
{
    if (reads_tape(chunk))
        return earlier->step.segment != chunk->step.segment || earlier->state < CHUNK_READ;
    return writes_a_source(earlier, chunk);
}

/* A source is overwritten only when its data is safe at the destination, not when it has been
 * read: otherwise a failed write would lose the only copy. */
static bool delays_write(const struct chunk *earlier, const struct chunk *chunk)
{
    if (writes_alone(earlier) || writes_alone(chunk))
        return true;
    uint64_t len_bytes;
    struct location written = written_range(chunk, &len_bytes);
    return writes_range(earlier, &written, len_bytes) || writes_a_source(chunk, earlier);
}

static bool any_earlier(const struct chunk *chunk,
                        bool (*delays)(const struct chunk *, const struct chunk *))
{
    for (const struct chunk *earlier = chunk; (earlier = TAILQ_PREV(earlier, chunk_list, link));)
        if (earlier->state != CHUNK_ENDED && delays(earlier, chunk))
            return true;
    return false;
}

bool chunk_read_must_wait(const struct chunk *chunk)
{
    return any_earlier(chunk, delays_read);
}

bool chunk_write_must_wait(const struct chunk *chunk)
{
    return any_earlier(chunk, delays_write);
}
