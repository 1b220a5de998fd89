/* The scripted array's rules, and the honest disk behind them. */
#include "tests/lib/proxy/scripted_private.h"

#include <assert.h>
#include <string.h>

#define BLOCK_LEN ((size_t)512)

static const struct {
    uint8_t cdb[4];
    size_t cdb_len;
    uint8_t data[64];
    size_t len;
} replies[] = {
    { { 0x00 }, 1, { 0 }, 0 },
    { { 0x35 }, 1, { 0 }, 0 },
    { { 0x42 }, 1, { 0 }, 0 },
    { { 0x12, 0 }, 2, { 0, 0, 6, 2, 31 }, 36 },
    { { 0x12, 1, 0x00 }, 3, { 0, 0x00, 0, 5, 0x00, 0x80, 0x83, 0xb0, 0xb2 }, 9 },
    { { 0x12, 1, 0x80 }, 3, { 0, 0x80, 0, 2, '4', '2' }, 6 },
    { { 0x12, 1, 0x83 }, 3, { 0, 0x83, 0, 12, 1, 3, 0, 8, 0x50, 1, 2, 3, 4, 5, 6, 7 }, 16 },
    { { 0x12, 1, 0xb0 }, 3, { 0, 0xb0, 0, 60, [10] = SCRIPTED_MAX_TRANSFER_BLOCKS >> 8 }, 64 },
    { { 0x12, 1, 0xb2 }, 3, { 0, 0xb2, 0, 4, 0, 0xc4 }, 8 },
    { { 0x9e, 0x10 }, 2, { [5] = 0x01, 0xff, 0xff, [10] = 2, [14] = 0xc0 }, 32 },
    { { 0x25 }, 1, { 0, 0x01, 0xff, 0xff, 0, 0, 2, 0 }, 8 },
    { { 0x1a }, 1, { 3, 0, 0x10, 0 }, 4 },
    { { 0xa3, 0x0c, 1, 0x51 }, 4, { 0, 3, 0, 10, 0x51 }, 14 },
};

static void keep(uint8_t *room, size_t size, struct view *bytes)
{
    assert(bytes->len <= size);
    if (bytes->len > 0)
        memcpy(room, bytes->data, bytes->len);
    bytes->data = room;
}

void scripted_add(struct scripted *array, struct scripted_rule rule)
{
    pthread_mutex_lock(&array->lock);
    assert(array->rule_count < SCRIPTED_MAX_RULES);
    struct kept_rule *kept = &array->rules[array->rule_count++];
    keep(kept->cdb, sizeof(kept->cdb), &rule.cdb);
    keep(kept->sense, sizeof(kept->sense), &rule.sense);
    keep(kept->data, sizeof(kept->data), &rule.data);
    rule.times = rule.times ? rule.times : 1;
    kept->rule = rule;
    pthread_mutex_unlock(&array->lock);
}

void scripted_clear(struct scripted *array)
{
    pthread_mutex_lock(&array->lock);
    array->rule_count = 0;
    pthread_mutex_unlock(&array->lock);
}

uint8_t *scripted_disk(struct scripted *array)
{
    return array->disk;
}

struct scripted_seen scripted_seen(struct scripted *array, uint8_t opcode)
{
    pthread_mutex_lock(&array->lock);
    struct scripted_seen seen = array->seen[opcode];
    pthread_mutex_unlock(&array->lock);
    return seen;
}

static void give_sense(struct scripted_command *command, uint32_t code)
{
    command->status = 0x02;
    command->sense_len = 18;
    memset(command->sense, 0, command->sense_len);
    command->sense[0] = 0x70;
    command->sense[2] = (uint8_t)(code >> 16);
    command->sense[7] = 10;
    put_be(command->sense + 12, 2, code);
}

static void give_data(struct scripted_command *command, const uint8_t *data, size_t len)
{
    command->data_len = command->sends_data ? command->len : min_u64(len, command->len);
    if (!command->sends_data && command->data_len > 0)
        memcpy(command->data, data, command->data_len);
}

static void transfer(struct scripted *array, struct scripted_command *command)
{
    const uint8_t *cdb = command->cdb;
    uint64_t lba = cdb[0] >= 0x80 ? get_be64(cdb + 2) : get_be32(cdb + 2);
    uint64_t blocks = cdb[0] >= 0x80 ? get_be32(cdb + 10) : get_be16(cdb + 7);
    bool same = cdb[0] == 0x93;
    if (!range_fits(lba, blocks, SCRIPTED_BLOCKS) ||
        command->len != (same ? 1 : blocks) * BLOCK_LEN ||
        (!same && blocks > SCRIPTED_MAX_TRANSFER_BLOCKS)) {
        give_sense(command, 0x052400);
        return;
    }
    uint8_t *location = array->disk + lba * BLOCK_LEN;
    give_data(command, location, command->len);
    if (cdb[0] == 0x51) {
        for (size_t i = 0; i < command->len; i++)
            location[i] ^= command->data[i];
    } else if (command->sends_data) {
        for (size_t at = 0; at < blocks * BLOCK_LEN; at += command->len)
            memcpy(location + at, command->data, command->len);
    }
}

static void run(struct scripted *array, struct scripted_command *command)
{
    static const uint8_t transfers[] = { 0x28, 0x2a, 0x51, 0x88, 0x8a, 0x93 };
    if (memchr(transfers, command->cdb[0], sizeof(transfers))) {
        transfer(array, command);
        return;
    }
    for (size_t i = 0; i < COUNT_OF(replies); i++) {
        if (memcmp(command->cdb, replies[i].cdb, replies[i].cdb_len) == 0) {
            give_data(command, replies[i].data, replies[i].len);
            return;
        }
    }
    give_sense(command, 0x052000);
}

static const struct scripted_rule *take_rule(struct scripted *array,
                                             const struct scripted_command *command)
{
    for (size_t i = array->rule_count; i-- > 0;) {
        struct scripted_rule *rule = &array->rules[i].rule;
        if (rule->times == 0 || memcmp(command->cdb, rule->cdb.data, rule->cdb.len) != 0 ||
            (rule->port && rule->port != command->port) ||
            (rule->spares_first_session && command->on_first_session))
            continue;
        if (rule->skip > 0) {
            rule->skip--;
            continue;
        }
        rule->times--;
        return rule;
    }
    return NULL;
}

static void answer(struct scripted_command *command, const struct scripted_rule *rule)
{
    command->status = rule->status;
    give_data(command, rule->data.data, rule->data.len);
    if (rule->sense_code) {
        give_sense(command, rule->sense_code);
    } else if (rule->sense.len > 0) {
        command->status = 0x02;
        command->sense_len = rule->sense.len;
        memcpy(command->sense, rule->sense.data, rule->sense.len);
    }
}

void scripted_execute(struct scripted *array, struct scripted_command *command)
{
    pthread_mutex_lock(&array->lock);
    struct scripted_seen *seen = &array->seen[command->cdb[0]];
    seen->count++;
    seen->lun = command->lun;
    memcpy(seen->cdb, command->cdb, sizeof(seen->cdb));
    if (command->sends_data)
        memcpy(seen->data, command->data, min_u64(command->len, sizeof(seen->data)));

    const struct scripted_rule *rule = take_rule(array, command);
    command->act = rule ? rule->act : ACT_ANSWER;
    if (rule && rule->act == ACT_ANSWER)
        answer(command, rule);
    else if (command->act < ACT_IGNORE)
        run(array, command);
    pthread_mutex_unlock(&array->lock);
}
