/* CHANGE ALIASES and REPORT ALIASES. */
#include "aliases/alias_list.h"
#include "daemon/server/command.h"

static struct scsi_result measure_change(struct command *command)
{
    if (command_length(command) > ALIAS_MAX_LIST_BYTES)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    command->out_len = command_length(command);
    return scsi_good();
}

static struct scsi_result change(const struct command *command)
{
    struct itl_nexus *itl = command->itl;
    struct view parameters = command_data_out(command);
    /* Cut between two entries, the list would look whole. */
    if (parameters.len < command_length(command))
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

static struct scsi_result report_aliases(struct command *command, struct builder *data)
{
    alias_list_report(command->itl->aliases, data);
    return scsi_good();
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
        .length = { 6, 4 },
        .access = ACCESS_ALWAYS,
        .report = report_aliases,
    },
    {
        .name = "CHANGE ALIASES",
        WITH_ACTION(OP_MAINTENANCE_OUT, SA_ALIASES),
        .length = { 6, 4 },
        .access = ACCESS_WRITE,
        .measure = measure_change,
        .run = change_aliases,
    },
};

const struct command_set alias_commands = { .types = types,
                                            .count = COUNT_OF(types),
                                            .forget = forget };
