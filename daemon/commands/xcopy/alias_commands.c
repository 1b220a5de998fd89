/* CHANGE ALIASES and REPORT ALIASES. */
#include "aliases/alias_list.h"
#include "daemon/server/command.h"

#define LENGTH_AT 6

static uint32_t cdb_length(const struct command *command)
{
    return get_be32(command->cdb + LENGTH_AT);
}

static struct scsi_result measure_change(struct command *command, struct transfer_lengths *lengths)
{
    if (cdb_length(command) > ALIAS_MAX_LIST_BYTES)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    lengths->out = cdb_length(command);
    return scsi_good();
}

static struct scsi_result change(const struct command *command)
{
    struct itl_nexus *itl = command->itl;
    struct view parameters = command_data_out(command);
    /* Cut between two entries, the list would look whole. */
    if (parameters.len < cdb_length(command))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    if (!itl->aliases)
        itl->aliases = alias_list_new();
    if (!itl->aliases)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    return alias_list_change(itl->aliases, parameters, itl_aliases_in_use(itl));
}

static void change_aliases(struct command *command)
{
    command_finish(command, change(command));
}

static void report_aliases(struct command *command)
{
    struct builder reply = { 0 };
    alias_list_report(command->itl->aliases, &reply);
    command_reply(command, &reply, cdb_length(command));
}

static void forget(struct itl_nexus *itl, enum forget_reason reason)
{
    if (reason == FORGET_TASK_SET)
        return;
    alias_list_free(itl->aliases);
    itl->aliases = NULL;
}

static const struct command_type types[] = {
    {
        .name = "REPORT ALIASES",
        WITH_ACTION(OP_MAINTENANCE_IN, SA_ALIASES),
        .usage = { [LENGTH_AT] = ANY_4 },
        .access = ACCESS_ALWAYS,
        .run = report_aliases,
    },
    {
        .name = "CHANGE ALIASES",
        WITH_ACTION(OP_MAINTENANCE_OUT, SA_ALIASES),
        .usage = { [LENGTH_AT] = ANY_4 },
        .access = ACCESS_WRITE,
        .measure = measure_change,
        .run = change_aliases,
    },
};

const struct command_set alias_commands = { .types = types,
                                            .count = COUNT_OF(types),
                                            .forget = forget };
