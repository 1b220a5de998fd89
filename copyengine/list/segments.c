#include "copyengine/list/segments.h"

#include "aliases/locator.h"
#include "copyengine/pipeline/tape.h"

#include <string.h>

#define PR_REGISTER 0x00
#define PR_REGISTER_AND_MOVE 0x07

static void begin_command(struct step *step, uint8_t opcode, uint8_t cdb_len)
{
    step->command.cdb[0] = opcode;
    step->command.cdb_len = cdb_len;
}

/* INQUIRY leaves a unit attention where it is. */
static void verify_device(const struct segment *segment, struct step *step)
{
    begin_command(step, segment->descriptor.data[8] & 1 ? OP_TEST_UNIT_READY : OP_INQUIRY, 6);
    step->command.stops_reads = true;
}

static void write_filemarks(const struct segment *segment, struct step *step)
{
    tape_write_filemarks(step, segment->count, segment->descriptor.data[8] & 1);
}

static void space(const struct segment *segment, struct step *step)
{
    begin_command(step, OP_SPACE, 6);
    step->command.cdb[1] = segment->descriptor.data[8] & 0x07;
    put_be(step->command.cdb + 2, 3, segment->count);
    step->command.moves_tape = true;
}

static void locate(const struct segment *segment, struct step *step)
{
    begin_command(step, OP_LOCATE_10, 10);
    put_be(step->command.cdb + 3, 4, segment->count);
}

static void reserve_out(struct step *step, uint8_t action, size_t len_bytes)
{
    begin_command(step, OP_PR_OUT, 10);
    step->command.cdb[1] = action;
    put_be(step->command.cdb + 5, 4, len_bytes);
    step->command.len_bytes = (uint32_t)len_bytes;
    step->command.stops_reads = true;
}

static void register_key(const struct segment *segment, struct step *step)
{
    reserve_out(step, PR_REGISTER, sizeof(step->command.own_data));
    memcpy(step->command.own_data, segment->descriptor.data + 8, 16);
}

static void hand_reservation_back(const struct segment *segment, struct step *step)
{
    reserve_out(step, PR_REGISTER_AND_MOVE, segment->descriptor.len - 8);
    step->command.data = (uint8_t *)segment->descriptor.data + 8;
}

/* clang-format off */
static const struct segment_type types[] = {
    { .code = 0x00, .holding_code = 0x0b, .len = 24,
      .source = { END_BLOCK, .lba_at = 16 },
      .destination = { END_STREAM, .transfer_len_at = 9 },
      .rule = COUNT_SOURCE_BLOCKS, .count = { 14, 2 } },
    { .code = 0x01, .holding_code = 0x0c, .len = 24,
      .source = { END_STREAM, .transfer_len_at = 9 },
      .destination = { END_BLOCK, .lba_at = 16 },
      .rule = COUNT_DESTINATION_BLOCKS, .count = { 14, 2 } },
    { .code = 0x02, .holding_code = 0x0d, .len = 28,
      .source = { END_BLOCK, .lba_at = 12 },
      .destination = { END_BLOCK, .lba_at = 20 },
      .rule = COUNT_SOURCE_BLOCKS, .count = { 10, 2 }, .has_dc = true },
    { .code = 0x03, .holding_code = 0x0e, .len = 20,
      .source = { END_STREAM, .transfer_len_at = 9 },
      .destination = { END_STREAM, .transfer_len_at = 13 },
      .rule = COUNT_BYTES_PROCESSED, .count = { 16, 4 } },
    { .code = 0x04, .len = 20,
      .source = { .kind = END_INLINE },
      .destination = { END_STREAM, .transfer_len_at = 9 },
      .rule = COUNT_BYTES_PROCESSED, .count = { 16, 4 } },
    { .code = 0x05, .len = EMBEDDED_DATA_AT, .open_ended = true,
      .source = { .kind = END_EMBEDDED },
      .destination = { END_STREAM, .transfer_len_at = 9 },
      .rule = COUNT_BYTES_PROCESSED, .count = { 12, 2 } },
    { .code = 0x06, .holding_code = 0x0f, .len = 16,
      .source = { END_STREAM, .transfer_len_at = 9 },
      .rule = COUNT_BYTES_PROCESSED, .count = { 12, 4 } },
    { .code = SEGMENT_VERIFY_DEVICE, .len = 12,
      .source = { .kind = END_ANY }, .command = verify_device },
    { .code = 0x08, .len = 28,
      .source = { END_BLOCK, .lba_at = 16, .byte_offset_at = 26 },
      .destination = { END_STREAM, .transfer_len_at = 9 },
      .rule = COUNT_BYTES_PROCESSED, .count = { 12, 4 } },
    { .code = 0x09, .len = 28,
      .source = { END_STREAM, .transfer_len_at = 9 },
      .destination = { END_BLOCK, .lba_at = 16, .byte_offset_at = 26 },
      .rule = COUNT_BYTES_WRITTEN, .count = { 12, 4 } },
    { .code = 0x0a, .len = 32,
      .source = { END_BLOCK, .lba_at = 12, .byte_offset_at = 28 },
      .destination = { END_BLOCK, .lba_at = 20, .byte_offset_at = 30 },
      .rule = COUNT_BYTES_BOTH, .count = { 8, 4 } },
    { .code = 0x10, .len = 12,
      .destination = { .kind = END_TAPE }, .count = { 9, 3 }, .command = write_filemarks },
    { .code = 0x11, .len = 12, .only_looks = true,
      .destination = { .kind = END_TAPE }, .count = { 9, 3 }, .command = space },
    { .code = 0x12, .len = 12, .only_looks = true,
      .destination = { .kind = END_TAPE }, .count = { 8, 4 }, .command = locate },
    { .code = 0x13, .len = 12,
      .source = { .kind = END_TAPE },
      .destination = { .kind = END_TAPE },
      .rule = COUNT_IMAGE_FILEMARKS, .count = { 8, 4 } },
    { .code = 0x14, .len = 28,
      .destination = { .kind = END_ANY }, .command = register_key },
    { .code = 0x15, .len = 32, .open_ended = true, .runs_last = true,
      .destination = { .kind = END_ANY }, .command = hand_reservation_back },
    { .code = 0x16, .len = 28,
      .source = { END_BLOCK, .lba_at = 8 },
      .destination = { END_BLOCK, .lba_at = 16 },
      .rule = COUNT_IMAGE_BLOCKS, .count = { 24, 4 } },
};
/* clang-format on */

const struct segment_type *segment_type_find(uint8_t code)
{
    for (size_t i = 0; i < COUNT_OF(types); i++)
        if (types[i].code == code || (code != 0 && types[i].holding_code == code))
            return &types[i];
    return NULL;
}

size_t xcopy_descriptor_types(bool with_fibre_channel, uint8_t out[64])
{
    size_t count = 0;
    for (uint8_t code = 0; code <= types[COUNT_OF(types) - 1].code; code++)
        if (segment_type_find(code))
            out[count++] = code;
    return count + cscd_types(with_fibre_channel, out + count);
}
