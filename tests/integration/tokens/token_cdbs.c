#include "tests/integration/tokens/token_cdbs.h"

#include <string.h>

const uint8_t zero_token[512] = { 0xff, 0xff, 0x00, 0x01, 0x00, 0x00, 0x01, 0xf8 };

uint8_t *list_of(struct initiator_command command)
{
    return (uint8_t *)command.out;
}

uint32_t list_id_of(struct initiator_command command)
{
    return (uint32_t)initiator_get(command.cdb + 6, 4);
}

void set_list_len(struct initiator_command *command, size_t len)
{
    command->out_len = len;
    initiator_put(command->cdb + 10, 4, len);
}

/* List identifiers count up, as those of Windows do. */
static struct initiator_command token_command(uint8_t action, uint16_t lun, uint8_t flags,
                                              size_t header_len, struct ranges ranges)
{
    static uint32_t list_id = 0x10000;
    size_t len = header_len + 16 * ranges.count;
    uint8_t *list = scratch_alloc(len + 16);
    struct initiator_command command = { .lun = lun, .cdb = { 0x83, action }, .out = list };

    initiator_put(command.cdb + 6, 4, ++list_id);
    set_list_len(&command, len);
    initiator_put(list, 2, len - 2);
    list[2] = flags;
    initiator_put(list + header_len - 2, 2, 16 * ranges.count);
    for (size_t i = 0; i < ranges.count; i++) {
        initiator_put(list + header_len + 16 * i, 8, ranges.items[i].lba);
        initiator_put(list + header_len + 16 * i + 8, 4, ranges.items[i].blocks);
    }
    return command;
}

struct initiator_command populate(uint16_t lun, uint8_t flags, struct ranges ranges)
{
    return token_command(0x10, lun, flags, 16, ranges);
}

struct initiator_command write_using(const uint8_t *token, uint64_t offset, uint16_t lun,
                                     uint8_t flags, struct ranges ranges)
{
    struct initiator_command command = token_command(0x11, lun, flags, 536, ranges);

    initiator_put(list_of(command) + 8, 8, offset);
    memcpy(list_of(command) + 16, token, 512);
    return command;
}

struct information information_on(struct initiator *host, struct initiator_command command)
{
    uint8_t *reply = scratch_alloc(1024);
    struct initiator_command receive = {
        .lun = command.lun, .cdb = { 0x84, 0x07, [12] = 4 }, .in = reply, .in_len = 1024
    };

    initiator_put(receive.cdb + 2, 4, list_id_of(command));
    struct initiator_result result = initiator_run(host, &receive);
    assert_scsi_good(result);
    size_t entries_len = initiator_get(reply + 32 + reply[13], 4);
    assert_int_equal(result.in_len, 36U + reply[13] + entries_len);
    assert_int_equal(initiator_get(reply, 4), result.in_len - 4);
    assert_int_equal(reply[4], command.cdb[1]);
    assert_in_range(reply[14], 0, min_u64(reply[13], 18));
    assert_int_equal(reply[15], 0xf1);
    assert_int_equal(initiator_get(reply + 24, 2), 0);
    assert_true(entries_len == 0 || (entries_len == 514 && initiator_get(reply + 36, 2) == 0));
    return (struct information){ reply[5], reply[12], initiator_get(reply + 16, 8), reply + 32,
                                 entries_len ? reply + 38 : NULL };
}

struct information await_ending(struct initiator *host, struct initiator_command command)
{
    struct information information;

    WAIT_UNTIL((information = information_on(host, command)).state != STATE_BACKGROUND);
    return information;
}

const uint8_t *token_from(struct initiator *host, struct initiator_command command)
{
    assert_scsi_good(initiator_run(host, &command));
    struct information information = await_ending(host, command);
    assert_int_equal(information.state, STATE_DONE);
    assert_non_null(information.token);
    return information.token;
}

const uint8_t *make_token(struct initiator *host, uint16_t lun, struct ranges ranges)
{
    return token_from(host, populate(lun, 0, ranges));
}

struct initiator_result try_token(struct initiator *host, uint16_t lun, const uint8_t *token)
{
    return host_run(host, write_using(token, 0, lun, 0, RANGES({ 0, 0 })));
}

struct initiator_command plain_write(const struct disk *disk, struct range range)
{
    size_t len = (size_t)range.blocks * disk->block_len;
    struct initiator_command command = {
        .lun = disk->lun, .cdb = { 0x2a }, .out = fresh_data(len), .out_len = len
    };

    initiator_put(command.cdb + 2, 4, range.lba);
    initiator_put(command.cdb + 7, 2, range.blocks);
    memcpy(model_at(disk, range.lba), command.out, len);
    return command;
}
