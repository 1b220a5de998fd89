/* The second stage of a chunk: its data goes to the destination, in the way that suits it. */
#include "copyengine/pipeline/chunk.h"
#include "copyengine/xor.h"

#include <assert.h>
#include <isa-l/mem_routines.h>
#include <string.h>

/* Less than this is cheaper to write than to unmap. */
#define SMALLEST_ZEROED_BYTES (64 * KIB)

static struct device *destination_device(const struct chunk *chunk)
{
    return chunk->step.destination.device;
}

static void end_with(struct chunk *chunk, const struct io *io)
{
    chunk_note_io(chunk, ORIGIN_DESTINATION, destination_device(chunk), io);
    chunk_reach(chunk, CHUNK_ENDED);
}

/* The blocks of the part that is not written yet. */
static struct block_span remaining_span(const struct chunk *chunk)
{
    struct location to =
        location_after(&chunk->step.destination, chunk->offset + chunk->written_bytes);
    return block_span(&to, chunk->len_bytes - chunk->written_bytes);
}

static uint8_t *old_blocks(const struct chunk *chunk)
{
    return chunk->buffer->data + chunk->slice_count * chunk->slice_bytes;
}

static void submit(struct chunk *chunk, enum io_op op, uint8_t *data, void (*done)(struct io *))
{
    struct block_span span = remaining_span(chunk);
    chunk->write.op = op;
    chunk->write.lba = span.lba;
    chunk->write.blocks = span.blocks;
    chunk->write.data = data;
    chunk->write.fua = op != IO_READ && chunk->owner->options.fua;
    chunk->write.done = done;
    device_submit(destination_device(chunk), &chunk->write);
}

static void apply(struct chunk *chunk, uint8_t *target)
{
    uint8_t *data = chunk->data + chunk->written_bytes;
    size_t len = chunk->len_bytes - chunk->written_bytes;
    if (chunk->step.mode == TRANSFER_XOR_INTO)
        xor_into(target, data, len);
    else
        memcpy(target, data, len);
}

static uint8_t *change_blocks(struct update *update)
{
    struct chunk *chunk = CONTAINER_OF(update, struct chunk, update);
    apply(chunk, update->old + remaining_span(chunk).lead_bytes);
    return update->old;
}

static void on_updated(struct update *update)
{
    struct chunk *chunk = CONTAINER_OF(update, struct chunk, update);
    if (update->io.op == IO_WRITE) {
        size_t lead_bytes = remaining_span(chunk).lead_bytes;
        chunk->written_bytes += max_u64(update->io.done_bytes, lead_bytes) - lead_bytes;
        chunk->written_bytes = min_u64(chunk->written_bytes, chunk->len_bytes);
    }
    end_with(chunk, &update->io);
}

static void update_blocks(struct chunk *chunk)
{
    struct block_span span = remaining_span(chunk);
    chunk->update = (struct update){
        .lba = span.lba,
        .blocks = span.blocks,
        .old = old_blocks(chunk),
        .fua = chunk->owner->options.fua,
        .change = change_blocks,
        .done = on_updated,
    };
    update_start(destination_device(chunk), &chunk->update);
}

static void on_written(struct io *io)
{
    struct chunk *chunk = CONTAINER_OF(io, struct chunk, write);
    chunk->written_bytes = min_u64(io->done_bytes, chunk->len_bytes);
    bool declined = io->op == IO_XOR_WRITE && io->fault == FAULT_UNSUPPORTED;
    if (declined && chunk->cancelled)
        io->fault = FAULT_CANCELLED;
    if (declined && !chunk->cancelled)
        update_blocks(chunk);
    else
        end_with(chunk, io);
}

static void compare(struct chunk *chunk, const uint8_t *found)
{
    chunk->written_bytes = chunk->len_bytes;
    if (memcmp(found, chunk->data, chunk->len_bytes) == 0)
        return;
    for (chunk->written_bytes = 0;
         found[chunk->written_bytes] == chunk->data[chunk->written_bytes];)
        chunk->written_bytes++;
    chunk->ending = COPY_MISMATCH;
}

static void on_read_back(struct io *io)
{
    struct chunk *chunk = CONTAINER_OF(io, struct chunk, write);
    if (io->fault == FAULT_NONE)
        compare(chunk, io->data + remaining_span(chunk).lead_bytes);
    end_with(chunk, io);
}

static bool worth_zeroing(const struct chunk *chunk)
{
    const struct device *device = destination_device(chunk);
    return device->info.thin && device->info.max_zero_blocks > 0 && !device->zero_declined &&
           chunk->len_bytes >= SMALLEST_ZEROED_BYTES &&
           isal_zero_detect(chunk->data, chunk->len_bytes) == 0;
}

static void write_disk(struct chunk *chunk)
{
    bool whole_blocks = remaining_span(chunk).bytes == chunk->len_bytes;
    if (chunk->step.mode == TRANSFER_COMPARE) {
        submit(chunk, IO_READ, old_blocks(chunk), on_read_back);
    } else if (!whole_blocks) {
        update_blocks(chunk);
    } else if (chunk->step.mode == TRANSFER_XOR_INTO) {
        submit(chunk, IO_XOR_WRITE, chunk->data, on_written);
    } else if (chunk->kind == CHUNK_ZEROS || worth_zeroing(chunk)) {
        chunk->method = METHOD_ZEROED;
        submit(chunk, IO_ZERO, NULL, on_written);
    } else {
        submit(chunk, IO_WRITE, chunk->data, on_written);
    }
}

/* Whatever the array's reason for refusing, reading and writing either works or names the cause. */
static void on_offloaded(struct io *io)
{
    struct chunk *chunk = CONTAINER_OF(io, struct chunk, write);
    bool declined = io->fault == FAULT_UNSUPPORTED || io->fault == FAULT_STATUS;
    /* A copy is also cancelled because its source is changing, so a late success proves nothing. */
    if (chunk->cancelled) {
        io->fault = FAULT_CANCELLED;
    } else if (declined) {
        chunk->len_bytes = 0;
        chunk_reach(chunk, CHUNK_ENDED);
        return;
    } else if (io->fault == FAULT_NONE) {
        chunk->written_bytes = chunk->len_bytes;
    }
    end_with(chunk, io);
}

static void offload(struct chunk *chunk)
{
    struct location from = chunk_source(chunk, 0);
    chunk->method = METHOD_OFFLOADED;
    chunk->write.source.device = from.device;
    chunk->write.source.lba = block_span(&from, chunk->len_bytes).lba;
    submit(chunk, IO_COPY, NULL, on_offloaded);
}

static void write_record(struct chunk *chunk);

static void on_record_written(struct io *io)
{
    struct chunk *chunk = CONTAINER_OF(io, struct chunk, write);
    chunk->written_bytes += tape_settle(io, &chunk->step.destination);
    if (io->fault != FAULT_NONE || chunk->written_bytes == chunk->len_bytes || chunk->cancelled) {
        end_with(chunk, io);
        return;
    }
    chunk->owner->progress.device_commands++;
    write_record(chunk);
}

static void write_record(struct chunk *chunk)
{
    tape_request(&chunk->write, &chunk->step.destination, true, chunk->data + chunk->written_bytes);
    chunk->write.done = on_record_written;
    device_submit(destination_device(chunk), &chunk->write);
}

static void on_command_done(struct io *io)
{
    end_with(CONTAINER_OF(io, struct chunk, write), io);
}

static void send_command(struct chunk *chunk)
{
    struct step *step = &chunk->step;
    struct io *io = &chunk->write;
    io->op = IO_COMMAND;
    memcpy(io->command.cdb, step->command.cdb, step->command.cdb_len);
    io->command.cdb_len = step->command.cdb_len;
    io->command.len_bytes = step->command.len_bytes;
    io->command.sends_data = step->command.len_bytes > 0;
    io->command.keeps_attention = step->command.moves_tape;
    io->command.timeout_ms =
        destination_device(chunk)->info.type == TYPE_STREAM ? TAPE_TIMEOUT_MS : 0;
    io->data = step->command.data ? step->command.data : step->command.own_data;
    io->done = on_command_done;
    device_submit(destination_device(chunk), io);
}

static void write_memory(struct chunk *chunk)
{
    struct location to = chunk_destination(chunk);
    if (to.memory && chunk->step.mode == TRANSFER_COMPARE) {
        compare(chunk, to.memory + to.at_bytes);
    } else {
        if (to.memory)
            apply(chunk, to.memory + to.at_bytes);
        chunk->written_bytes = chunk->len_bytes;
    }
    chunk_reach(chunk, CHUNK_ENDED);
}

static void keep_held_data(const struct chunk *chunk)
{
    const struct held_data *held = &chunk->step.held;
    uint64_t start = held->at + chunk->offset, end = start + chunk->len_bytes;
    for (uint64_t at = max_u64(start, held->from); held->ring && at < end;) {
        uint64_t len = min_u64(end - at, held->size - at % held->size);
        memcpy(held->ring + at % held->size, chunk->data + (at - start), len);
        at += len;
    }
}

void chunk_write(struct chunk *chunk)
{
    assert(chunk->state == CHUNK_READ && !chunk->cancelled);
    chunk->state = CHUNK_WRITING;
    keep_held_data(chunk);
    if (chunk->kind == CHUNK_COMMAND)
        send_command(chunk);
    else if (chunk->len_bytes == 0)
        chunk_reach(chunk, CHUNK_ENDED);
    else if (chunk->kind == CHUNK_OFFLOAD)
        offload(chunk);
    else if (location_is_tape(&chunk->step.destination))
        write_record(chunk);
    else if (location_is_disk(&chunk->step.destination))
        write_disk(chunk);
    else
        write_memory(chunk);
}
