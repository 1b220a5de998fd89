#include "tests/lib/wire/copy_list.h"

#include "tests/lib/fixtures/fixtures.h"

#include <inttypes.h>
#include <string.h>

struct view joined(struct view first, struct view second)
{
    uint8_t *bytes = scratch_alloc(first.len + second.len + 1);
    if (first.len > 0)
        memcpy(bytes, first.data, first.len);
    if (second.len > 0)
        memcpy(bytes + first.len, second.data, second.len);
    return (struct view){ bytes, first.len + second.len };
}

struct view with_byte(struct view bytes, size_t at, uint8_t value)
{
    struct view changed = joined(bytes, (struct view){ 0 });
    assert_true(at < bytes.len);
    ((uint8_t *)changed.data)[at] = value;
    return changed;
}

void list_add_cscd(struct copy_list *list, struct view descriptor)
{
    list->cscds = joined(list->cscds, descriptor);
}

void list_add_segment(struct copy_list *list, struct view descriptor)
{
    list->segments = joined(list->segments, descriptor);
}

struct view list_bytes(const struct copy_list *list)
{
    struct view header = list->lid4
                             ? hex("01 %02x 0020 00*11 %02x ff 000000 %08x 00*18 %04zx %04zx %04zx",
                                   list->flags, list->lid4_flags, list->id, list->cscds.len,
                                   list->segments.len, list->inline_data.len)
                             : hex("%02x %02x %04zx 00000000 %08zx %08zx", list->id, list->flags,
                                   list->cscds.len, list->segments.len, list->inline_data.len);
    return joined(joined(header, list->cscds), joined(list->segments, list->inline_data));
}

struct view cscd_disk(uint64_t alias, unsigned lun, uint32_t block_len)
{
    return hex("e6 00 0000 %04x 00*6 %016" PRIx64 " 00*8 00 %06x", lun, alias, block_len);
}

struct view cscd_tape(uint64_t alias, unsigned lun, uint32_t block_len)
{
    return hex("e6 01 0000 %04x 00*6 %016" PRIx64 " 00*8 %02x %06x", lun, alias, block_len > 0,
               block_len);
}

struct view segment_blocks(unsigned from, unsigned to, unsigned blocks, uint64_t from_lba,
                           uint64_t to_lba)
{
    return hex("02 00 0018 %04x %04x 0000 %04x %016" PRIx64 " %016" PRIx64, from, to, blocks,
               from_lba, to_lba);
}

struct view segment_to_tape(unsigned from, unsigned to, unsigned transfer_len, unsigned blocks,
                            uint64_t lba)
{
    return hex("00 00 0014 %04x %04x 00 %06x 0000 %04x %016" PRIx64, from, to, transfer_len, blocks,
               lba);
}

struct view segment_from_tape(unsigned from, unsigned to, unsigned transfer_len, unsigned blocks,
                              uint64_t lba)
{
    return with_byte(segment_to_tape(from, to, transfer_len, blocks, lba), 0, 0x01);
}

struct view segment_filemarks(unsigned to, unsigned count)
{
    return hex("10 00 0008 0000 %04x 00 %06x", to, count);
}

struct view alias_entry(uint64_t alias, const char *name, uint16_t port)
{
    size_t len = strlen(name), padded = round_up(len + 1, 4);
    struct view head = hex("%016" PRIx64 " 05 0000 01 0000 %04zx", alias, padded + 12);
    return joined(joined(head, (struct view){ (const uint8_t *)name, len }),
                  hex("00*%zu 7f000001 0000 %04x 0000 0006", padded - len, port));
}

struct copy_list one_segment(struct view source, struct view destination, unsigned blocks,
                             uint64_t from_lba, uint64_t to_lba)
{
    return (struct copy_list){ .cscds = joined(source, destination),
                               .segments = segment_blocks(0, 1, blocks, from_lba, to_lba) };
}
