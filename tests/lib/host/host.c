#include "tests/lib/host/host.h"

#include <string.h>

struct initiator *host_connect(uint16_t port, const char *target, const char *name)
{
    return initiator_login(
        &(struct initiator_options){ .port = port, .target = target, .name = name });
}

struct initiator *host_login(const struct xcopyd *xcopyd, const char *name)
{
    struct initiator *host = host_connect(xcopyd->port, xcopyd->name, name);
    struct view luns = host_in(host, 0, hex("a0 00*5 00001000 0000"), 4096);

    for (size_t at = 8; at < luns.len; at += 8)
        initiator_clear_attentions(host, initiator_get(luns.data + at, 2) & 0x3fff);
    return host;
}

struct initiator_result host_run(struct initiator *host, struct initiator_command command)
{
    return initiator_run(host, &command);
}

uint32_t host_send(struct initiator *host, struct initiator_command command)
{
    return initiator_send(host, &command);
}

static struct initiator_command command_of(uint16_t lun, struct view cdb, struct view out)
{
    struct initiator_command command = { .lun = lun, OUT(out.data, out.len) };

    memcpy(command.cdb, cdb.data, cdb.len);
    return command;
}

struct initiator_result host_out(struct initiator *host, uint16_t lun, struct view cdb,
                                 struct view data)
{
    return host_run(host, command_of(lun, cdb, data));
}

struct initiator_result host_try_in(struct initiator *host, uint16_t lun, struct view cdb,
                                    size_t room, struct view *data)
{
    struct initiator_command command = command_of(lun, cdb, (struct view){ 0 });

    command.in = scratch_alloc(room + 1);
    command.in_len = room;
    struct initiator_result result = host_run(host, command);
    *data = (struct view){ command.in, result.in_len };
    return result;
}

struct view host_in(struct initiator *host, uint16_t lun, struct view cdb, size_t room)
{
    struct view data;

    assert_scsi_good(host_try_in(host, lun, cdb, room, &data));
    return data;
}

struct initiator_result host_test_unit_ready(struct initiator *host, uint16_t lun)
{
    return RUN(host, lun, CDB(0x00));
}

bool host_is_ready(struct initiator *host, uint16_t lun)
{
    return host_test_unit_ready(host, lun).status == 0;
}

uint64_t host_capacity_blocks(struct initiator *host, uint16_t lun)
{
    uint8_t data[32];

    assert_scsi_good(RUN(host, lun, CDB(0x9e, 0x10, [13] = 32), IN(data, 32)));
    return initiator_get(data, 8) + 1;
}

uint8_t *host_vpd_page(struct initiator *host, uint16_t lun, uint8_t code)
{
    uint8_t *page = scratch_alloc(4096);
    struct initiator_result result = RUN(host, lun, CDB(0x12, 1, code, BE16(4096)), IN(page, 4096));

    assert_scsi_good(result);
    assert_int_equal(page[1], code);
    assert_int_equal(result.in_len, 4 + initiator_get(page + 2, 2));
    return page;
}

struct view host_cscd(struct initiator *host, uint16_t lun, uint32_t block_len)
{
    const uint8_t *page = host_vpd_page(host, lun, 0x83);
    size_t len = 4 + initiator_get(page + 2, 2);

    for (size_t at = 4; at + 20 <= len; at += 4U + page[at + 3])
        if (page[at + 1] == 0x03 && page[at + 3] == 16)
            return joined(joined(hex("e4 00 0000"), (struct view){ page + at, 20 }),
                          hex("00*5 %06x", block_len));
    fixture_fail("LUN %u has no NAA designator of 16 bytes", lun);
}

void host_reserve_out(struct initiator *host, uint16_t lun, uint8_t action, uint8_t type,
                      uint8_t key, uint8_t action_key)
{
    uint8_t list[24] = { [7] = key, [15] = action_key };

    assert_scsi_good(RUN(host, lun, CDB(0x5f, action, type, [8] = 24), OUT(list, 24)));
}

void host_reserve(struct initiator *host, uint16_t lun, uint8_t type)
{
    host_reserve_out(host, lun, 0, 0, 0, RESERVATION_KEY);
    host_reserve_out(host, lun, 1, type, RESERVATION_KEY, 0);
}

void host_unregister(struct initiator *host, uint16_t lun)
{
    host_reserve_out(host, lun, 0, 0, RESERVATION_KEY, 0);
}

struct initiator_result host_change_aliases(struct initiator *host, uint16_t lun,
                                            struct view entries)
{
    return host_out(host, lun, hex("a4 0b 00000000 %08zx 0000", 8 + entries.len),
                    joined(hex("%08zx 00000000", 4 + entries.len), entries));
}

void host_set_alias(struct initiator *host, uint16_t lun, uint64_t alias, const char *target,
                    uint16_t port)
{
    assert_scsi_good(host_change_aliases(host, lun, alias_entry(alias, target, port)));
}

uint32_t host_send_list(struct initiator *host, uint16_t lun, const struct copy_list *list)
{
    struct view bytes = list_bytes(list);

    return host_send(host,
                     command_of(lun, hex("83 %02x 00*8 %08zx 0000", list->lid4, bytes.len), bytes));
}

struct initiator_result host_run_list(struct initiator *host, uint16_t lun,
                                      const struct copy_list *list)
{
    return initiator_collect(host, host_send_list(host, lun, list));
}

struct initiator_result host_copy(struct initiator *host, uint16_t lun, struct view source,
                                  struct view destination, unsigned blocks, uint64_t from_lba,
                                  uint64_t to_lba)
{
    struct copy_list list = one_segment(source, destination, blocks, from_lba, to_lba);

    return host_run_list(host, lun, &list);
}

struct copy_list host_list_between(struct initiator *host, uint16_t from, uint16_t to,
                                   unsigned blocks)
{
    struct view source = host_cscd(host, from, BLOCK), destination = host_cscd(host, to, BLOCK);
    struct copy_list list = one_segment(source, destination, blocks, 0, 0);

    list.flags = LIST_USAGE_NO_ID;
    return list;
}

uint32_t host_send_copy(struct initiator *host, uint16_t lun, uint16_t from, uint16_t to,
                        unsigned blocks)
{
    struct copy_list list = host_list_between(host, from, to, blocks);

    return host_send_list(host, lun, &list);
}

void check_pointer(struct initiator_result result, int code, int flags, int byte, int bit,
                   const char *file, int line)
{
    uint8_t pointer[] = { (uint8_t)(bit == WHOLE_BYTE ? flags : flags | 0x08 | bit), BE16(byte) };

    initiator_expect(result, 2, 5, code, file, line);
    _assert_memory_equal(result.sense + 15, pointer, sizeof(pointer), file, line);
}

uint64_t sense_information(struct initiator_result result)
{
    assert_int_equal(result.sense[0], 0xf0);
    return initiator_get(result.sense + 3, 4);
}

uint64_t sense_field_pointer(struct initiator_result result)
{
    assert_true(result.sense[15] & 0x80);
    return initiator_get(result.sense + 16, 2);
}
