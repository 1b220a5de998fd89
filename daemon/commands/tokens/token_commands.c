/* The table of token commands, and REPORT ALL ROD TOKENS. RECEIVE ROD TOKEN INFORMATION is answered
 * with the other results of copies. */
#include "daemon/commands/tokens/token_commands.h"

#include "daemon/commands/tokens/token_table.h"

static struct scsi_result measure_list(struct command *command, struct transfer_lengths *lengths)
{
    if (token_command_list_len(command) > TOKEN_MAX_LIST_BYTES)
        return scsi_illegal_field(ASC_PARAMETER_LIST_LENGTH, FIELD_IN_CDB, 10);
    lengths->out = token_command_list_len(command);
    return scsi_good();
}

/* Only the tokens of the unit addressed, which the asker has the right to read. */
static void report_all_tokens(struct command *command)
{
    struct tokens *tokens = command->services->tokens;
    struct builder reply = { 0 };

    builder_zeros(&reply, 8);
    for (const struct token *token = token_next(tokens, NULL); token;
         token = token_next(tokens, token)) {
        if (token->unit == command->unit)
            builder_bytes(&reply, token->bytes, TOKEN_PUBLIC_LEN);
    }
    builder_set_length(&reply, 0, 4);
    command_reply(command, &reply, get_be32(command->cdb + 10));
}

/* The list identifier, the list's length and the group number. */
#define LIST_CDB .usage = { [6] = ANY_8, 0x3f }, .needs_disk = true, .measure = measure_list

static const struct command_type types[] = {
    {
        .name = "POPULATE TOKEN",
        WITH_ACTION(OP_COPY_OUT, SA_POPULATE_TOKEN),
        .cdb_len = 16,
        LIST_CDB,
        .access = ACCESS_READ,
        .run = populate_token_run,
    },
    {
        .name = "WRITE USING TOKEN",
        WITH_ACTION(OP_COPY_OUT, SA_WRITE_USING_TOKEN),
        .cdb_len = 16,
        LIST_CDB,
        .access = ACCESS_WRITE,
        .writes_disk = true,
        .run = write_using_token_run,
    },
    {
        .name = "REPORT ALL ROD TOKENS",
        WITH_ACTION(OP_COPY_IN, SA_ALL_TOKENS),
        .usage = { [10] = ANY_4 },
        .access = ACCESS_STATUS,
        .needs_disk = true,
        .run = report_all_tokens,
    },
};

const struct command_set token_commands = { .types = types,
                                            .count = COUNT_OF(types),
                                            .forget_disk = tokens_cancel_unit };
