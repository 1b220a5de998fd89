#include "tests/integration/xor/xor_cdbs.h"

#include <stdlib.h>
#include <string.h>

size_t extent_len(struct extent extent)
{
    return (size_t)extent.blocks * extent.disk->block_len;
}

uint8_t *extent_model(struct extent extent)
{
    return model_at(extent.disk, extent.lba);
}

void xor_bytewise(uint8_t *target, const uint8_t *source, size_t len)
{
    for (size_t i = 0; i < len; i++)
        target[i] ^= source[i];
}

uint8_t *copy_of(const uint8_t *data, size_t len)
{
    return memcpy(scratch_alloc(len), data, len);
}

uint8_t *cscd_of_alias(uint64_t alias, uint16_t lun)
{
    uint8_t *cscd = scratch_alloc(32);

    cscd[0] = 0xe6;
    cscd[5] = (uint8_t)lun;
    initiator_put(cscd + 12, 8, alias);
    return cscd;
}

static struct initiator_command cdb_start(size_t cdb_len, unsigned kind, uint8_t flags,
                                          struct extent extent)
{
    struct initiator_command command = { .lun = extent.disk->lun, .cdb_len = cdb_len };

    if (cdb_len <= 16) {
        command.cdb[0] = (uint8_t)(kind >> 8);
        command.cdb[1] = flags;
        initiator_put(command.cdb + 2, 4, extent.lba);
    } else {
        command.cdb[0] = 0x7f;
        command.cdb[7] = (uint8_t)(cdb_len - 8);
        command.cdb[9] = (uint8_t)kind;
        command.cdb[10] = flags;
        initiator_put(command.cdb + (cdb_len == 32 ? 12 : 44), 8, extent.lba);
    }
    return command;
}

struct initiator_command plain(enum xor_kind kind, size_t cdb_len, uint8_t flags,
                               struct extent extent, const uint8_t *out, uint8_t *in)
{
    struct initiator_command command = cdb_start(cdb_len, kind, flags, extent);

    if (cdb_len == 10)
        initiator_put(command.cdb + 7, 2, extent.blocks);
    else
        initiator_put(command.cdb + 28, 4, extent.blocks);
    command.out = out;
    command.out_len = out ? extent_len(extent) : 0;
    command.in = in;
    command.in_len = in ? extent_len(extent) : 0;
    return command;
}

struct initiator_command extended(size_t cdb_len, uint8_t flags, struct extent extent,
                                  struct other secondary, const uint8_t *data)
{
    struct initiator_command command =
        cdb_start(cdb_len, cdb_len == 64 ? 0x0008 : 0x8005, flags, extent);

    if (cdb_len == 16) {
        initiator_put(command.cdb + 6, 4, secondary.lba);
        initiator_put(command.cdb + 10, 4, extent.blocks);
        command.cdb[14] = (uint8_t)secondary.alias;
    } else {
        initiator_put(command.cdb + cdb_len - 12, 8, secondary.lba);
        initiator_put(command.cdb + cdb_len - 4, 4, extent.blocks);
        if (cdb_len == 32)
            command.cdb[11] = (uint8_t)secondary.alias;
        else
            memcpy(command.cdb + 12, secondary.cscd, 32);
    }
    command.out = data;
    command.out_len = extent_len(extent);
    return command;
}

void model_extended(struct extent extent, uint8_t *parity, const uint8_t *data)
{
    xor_bytewise(parity, extent_model(extent), extent_len(extent));
    xor_bytewise(parity, data, extent_len(extent));
    memcpy(extent_model(extent), data, extent_len(extent));
}

void set_source_list_len(struct initiator_command *command, size_t len)
{
    command->out_len = len;
    initiator_put(command->cdb + (command->cdb_len == 16 ? 10 : 28), 4, len);
}

struct initiator_command from_sources(enum xor_kind kind, size_t cdb_len, uint8_t flags,
                                      struct extent extent, struct source_set set)
{
    struct initiator_command command =
        cdb_start(cdb_len, kind, set.intermediate ? flags | INTDATA : flags, extent);
    size_t stride = cdb_len == 16 ? 16 : 40, head_len = 4 + set.count * stride + set.pad;
    size_t len = head_len + (set.intermediate ? extent_len(extent) : 0);
    uint8_t *list = scratch_alloc(len + 1);

    list[0] = (uint8_t)set.count;
    initiator_put(list + 2, 2, head_len - 4);
    for (size_t i = 0; i < set.count; i++) {
        uint8_t *source = list + 4 + i * stride;
        if (cdb_len == 16) {
            initiator_put(source, 8, set.sources[i].alias);
            initiator_put(source + 12, 4, set.sources[i].lba);
        } else {
            memcpy(source, set.sources[i].cscd, 32);
            initiator_put(source + 32, 8, set.sources[i].lba);
        }
    }
    if (set.intermediate)
        memcpy(list + head_len, set.intermediate, extent_len(extent));
    initiator_put(command.cdb + (cdb_len == 16 ? 6 : 24), 4, extent.blocks);
    command.out = list;
    set_source_list_len(&command, len);
    return command;
}

void assert_xdread(struct initiator *host, size_t cdb_len, struct extent extent,
                   const uint8_t *wanted)
{
    uint8_t *got = malloc(extent_len(extent));
    struct initiator_result result = host_run(host, plain(XDREAD, cdb_len, 0, extent, NULL, got));

    assert_scsi_good(result);
    assert_int_equal(result.in_len, extent_len(extent));
    assert_same_bytes(got, wanted, extent_len(extent));
    free(got);
}

void assert_nothing_kept(struct initiator *host, struct extent extent)
{
    uint8_t *room = scratch_alloc(extent_len(extent));

    assert_scsi_sense(host_run(host, plain(XDREAD, 10, 0, extent, NULL, room)), 5, 0x2400);
}
