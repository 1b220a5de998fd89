/* The table of token commands. RECEIVE ROD TOKEN INFORMATION is answered
 * with the other results of copies. */
#include "daemon/commands/tokens/token_commands.h"

#include "daemon/commands/tokens/token_table.h"

static struct scsi_result measure_list(struct command *command)
{
    return command_measure_list(command, TOKEN_MAX_LIST_BYTES);
}

/* The list identifier, the group number and the list's length. */
#define LIST_CDB                                                                    \
    .usage = { [6] = ANY_4, [14] = 0x3f }, .length = { 10, 4 }, .needs_disk = true, \
    .measure = measure_list

static const struct command_type types[] = {
    {
        .name = "POPULATE TOKEN",
        WITH_ACTION(OP_COPY_OUT, SA_POPULATE_TOKEN),
        LIST_CDB,
        .access = ACCESS_READ,
        .run = populate_token_run,
    },
    {
        .name = "WRITE USING TOKEN",
        WITH_ACTION(OP_COPY_OUT, SA_WRITE_USING_TOKEN),
        LIST_CDB,
        .access = ACCESS_WRITE,
        .writes_disk = true,
        .run = write_using_token_run,
    },
    {
        .name = "REPORT ALL ROD TOKENS",
        WITH_ACTION(OP_COPY_IN, SA_ALL_TOKENS),
        .length = { 10, 4 },
        .access = ACCESS_STATUS,
        .needs_disk = true,
        .report = tokens_report_all,
    },
};

const struct command_set token_commands = { .types = types,
                                            .count = COUNT_OF(types),
                                            .forget_disk = tokens_cancel_unit };
