/* The handlers behind token_commands, and what they share. */
#pragma once

#include "daemon/commands/tokens/lists.h"
#include "daemon/commands/xcopy/results.h"

void populate_token_run(struct command *command);
void write_using_token_run(struct command *command);

static inline uint32_t token_command_list_id(const struct command *command)
{
    return get_be32(command->cdb + 6);
}

static inline uint32_t token_command_list_len(const struct command *command)
{
    return get_be32(command->cdb + 10);
}

static inline struct view token_command_list(const struct command *command)
{
    return (struct view){ command->task->data_out, command->task->data_out_len };
}

static inline struct disk_shape token_command_disk(const struct command *command)
{
    return (struct disk_shape){ command->device->info.blocks, command->device->info.block_len };
}
