/* The second stage of a chunk: its data goes to the destination, in the way that suits it. The
 * modes that compare read the destination first. One of them then writes each run that differs, one
 * after another, where the others write the whole chunk as one run. */
#include "copyengine/pipeline/chunk.h"
#include "copyengine/xor.h"

#include <assert.h>
#include <isa-l/mem_routines.h>
#include <string.h>

/* Less than this is cheaper to write than to unmap. */
#define SMALLEST_ZEROED_BYTES (64 * KIB)
#define SMALLEST_DIFFERENCE_BYTES 512
/* A smaller write would make most disks read, change and write. */
#define SMALLEST_CHANGE_BYTES (4 * KIB)
/* Each write costs a round trip, so after this many a chunk also writes the short gaps. */
#define EXACT_WRITES 8
#define SHORT_GAP_BYTES (64 * KIB - 1)

static void write_next_change(struct chunk *chunk);

static struct device *destination_device(const struct chunk *chunk)
{
    return chunk->step.destination.device;
}

static void count_written(struct chunk *chunk, enum copy_method method, uint64_t bytes)
{
    bytes = min_u64(bytes, chunk->write_end - chunk->done_bytes);
    chunk->done_bytes += bytes;
    chunk->bytes_by_method[method] += bytes;
}

static void end_run(struct chunk *chunk, const struct io *io)
{
    chunk_note_io(chunk, ORIGIN_DESTINATION, destination_device(chunk), io);
    if (io->fault == FAULT_NONE && chunk->step.mode == TRANSFER_WRITE_CHANGES)
        write_next_change(chunk);
    else
        chunk_reach(chunk, CHUNK_ENDED);
}

/* The blocks of the part of the run that is not written yet. */
static struct block_span remaining_span(const struct chunk *chunk)
{
    struct location to =
        location_after(&chunk->step.destination, chunk->offset + chunk->done_bytes);
    return block_span(&to, chunk->write_end - chunk->done_bytes);
}

static uint8_t *old_blocks(const struct chunk *chunk)
{
    return chunk->buffer->data + chunk->slice_count * chunk->slice_bytes;
}

static void submit(struct chunk *chunk, enum io_op op, uint8_t *data, void (*done)(struct io *))
{
    struct block_span span = remaining_span(chunk);
    chunk->write = (struct io){ .op = op,
                                .lba = span.lba,
                                .blocks = span.blocks,
                                .fua = op != IO_READ && chunk->owner->options.fua,
                                .uncached = chunk_is_uncached(chunk),
                                .writer = chunk->owner->options.writer,
                                .done = done };
    chunk->write.data = data;
    if (op == IO_COPY) {
        struct location from = chunk_source(chunk, 0);
        chunk->write.source.device = from.device;
        chunk->write.source.lba = block_span(&from, chunk->len_bytes).lba;
    }
    device_submit(destination_device(chunk), &chunk->write);
}

static void apply(struct chunk *chunk, uint8_t *target)
{
    uint8_t *data = chunk->data + chunk->done_bytes;
    size_t len = chunk->write_end - chunk->done_bytes;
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
        count_written(chunk, METHOD_READ_WRITE,
                      max_u64(update->io.done_bytes, lead_bytes) - lead_bytes);
    }
    end_run(chunk, &update->io);
}

static void update_blocks(struct chunk *chunk)
{
    struct block_span span = remaining_span(chunk);
    chunk->update = (struct update){
        .lba = span.lba,
        .blocks = span.blocks,
        .old = old_blocks(chunk),
        .fua = chunk->owner->options.fua,
        .writer = chunk->owner->options.writer,
        .change = change_blocks,
        .done = on_updated,
    };
    update_start(destination_device(chunk), &chunk->update);
}

static void on_written(struct io *io)
{
    struct chunk *chunk = CONTAINER_OF(io, struct chunk, write);
    count_written(chunk, io->op == IO_ZERO ? METHOD_ZEROED : METHOD_READ_WRITE, io->done_bytes);
    bool declined = io->op == IO_XOR_WRITE && io->fault == FAULT_UNSUPPORTED;
    if (declined && chunk->cancelled)
        io->fault = FAULT_CANCELLED;
    if (declined && !chunk->cancelled)
        update_blocks(chunk);
    else
        end_run(chunk, io);
}

static bool worth_zeroing(const struct chunk *chunk, uint64_t len_bytes)
{
    const struct device *device = destination_device(chunk);
    return device->info.thin && device->info.max_zero_blocks > 0 && !device->zero_declined &&
           len_bytes >= SMALLEST_ZEROED_BYTES &&
           isal_zero_detect(chunk->data + chunk->done_bytes, len_bytes) == 0;
}

static void write_run(struct chunk *chunk)
{
    uint64_t len_bytes = chunk->write_end - chunk->done_bytes;
    if (remaining_span(chunk).bytes != len_bytes)
        update_blocks(chunk);
    else if (chunk->step.mode == TRANSFER_XOR_INTO)
        submit(chunk, IO_XOR_WRITE, chunk->data, on_written);
    else if (chunk->kind == CHUNK_ZEROS || worth_zeroing(chunk, len_bytes))
        submit(chunk, IO_ZERO, NULL, on_written);
    else
        submit(chunk, IO_WRITE, chunk->data + chunk->done_bytes, on_written);
}

/* The next run from @done_bytes on in which the data differs from @found, in units of @grain at
 * the destination. It reaches across equal stretches of up to @gap_bytes. If there is none, the
 * result is empty, and at the chunk's end. */
static struct extent next_difference(const struct chunk *chunk, const uint8_t *found,
                                     uint64_t grain, uint64_t gap_bytes)
{
    uint64_t base = chunk_destination(chunk).at_bytes;
    struct extent run = { chunk->len_bytes, 0 };
    for (uint64_t at = chunk->done_bytes, next; at < chunk->len_bytes; at = next) {
        next = min_u64(at + grain - (base + at) % grain, chunk->len_bytes);
        if (memcmp(found + at, chunk->data + at, next - at) != 0) {
            run.at_bytes = min_u64(run.at_bytes, at);
            run.len_bytes = next - run.at_bytes;
        } else if (next > extent_end(run) + gap_bytes) {
            break;
        }
    }
    return run;
}

static const uint8_t *old_data(const struct chunk *chunk)
{
    struct location to = chunk_destination(chunk);
    return to.device ? old_blocks(chunk) + to.at_bytes % location_block_bytes(&to)
                     : to.memory + to.at_bytes;
}

/* update_blocks() reuses the room of the old blocks, but only of those up to the end of its run. */
static void write_next_change(struct chunk *chunk)
{
    uint64_t grain = round_up(SMALLEST_CHANGE_BYTES, destination_device(chunk)->info.block_len);
    uint64_t gap_bytes = chunk->write_count++ < EXACT_WRITES ? 0 : SHORT_GAP_BYTES;
    struct extent run = next_difference(chunk, old_data(chunk), grain, gap_bytes);
    chunk->done_bytes = run.at_bytes;
    chunk->write_end = extent_end(run);
    if (run.len_bytes == 0 || chunk->cancelled)
        chunk_reach(chunk, CHUNK_ENDED);
    else
        write_run(chunk);
}

static void compare(struct chunk *chunk)
{
    const struct step *step = &chunk->step;
    const uint8_t *found = old_data(chunk);
    uint64_t block_len = location_block_bytes(&step->destination);
    for (size_t i = 0; i < step->source_count; i++)
        block_len = min_u64(block_len, location_block_bytes(step_source(step, i)));
    while (chunk->done_bytes < chunk->len_bytes) {
        struct extent run =
            next_difference(chunk, found, max_u64(block_len, SMALLEST_DIFFERENCE_BYTES), 0);
        if (run.len_bytes > 0 && step->mode == TRANSFER_COMPARE) {
            for (chunk->done_bytes = run.at_bytes;
                 found[chunk->done_bytes] == chunk->data[chunk->done_bytes];)
                chunk->done_bytes++;
            chunk->ending = COPY_MISMATCH;
            return;
        }
        if (run.len_bytes == 0 && chunk->done_bytes == 0 &&
            isal_zero_detect(chunk->data, chunk->len_bytes) != 0)
            chunk->owner->progress.bytes_equal_data += chunk->len_bytes;
        chunk_report(chunk, RANGE_DIFFERS, run.at_bytes, extent_end(run));
        chunk->done_bytes = extent_end(run);
    }
}

static void on_read_back(struct io *io)
{
    struct chunk *chunk = CONTAINER_OF(io, struct chunk, write);
    if (io->fault == FAULT_NONE && mode_only_reads(chunk->step.mode))
        compare(chunk);
    end_run(chunk, io);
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
        count_written(chunk, METHOD_OFFLOADED, chunk->len_bytes);
    }
    end_run(chunk, io);
}

static void write_record(struct chunk *chunk);

static void on_record_written(struct io *io)
{
    struct chunk *chunk = CONTAINER_OF(io, struct chunk, write);
    count_written(chunk, METHOD_READ_WRITE, tape_settle(io, &chunk->step.destination));
    if (io->fault != FAULT_NONE || chunk->done_bytes == chunk->len_bytes || chunk->cancelled) {
        end_run(chunk, io);
        return;
    }
    chunk->owner->progress.device_commands++;
    write_record(chunk);
}

static void write_record(struct chunk *chunk)
{
    tape_request(&chunk->write, &chunk->step.destination, true, chunk->data + chunk->done_bytes);
    chunk->write.done = on_record_written;
    device_submit(destination_device(chunk), &chunk->write);
}

static void on_command_done(struct io *io)
{
    end_run(CONTAINER_OF(io, struct chunk, write), io);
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
    if (to.memory && mode_only_reads(chunk->step.mode)) {
        compare(chunk);
    } else {
        if (to.memory)
            apply(chunk, to.memory + to.at_bytes);
        count_written(chunk, METHOD_READ_WRITE, chunk->len_bytes);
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
    chunk->write_end = chunk->len_bytes;
    if (chunk->kind == CHUNK_EQUAL)
        chunk->done_bytes = chunk->len_bytes;
    keep_held_data(chunk);
    if (chunk->kind == CHUNK_COMMAND)
        send_command(chunk);
    else if (chunk->done_bytes == chunk->len_bytes)
        chunk_reach(chunk, CHUNK_ENDED);
    else if (chunk->kind == CHUNK_OFFLOAD)
        submit(chunk, IO_COPY, NULL, on_offloaded);
    else if (location_is_tape(&chunk->step.destination))
        write_record(chunk);
    else if (!location_is_disk(&chunk->step.destination))
        write_memory(chunk);
    else if (mode_compares(chunk->step.mode))
        submit(chunk, IO_READ, old_blocks(chunk), on_read_back);
    else
        write_run(chunk);
}
