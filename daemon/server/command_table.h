/* The one table from which commands are dispatched, checked and reported. */
#pragma once

#include "daemon/server/command.h"

struct command_table {
    const struct command_type **types; /* by opcode, action and length */
    size_t first[UINT8_MAX + 2];       /* the index at which each opcode starts */
};

/* Returns 0 or -ENOMEM. */
int command_table_init(struct command_table *table);
void command_table_done(struct command_table *table);

/* Finds the command that a task holds, and checks its CDB for bits that it may not set. */
struct scsi_result command_table_find(const struct command_table *table, const struct task *task,
                                      bool has_medium, const struct command_type **out);
/* CDB USAGE DATA, as REPORT SUPPORTED OPERATION CODES gives it. */
void command_type_usage(const struct command_type *type, uint8_t usage[CDB_MAX]);
/* Calls each family's forget(). */
void itl_forget(struct itl_nexus *itl, enum forget_reason reason);
