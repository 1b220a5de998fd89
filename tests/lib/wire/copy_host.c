#include "tests/lib/wire/copy_host.h"

#include <inttypes.h>
#include <string.h>

struct copy_host copy_host_on(struct copy_host host, uint16_t lun)
{
    host.lun = lun;
    initiator_clear_attentions(host.link, lun);
    return host;
}

struct copy_host copy_host_login(uint16_t port, const char *target, const char *name, uint16_t lun)
{
    struct initiator_options options = { .port = port, .target = target, .name = name };
    return copy_host_on((struct copy_host){ .link = initiator_login(&options) }, lun);
}

static struct initiator_command command_for(struct copy_host host, struct view cdb, struct view out)
{
    struct initiator_command command = { .lun = host.lun, .out = out.data, .out_len = out.len };
    memcpy(command.cdb, cdb.data, cdb.len);
    return command;
}

struct initiator_result copy_host_out(struct copy_host host, struct view cdb, struct view data)
{
    struct initiator_command command = command_for(host, cdb, data);
    return initiator_run(host.link, &command);
}

struct initiator_result copy_host_try_in(struct copy_host host, struct view cdb, size_t room,
                                         struct view *data)
{
    struct initiator_command command = command_for(host, cdb, (struct view){ 0 });
    command.in = scratch_alloc(room + 1);
    command.in_len = room;
    struct initiator_result result = initiator_run(host.link, &command);
    *data = (struct view){ command.in, result.in_len };
    return result;
}

struct view copy_host_in(struct copy_host host, struct view cdb, size_t room)
{
    struct view data;
    assert_scsi_good(copy_host_try_in(host, cdb, room, &data));
    return data;
}

struct view alias_entry(uint64_t alias, const char *name, uint16_t port)
{
    size_t len = strlen(name), padded = round_up(len + 1, 4);
    struct view head = hex("%016" PRIx64 " 05 0000 01 0000 %04zx", alias, padded + 12);
    return joined(joined(head, (struct view){ (const uint8_t *)name, len }),
                  hex("00*%zu 7f000001 0000 %04x 0000 0006", padded - len, port));
}

struct initiator_result copy_host_change_aliases(struct copy_host host, struct view entries)
{
    return copy_host_out(host, hex("a4 0b 00000000 %08zx 0000", 8 + entries.len),
                         joined(hex("%08zx 00000000", 4 + entries.len), entries));
}

void copy_host_alias(struct copy_host host, uint64_t alias, const char *name, uint16_t port)
{
    assert_scsi_good(copy_host_change_aliases(host, alias_entry(alias, name, port)));
}

uint32_t copy_host_send(struct copy_host host, const struct copy_list *list)
{
    struct view bytes = list_bytes(list);
    struct initiator_command command =
        command_for(host, hex("83 %02x 00*8 %08zx 0000", list->lid4, bytes.len), bytes);
    return initiator_send(host.link, &command);
}

struct initiator_result copy_host_run(struct copy_host host, const struct copy_list *list)
{
    return initiator_collect(host.link, copy_host_send(host, list));
}

struct copy_list one_segment(struct view source, struct view destination, unsigned blocks,
                             uint64_t from_lba, uint64_t to_lba)
{
    return (struct copy_list){ .cscds = joined(source, destination),
                               .segments = segment_blocks(0, 1, blocks, from_lba, to_lba) };
}

struct initiator_result copy_host_copy(struct copy_host host, struct view source,
                                       struct view destination, unsigned blocks, uint64_t from_lba,
                                       uint64_t to_lba)
{
    struct copy_list list = one_segment(source, destination, blocks, from_lba, to_lba);
    return copy_host_run(host, &list);
}

struct view copy_host_cscd(struct copy_host host)
{
    struct view page = copy_host_in(host, hex("12 01 83 00ff 00"), 255);
    for (size_t at = 4; at + 20 <= page.len; at += 4U + page.data[at + 3])
        if (page.data[at + 1] == 0x03 && page.data[at + 3] == 16)
            return joined(
                joined(hex("e4 00 0000 01 03 00 10"), (struct view){ page.data + at + 4, 16 }),
                hex("00*8"));
    fixture_fail("LUN %u has no NAA designator of 16 bytes", host.lun);
}
