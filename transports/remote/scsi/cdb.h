/* Turns a part of a request into the SCSI command that carries it out. */
#pragma once

#include "transports/remote/scsi/refusals.h"
#include "transports/remote/scsi/replies.h"

#define CDB_FUA_BIT 0x08

uint8_t cdb_len_of(uint8_t opcode);

/* The room that command_build() needs for parameters or a reply; often 0. */
size_t command_scratch_bytes(const struct io *io, const struct unit_facts *facts);
/* Fills in the command, its data and its traits, in the fastest way that the unit has not refused.
 * Lowers io->part.blocks to what that command covers. Returns false if no way is left. */
bool command_build(struct link_command *command, struct io *io, const struct unit_facts *facts,
                   const struct refusals *refusals, uint8_t *scratch);
void command_build_flush(struct link_command *command, const struct refusals *refusals);

/* The designator by which EXTENDED COPY can name the unit, or NULL. */
const struct designator *copy_designator(const struct device_info *info);
