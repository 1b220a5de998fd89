/* The command table that the server was handed, sorted so that a CDB's row is found at once. */
#pragma once

#include "daemon/server/command.h"

#define COMMAND_TYPES_MAX 160

struct command_index {
    const struct command_table *table;
    struct command_type types[COMMAND_TYPES_MAX]; /* by opcode, action and length */
    size_t first[UINT8_MAX + 2];                  /* where each opcode starts; then the count */
};

/* @index must be zeroed. */
void command_index_init(struct command_index *index, const struct command_table *table);

/* NULL if the unit does not offer the task's command. */
const struct command_type *unit_find_command(const struct unit *unit, const struct task *task);
/* Refuses a command that has no type, or whose CDB sets a bit that its type does not allow. */
struct scsi_result command_check_cdb(const struct command *command);

/* These call the forget() and the forget_disk() of each command set. */
void itl_forget(struct itl_nexus *itl, enum forget_reason reason);
void unit_forget_disk(const struct unit *unit);
