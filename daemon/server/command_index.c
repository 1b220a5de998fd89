#include "daemon/server/internal.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* In a CDB of variable length. */
#define VARIABLE_LENGTH_AT 7
#define VARIABLE_ACTION_AT 8
#define VARIABLE_HEADER_LEN 8

static uint32_t rank(const struct command_type *type)
{
    return (uint32_t)type->opcode << 24 | (uint32_t)type->action << 8 | type->cdb_len;
}

static int compare_types(const void *a, const void *b)
{
    return (rank(a) > rank(b)) - (rank(a) < rank(b));
}

/* Adds what follows from the opcode and the action. The usage becomes the CDB USAGE DATA of REPORT
 * SUPPORTED OPERATION CODES. */
static void complete_row(struct command_type *type)
{
    static const uint8_t len_by_group_code[8] = { 6, 10, 10, [4] = 16, 12 };

    if (type->cdb_len == 0)
        type->cdb_len = len_by_group_code[type->opcode >> 5];
    assert(type->cdb_len > 0 && type->cdb_len <= CDB_MAX && !type->run != !type->report);
    memset(type->usage + type->length.at, 0xff, type->length.width);
    type->usage[0] = type->opcode;
    if (type->opcode == OP_VARIABLE_LENGTH) {
        type->usage[VARIABLE_LENGTH_AT] = (uint8_t)(type->cdb_len - VARIABLE_HEADER_LEN);
        put_be(type->usage + VARIABLE_ACTION_AT, 2, type->action);
    } else if (type->has_action) {
        type->usage[1] |= (uint8_t)type->action;
    }
}

void command_index_init(struct command_index *index, const struct command_table *table)
{
    size_t count = 0;

    index->table = table;
    for (const struct command_set *const *set = table->sets; *set; set++) {
        for (size_t i = 0; i < (*set)->count; i++) {
            assert(count < COMMAND_TYPES_MAX);
            index->types[count] = (*set)->types[i];
            complete_row(&index->types[count]);
            index->first[index->types[count++].opcode + 1]++;
        }
    }
    qsort(index->types, count, sizeof(index->types[0]), compare_types);
    for (size_t i = 1; i < count; i++)
        assert(rank(&index->types[i - 1]) != rank(&index->types[i]));
    for (size_t i = 1; i < COUNT_OF(index->first); i++)
        index->first[i] += index->first[i - 1];
}

static bool offers(const struct unit *unit, const struct command_type *type)
{
    return unit_has_medium(unit) || !type->needs_disk;
}

/* How far a task agrees with a row. */
enum cdb_match {
    MATCH_NONE,
    MATCH_OPCODE,
    MATCH_ACTION,
    MATCH_ALL
};

static enum cdb_match match_type(const struct command_type *type, const struct task *task)
{
    const uint8_t *cdb = task->cdb;

    if (type->opcode != OP_VARIABLE_LENGTH)
        return !type->has_action || (cdb[1] & SERVICE_ACTION_MASK) == type->action ? MATCH_ALL
                                                                                   : MATCH_OPCODE;
    if (get_be16(cdb + VARIABLE_ACTION_AT) != type->action)
        return MATCH_OPCODE;
    if (cdb[VARIABLE_LENGTH_AT] + VARIABLE_HEADER_LEN != type->cdb_len ||
        task->cdb_len < type->cdb_len)
        return MATCH_ACTION;
    return MATCH_ALL;
}

/* Sets @out only with MATCH_ALL. */
static enum cdb_match best_match(const struct unit *unit, const struct task *task,
                                 const struct command_type **out)
{
    const struct command_index *index = &unit->server->index;
    enum cdb_match best = MATCH_NONE;

    for (size_t i = index->first[task->cdb[0]]; i < index->first[task->cdb[0] + 1]; i++) {
        const struct command_type *type = &index->types[i];
        enum cdb_match match = offers(unit, type) ? match_type(type, task) : MATCH_NONE;

        if (match == MATCH_ALL)
            *out = type;
        if (match > best)
            best = match;
    }
    return best;
}

const struct command_type *unit_find_command(const struct unit *unit, const struct task *task)
{
    const struct command_type *type = NULL;

    best_match(unit, task, &type);
    return type;
}

struct scsi_result command_check_cdb(const struct command *command)
{
    const struct command_type *type = command->type;
    enum cdb_match match = type ? MATCH_ALL : best_match(command->unit, command->task, &type);

    if (match == MATCH_ACTION)
        return scsi_bad_cdb(VARIABLE_LENGTH_AT, NO_BIT);
    if (match == MATCH_OPCODE)
        return command->cdb[0] == OP_VARIABLE_LENGTH ? scsi_bad_cdb(VARIABLE_ACTION_AT, NO_BIT)
                                                     : scsi_bad_cdb(1, 4);
    if (!type)
        return scsi_illegal_field(ASC_INVALID_OPCODE, FIELD_IN_CDB, 0);
    for (size_t i = 1; i < type->cdb_len; i++) {
        unsigned stray = command->cdb[i] & ~(unsigned)type->usage[i];

        if (stray)
            return scsi_bad_cdb(i, 31 - __builtin_clz(stray));
    }
    return scsi_good();
}

const struct command_type *unit_next_command(const struct unit *unit,
                                             const struct command_type *type)
{
    const struct command_index *index = &unit->server->index;
    const struct command_type *end = index->types + index->first[UINT8_MAX + 1];

    for (const struct command_type *next = type ? type + 1 : index->types; next < end; next++) {
        /* A draft's longer form under the code of a ratified command is accepted, not offered. */
        bool shadowed = type && type->opcode == next->opcode && type->action == next->action;

        if (!shadowed && offers(unit, next))
            return next;
    }
    return NULL;
}

void itl_forget(struct itl_nexus *itl, enum forget_reason reason)
{
    for (const struct command_set *const *set = itl->unit->server->index.table->sets; *set; set++) {
        if ((*set)->forget)
            (*set)->forget(itl, reason);
    }
}

void unit_forget_disk(const struct unit *unit)
{
    for (const struct command_set *const *set = unit->server->index.table->sets; *set; set++) {
        if ((*set)->forget_disk)
            (*set)->forget_disk(unit->server->services, unit);
    }
}
