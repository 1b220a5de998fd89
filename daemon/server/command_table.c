#include "daemon/server/command_table.h"

#include "daemon/commands/block/disk.h"
#include "daemon/commands/primary/primary.h"
#include "daemon/server/internal.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define ACTION_MASK 0x1f
#define VARIABLE_LENGTH_AT 7
#define VARIABLE_ACTION_AT 8
#define VARIABLE_HEADER_LEN 8

static const struct command_family *const families[] = {
    &inquiry_commands,      &status_commands,      &report_commands, &mode_commands,
    &medium_commands,       &read_write_commands,  &verify_commands, &atomic_commands,
    &provisioning_commands, &reservation_commands, &alias_commands,  &xcopy_commands,
    &copy_result_commands,  &token_commands,       &xor_commands,
};

static uint32_t rank(const struct command_type *type)
{
    return (uint32_t)type->opcode << 24 | (uint32_t)type->action << 8 | type->cdb_len;
}

static int compare_types(const void *a, const void *b)
{
    uint32_t left = rank(*(const struct command_type *const *)a);
    uint32_t right = rank(*(const struct command_type *const *)b);

    return (left > right) - (left < right);
}

int command_table_init(struct command_table *table)
{
    size_t count = 0;

    for (size_t i = 0; i < COUNT_OF(families); i++)
        count += families[i]->count;
    *table = (struct command_table){ .types = calloc(count, sizeof(struct command_type *)) };
    if (!table->types)
        return -ENOMEM;

    count = 0;
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        for (size_t j = 0; j < families[i]->count; j++) {
            table->types[count++] = &families[i]->types[j];
            table->first[families[i]->types[j].opcode + 1]++;
        }
    }
    qsort(table->types, count, sizeof(struct command_type *), compare_types);
    for (size_t i = 1; i < COUNT_OF(table->first); i++)
        table->first[i] += table->first[i - 1];
    return 0;
}

void command_table_done(struct command_table *table)
{
    free(table->types);
}

void command_type_usage(const struct command_type *type, uint8_t usage[CDB_MAX])
{
    memcpy(usage, type->usage, CDB_MAX);
    usage[0] = type->opcode;
    if (type->opcode == OP_VARIABLE_LENGTH) {
        usage[VARIABLE_LENGTH_AT] = (uint8_t)(type->cdb_len - VARIABLE_HEADER_LEN);
        put_be(usage + VARIABLE_ACTION_AT, 2, type->action);
    } else if (type->has_action) {
        usage[1] = (uint8_t)((usage[1] & ~ACTION_MASK) | type->action);
    }
}

static struct scsi_result check_usage(const struct command_type *type, const uint8_t *cdb)
{
    uint8_t usage[CDB_MAX];

    command_type_usage(type, usage);
    for (size_t i = 1; i < type->cdb_len; i++) {
        unsigned stray = cdb[i] & ~(unsigned)usage[i];

        if (stray)
            return scsi_bad_cdb(i, 31 - __builtin_clz(stray));
    }
    return scsi_good();
}

/* How far a task agrees with a row that has its opcode. */
enum match {
    MATCH_NONE,
    MATCH_OPCODE,
    MATCH_ACTION,
    MATCH_ALL
};

static enum match match_type(const struct command_type *type, const struct task *task)
{
    const uint8_t *cdb = task->cdb;

    if (type->opcode != OP_VARIABLE_LENGTH)
        return !type->has_action || (cdb[1] & ACTION_MASK) == type->action ? MATCH_ALL
                                                                           : MATCH_OPCODE;
    if (get_be16(cdb + VARIABLE_ACTION_AT) != type->action)
        return MATCH_OPCODE;
    if (cdb[VARIABLE_LENGTH_AT] + VARIABLE_HEADER_LEN != type->cdb_len ||
        task->cdb_len < type->cdb_len)
        return MATCH_ACTION;
    return MATCH_ALL;
}

struct scsi_result command_table_find(const struct command_table *table, const struct task *task,
                                      bool has_medium, const struct command_type **out)
{
    uint8_t opcode = task->cdb[0];
    enum match best = MATCH_NONE;

    for (size_t i = table->first[opcode]; i < table->first[opcode + 1]; i++) {
        const struct command_type *type = table->types[i];
        enum match match = has_medium || !type->needs_disk ? match_type(type, task) : MATCH_NONE;

        if (match == MATCH_ALL) {
            *out = type;
            return check_usage(type, task->cdb);
        }
        if (match > best)
            best = match;
    }
    if (best == MATCH_NONE)
        return scsi_with_field_pointer(scsi_illegal_request(ASC_INVALID_OPCODE), FIELD_IN_CDB, 0,
                                       NO_BIT);
    if (best == MATCH_ACTION)
        return scsi_bad_cdb(VARIABLE_LENGTH_AT, NO_BIT);
    return opcode == OP_VARIABLE_LENGTH ? scsi_bad_cdb(VARIABLE_ACTION_AT, NO_BIT)
                                        : scsi_bad_cdb(1, 4);
}

void unit_each_command(const struct unit *unit,
                       void (*visit)(void *context, const struct command_type *type), void *context)
{
    const struct command_table *table = &unit->server->table;
    const struct command_type *last = NULL;

    for (size_t i = 0; i < table->first[UINT8_MAX + 1]; i++) {
        const struct command_type *type = table->types[i];
        /* A draft's longer form under the code of a ratified command is accepted, not offered. */
        bool shadowed = last && last->opcode == type->opcode && last->action == type->action;

        if (!shadowed && (unit_has_medium(unit) || !type->needs_disk))
            visit(context, type);
        last = type;
    }
}

void itl_forget(struct itl_nexus *itl, enum forget_reason reason)
{
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        if (families[i]->forget)
            families[i]->forget(itl, reason);
    }
}
