/* The handlers behind token_commands, and what they share. */
#pragma once

#include "daemon/commands/tokens/lists.h"
#include "daemon/commands/xcopy/copy_results.h"

void populate_token_run(struct command *command);
void write_using_token_run(struct command *command);

/* As operation_new(), and lists the operation. Also finishes a command that has an empty list. */
static inline void *token_operation_new(struct command *command, size_t size)
{
    struct operation *operation = operation_new(command, size);
    struct scsi_result result = scsi_good();

    if (!operation)
        return NULL;
    if (command_length(command) > 0)
        result = listed_copy_begin(operation, get_be32(command->cdb + 6), LIST_ID_KEEPS_RESULTS, 0);
    if (operation->listed)
        return operation;
    operation_finish(operation, result, NULL);
    return NULL;
}

static inline struct disk_shape token_command_disk(const struct command *command)
{
    return (struct disk_shape){ command->device->info.blocks, command->device->info.block_len };
}
