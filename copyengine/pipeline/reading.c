/* The first stage of a chunk: its sources come into the buffer, and are folded into one. When a
 * read fails, the chunk shrinks to the bytes before the failure, which are still written. A
 * salvage skips the rest; for any other copy the failure is the chunk's ending. */
#include "copyengine/pipeline/chunk.h"
#include "copyengine/xor.h"

#include <assert.h>
#include <string.h>

static void read_batch(struct chunk *chunk);

static uint64_t writable_part(const struct chunk *chunk, uint64_t got_bytes)
{
    struct location to = chunk_destination(chunk);
    if (chunk->step.out_of_order || !chunk->step.counts)
        return 0;
    if (!location_is_disk(&to))
        return round_down(got_bytes, location_block_bytes(&to));
    return max_u64(round_down(to.at_bytes + got_bytes, location_block_bytes(&to)), to.at_bytes) -
           to.at_bytes;
}

/* Of several sources, the one that fails at the lowest address is reported. */
static void note_read(struct slice *slice)
{
    struct chunk *chunk = slice->chunk;
    bool failed = slice->io.fault != FAULT_NONE;
    if (failed && slice->got_bytes > chunk->len_bytes)
        return;
    chunk_note_io(chunk, ORIGIN_SOURCE, slice->location.device, &slice->io);
    if (failed)
        chunk->len_bytes = writable_part(chunk, slice->got_bytes);
}

static void fold_batch(struct chunk *chunk)
{
    uint8_t *parts[CHUNK_MAX_SLICES];
    for (size_t i = 0; i < chunk->batch_slices; i++)
        parts[i] = chunk->slices[i].data;
    chunk->data = chunk->batch_slices > 0 ? parts[0] : chunk->buffer->data;
    if (!chunk->cancelled)
        xor_buffers(chunk->data, parts, chunk->batch_slices, chunk->len_bytes);
}

static bool has_more_to_read(const struct chunk *chunk)
{
    return chunk->slice_count > 0 && chunk->sources_begun < chunk->step.source_count &&
           chunk->len_bytes > 0 && !chunk->cancelled;
}

static void slice_ended(struct slice *slice)
{
    struct chunk *chunk = slice->chunk;
    if (--chunk->reads_pending > 0)
        return;
    fold_batch(chunk);
    read_batch(chunk);
}

static bool is_medium_error(const struct io *io)
{
    if (io->fault != FAULT_STATUS)
        return false;
    struct scsi_result sense = reply_decode(&io->reply);
    return sense.status == STATUS_CHECK_CONDITION && sense.key == KEY_MEDIUM_ERROR &&
           !sense.deferred;
}

static void note_bad_block(struct slice *slice, uint64_t lba)
{
    struct chunk *chunk = slice->chunk;
    uint64_t block_len = location_block_bytes(&slice->location), at = slice->location.at_bytes;
    uint64_t start = max_u64(lba * block_len, at) - at;
    uint64_t end = min_u64((lba + 1) * block_len - at, chunk->len_bytes + chunk->skipped_bytes);
    chunk->bad = (struct extent){ start, end - start };
}

static void on_named_block_read(struct io *io)
{
    struct slice *slice = CONTAINER_OF(io, struct slice, io);
    if (is_medium_error(io))
        note_bad_block(slice, io->lba);
    slice_ended(slice);
}

/* The block that the sense data names is read once more, alone: a device that names the wrong one
 * must not make us give up on good data. */
static void skip_unreadable(struct slice *slice)
{
    struct chunk *chunk = slice->chunk;
    struct io *io = &slice->io;
    uint64_t kept_bytes = min_u64(writable_part(chunk, slice->got_bytes), chunk->len_bytes);
    chunk->skipped_bytes += chunk->len_bytes - kept_bytes;
    chunk->len_bytes = kept_bytes;
    chunk->owner->progress.bytes_read += io->done_bytes;

    uint64_t block_len = location_block_bytes(&slice->location);
    uint64_t first = io->lba + io->done_bytes / block_len, blocks = io->lba + io->blocks - first;
    struct scsi_result sense = reply_decode(&io->reply);
    if (blocks > 1 && sense.has_information && sense.information - first < blocks &&
        !chunk->cancelled) {
        *io = (struct io){ .op = IO_READ,
                           .lba = sense.information,
                           .blocks = 1,
                           .data = io->data + (sense.information - io->lba) * block_len,
                           .done = on_named_block_read };
        device_submit(slice->location.device, io);
        return;
    }
    if (blocks == 1)
        note_bad_block(slice, first);
    slice_ended(slice);
}

static void on_disk_read(struct io *io)
{
    struct slice *slice = CONTAINER_OF(io, struct slice, io);
    uint64_t lead_bytes = (uint64_t)(slice->data - io->data);
    slice->got_bytes = max_u64(io->done_bytes, lead_bytes) - lead_bytes;
    if (slice->chunk->step.skips_unreadable && is_medium_error(io)) {
        skip_unreadable(slice);
        return;
    }
    note_read(slice);
    slice_ended(slice);
}

static void read_disk(struct slice *slice)
{
    struct block_span span = block_span(&slice->location, slice->chunk->len_bytes);
    slice->io = (struct io){ .op = IO_READ,
                             .lba = span.lba,
                             .blocks = span.blocks,
                             .data = slice->data,
                             .uncached = chunk_is_uncached(slice->chunk),
                             .done = on_disk_read };
    slice->data += span.lead_bytes;
    device_submit(slice->location.device, &slice->io);
}

static void take_tape_object(struct slice *slice, uint64_t moved_bytes)
{
    struct chunk *chunk = slice->chunk;
    enum tape_object object = chunk->object = tape_object_read(&slice->io, moved_bytes);
    chunk->kind = object == TAPE_FILEMARK ? CHUNK_COMMAND : CHUNK_DATA;
    chunk->len_bytes = object == TAPE_RECORD ? moved_bytes : 0;
    if (object == TAPE_RECORD && !chunk->step.destination.fixed_block_len)
        chunk->step.destination.record_bytes = (uint32_t)moved_bytes;
    if (object == TAPE_FILEMARK)
        tape_write_filemarks(&chunk->step, 1, false);
    if (object == TAPE_FAULT || slice->io.fault == FAULT_NONE)
        note_read(slice);
}

static void read_record(struct slice *slice);

static void on_record_read(struct io *io)
{
    struct slice *slice = CONTAINER_OF(io, struct slice, io);
    struct chunk *chunk = slice->chunk;
    uint64_t moved_bytes = tape_settle(io, &slice->location);
    if (chunk->kind == CHUNK_TAPE_OBJECT) {
        take_tape_object(slice, moved_bytes);
    } else {
        slice->got_bytes += moved_bytes;
        note_read(slice);
        if (io->fault == FAULT_NONE && slice->got_bytes < chunk->len_bytes && !chunk->cancelled) {
            read_record(slice);
            return;
        }
    }
    slice_ended(slice);
}

static void read_record(struct slice *slice)
{
    tape_request(&slice->io, &slice->location, false, slice->data + slice->got_bytes);
    slice->io.done = on_record_read;
    device_submit(slice->location.device, &slice->io);
}

static void read_next_source(struct chunk *chunk)
{
    size_t index = chunk->batch_slices++;
    struct slice *slice = &chunk->slices[index];
    slice->chunk = chunk;
    slice->location = chunk_source(chunk, chunk->sources_begun++);
    slice->data = chunk->buffer->data + index * chunk->slice_bytes;
    slice->got_bytes = 0;
    if (!slice->location.device) {
        memcpy(slice->data, slice->location.memory + slice->location.at_bytes, chunk->len_bytes);
        return;
    }
    chunk->reads_pending++;
    if (location_is_tape(&slice->location))
        read_record(slice);
    else
        read_disk(slice);
}

static void read_batch(struct chunk *chunk)
{
    while (has_more_to_read(chunk)) {
        chunk->batch_slices = min_u64(chunk->sources_begun, 1);
        while (chunk->batch_slices < chunk->slice_count && has_more_to_read(chunk))
            read_next_source(chunk);
        if (chunk->reads_pending > 0)
            return;
        fold_batch(chunk);
    }
    chunk_reach(chunk, CHUNK_READ);
}

void chunk_read(struct chunk *chunk)
{
    assert(chunk->state == CHUNK_PLANNED && (chunk->buffer || chunk->slice_count == 0));
    chunk->state = CHUNK_READING;
    if (chunk->slice_count > 0 && chunk->step.source_count == 0)
        fold_batch(chunk);
    read_batch(chunk);
}
