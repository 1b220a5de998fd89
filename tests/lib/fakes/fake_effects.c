#include "tests/lib/fakes/fake_effects.h"

#include <assert.h>
#include <string.h>

#define MAP_GRAIN_BYTES (32 * KIB)

/* A block counts as unmapped when its whole grain holds zeros. */
static void map_blocks(const struct fake_device *fake, struct io *io)
{
    static const uint8_t zeros[MAP_GRAIN_BYTES];
    uint64_t block_len = fake->device.info.block_len, size = device_bytes(&fake->device);
    uint64_t end = (io->part.lba + io->part.blocks) * block_len;
    io->map.count = 0;
    for (uint64_t at = io->part.lba * block_len; at < end && io->map.count < io->map.capacity;) {
        uint64_t grain = round_down(at, MAP_GRAIN_BYTES),
                 next = min_u64(grain + MAP_GRAIN_BYTES, end);
        bool mapped =
            memcmp(fake->bytes + grain, zeros, min_u64(MAP_GRAIN_BYTES, size - grain)) != 0;
        if (io->map.count == 0 || io->map.runs[io->map.count - 1].mapped != mapped)
            io->map.runs[io->map.count++] = (struct block_run){ .mapped = mapped };
        io->map.runs[io->map.count - 1].blocks += (next - at) / block_len;
        at = next;
    }
}

/* Front to back, block by block, as an array that ignores overlaps would. */
static void copy_blocks(uint8_t *to, const struct io *io, uint64_t blocks)
{
    const struct fake_device *source = CONTAINER_OF(io->source.device, struct fake_device, device);
    uint64_t block_len = source->device.info.block_len;
    for (uint64_t i = 0; i < blocks; i++)
        memmove(to + i * block_len, source->bytes + (io->part.source_lba + i) * block_len,
                block_len);
}

static void xor_words(uint8_t *to, const uint8_t *from, size_t len)
{
    for (size_t i = 0; i < len / sizeof(uint64_t); i++) {
        uint64_t a, b;
        memcpy(&a, to + i * sizeof(a), sizeof(a));
        memcpy(&b, from + i * sizeof(b), sizeof(b));
        a ^= b;
        memcpy(to + i * sizeof(a), &a, sizeof(a));
    }
}

enum io_fault fake_disk_act(struct fake_device *fake, struct io *io, uint64_t blocks)
{
    enum io_op op = io->part.op;
    if ((op == IO_COPY && fake->declines_copy) || (op == IO_ZERO && fake->declines_zero) ||
        (op == IO_XOR_WRITE && fake->declines_xor))
        return FAULT_UNSUPPORTED;
    if (op == IO_COMMAND) {
        memcpy(fake->tape.last_cdb, io->command.cdb, sizeof(io->command.cdb));
        memcpy(fake->tape.last_data, io->data,
               min_u64(io->command.len_bytes, sizeof(fake->tape.last_data)));
    }
    if (!fake->bytes)
        return FAULT_NONE;
    uint8_t *medium = fake->bytes + io->part.lba * fake->device.info.block_len;
    size_t len = blocks * fake->device.info.block_len;
    if (op == IO_READ)
        memcpy(io->part.data, medium, len);
    else if (op == IO_WRITE)
        memcpy(medium, io->part.data, len);
    else if (op == IO_XOR_WRITE)
        xor_words(medium, io->part.data, len);
    else if (op == IO_ZERO || op == IO_UNMAP)
        memset(medium, 0, len);
    else if (op == IO_COPY)
        copy_blocks(medium, io, blocks);
    else if (op == IO_MAP)
        map_blocks(fake, io);
    return FAULT_NONE;
}

static enum io_fault tape_sense(struct io *io, uint8_t flags_and_key, uint8_t ascq,
                                uint32_t information)
{
    uint8_t sense[18] = { 0xf0, [2] = flags_and_key, [7] = 10, [13] = ascq };
    put_be(sense + 3, 4, information);
    io->reply = reply_from(STATUS_CHECK_CONDITION, (struct view){ sense, sizeof(sense) });
    return FAULT_STATUS;
}

static enum io_fault read_record(struct fake_device *fake, struct io *io, uint64_t *moved_bytes)
{
    struct fake_tape *tape = &fake->tape;
    uint32_t asked = io->command.len_bytes;
    if (!tape->endless && tape->position == tape->count)
        return tape_sense(io, KEY_BLANK_CHECK, 0x05, asked);
    uint32_t len = tape->endless ? asked : tape->objects[tape->position++];
    if (len == FAKE_FILEMARK)
        return tape_sense(io, 0x80, 0x01, asked);
    assert(tape->at_bytes + len <= fake->device.info.blocks);
    *moved_bytes = min_u64(len, asked);
    memcpy(io->data, fake->bytes + tape->at_bytes, *moved_bytes);
    tape->at_bytes += len;
    return len == asked ? FAULT_NONE : tape_sense(io, 0x20, 0, asked - len);
}

static void append(struct fake_tape *tape, uint32_t len)
{
    assert(tape->position < FAKE_TAPE_OBJECTS);
    tape->objects[tape->position++] = len;
    tape->count = tape->position;
    tape->at_bytes += len;
}

static enum io_fault write_record(struct fake_device *fake, struct io *io, uint64_t *moved_bytes)
{
    struct fake_tape *tape = &fake->tape;
    *moved_bytes = io->command.len_bytes;
    assert(tape->at_bytes + *moved_bytes <= fake->device.info.blocks);
    memcpy(fake->bytes + tape->at_bytes, io->data, *moved_bytes);
    append(tape, io->command.len_bytes);
    return tape->warning_at && tape->position > tape->warning_at ? tape_sense(io, 0x40, 0x02, 0)
                                                                 : FAULT_NONE;
}

enum io_fault fake_tape_act(struct fake_device *fake, struct io *io, uint64_t *moved_bytes)
{
    const uint8_t *cdb = io->command.cdb;
    memcpy(fake->tape.last_cdb, cdb, sizeof(io->command.cdb));
    if (cdb[0] == OP_READ_6)
        return read_record(fake, io, moved_bytes);
    if (cdb[0] == OP_WRITE_6)
        return write_record(fake, io, moved_bytes);
    for (uint32_t i = 0; cdb[0] == OP_WRITE_FILEMARKS && i < get_be24(cdb + 2); i++)
        append(&fake->tape, FAKE_FILEMARK);
    return FAULT_NONE;
}
