#include "copyengine/pipeline/chunk.h"

#include <assert.h>
#include <stdlib.h>

#define SLICE_ALIGNMENT 4096

struct block_span block_span(const struct location *location, uint64_t len_bytes)
{
    uint64_t block_len = location->device->info.block_len;
    size_t lead_bytes = location->at_bytes % block_len;
    size_t bytes = round_up(lead_bytes + len_bytes, block_len);
    return (struct block_span){ location->at_bytes / block_len, bytes / block_len, lead_bytes,
                                bytes };
}

struct location chunk_source(const struct chunk *chunk, size_t index)
{
    return step_source_at(&chunk->step, index, chunk->offset);
}

struct location chunk_destination(const struct chunk *chunk)
{
    return location_after(&chunk->step.destination, chunk->offset);
}

static size_t room_for(struct location location, uint64_t len_bytes)
{
    return location_is_disk(&location) ? block_span(&location, len_bytes).bytes : len_bytes;
}

struct chunk *chunk_new(const struct step *step, enum chunk_kind kind, uint64_t offset,
                        uint64_t len)
{
    bool reads = kind == CHUNK_DATA || kind == CHUNK_TAPE_OBJECT;
    size_t slices = reads ? min_u64(max_u64(step->source_count, 1), CHUNK_MAX_SLICES) : 0;
    struct chunk *chunk = calloc(1, sizeof(*chunk) + slices * sizeof(struct slice));
    if (!chunk)
        return NULL;
    chunk->step = *step;
    chunk->kind = kind;
    chunk->offset = offset;
    chunk->len_bytes = len;
    chunk->slice_count = slices;
    size_t room = len;
    for (size_t i = 0; i < step->source_count; i++)
        room = max_u64(room, room_for(chunk_source(chunk, i), len));
    chunk->slice_bytes = round_up(room, SLICE_ALIGNMENT);
    return chunk;
}

/* After the slices comes room for the destination's old blocks, if they may be needed. */
bool chunk_is_uncached(const struct chunk *chunk)
{
    return chunk->step.len_bytes >= 64 * MIB;
}

size_t chunk_buffer_bytes(const struct chunk *chunk)
{
    struct location to = chunk_destination(chunk);
    size_t bytes = chunk->slice_count * chunk->slice_bytes;
    if (bytes == 0 || !location_is_disk(&to))
        return bytes;
    size_t old_bytes = block_span(&to, chunk->len_bytes).bytes;
    bool overwrites = chunk->step.mode == TRANSFER_WRITE && old_bytes == chunk->len_bytes;
    return overwrites ? bytes : bytes + old_bytes;
}

void chunk_cancel(struct chunk *chunk)
{
    chunk->cancelled = true;
    for (size_t i = 0; i < chunk->slice_count; i++)
        device_cancel(&chunk->slices[i].io);
    device_cancel(&chunk->write);
    update_cancel(&chunk->update);
}

void chunk_reach(struct chunk *chunk, enum chunk_state state)
{
    assert(state > chunk->state && chunk->reads_pending == 0);
    chunk->state = state;
    if (state == CHUNK_ENDED && chunk->done_bytes < chunk->len_bytes && chunk->ending == COPY_DONE)
        chunk->ending = COPY_CANCELLED;
    chunk->owner->notify(chunk);
}

void chunk_report(const struct chunk *chunk, enum range_status status, uint64_t start, uint64_t end)
{
    const struct copy_options *options = &chunk->owner->options;
    if (options->report && start < end)
        options->report(options->context, status,
                        (struct extent){ chunk->step.offset + chunk->offset + start, end - start });
}

void chunk_note_io(struct chunk *chunk, enum reply_origin origin, struct device *device,
                   const struct io *io)
{
    if (io->op == IO_READ)
        chunk->owner->progress.bytes_read += io->done_bytes;
    if (io->fault == FAULT_NONE) {
        chunk->owner->progress.device_commands++;
    } else if (io->fault == FAULT_CANCELLED || io->fault == FAULT_NO_MEMORY) {
        chunk->ending = io->fault == FAULT_CANCELLED ? COPY_CANCELLED : COPY_NO_MEMORY;
    } else {
        chunk->ending = COPY_DEVICE_FAILED;
        chunk->failed_origin = origin;
        chunk->failed_device = device;
        chunk->failed_io = *io;
    }
}
