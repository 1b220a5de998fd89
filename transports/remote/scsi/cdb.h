/* Turns a part of a request into the SCSI command that carries it out. */
#pragma once

#include "transports/remote/link/link.h"
#include "transports/remote/scsi/replies.h"

uint8_t cdb_len_of(uint8_t opcode);

/* The room that command_build() needs for parameters or a reply; often 0. */
size_t command_scratch_bytes(const struct io *io, const struct unit_facts *facts);
/* Fills in the command, its data and its traits. @scratch is zeroed. */
void command_build(struct link_command *command, const struct io *io,
                   const struct unit_facts *facts, uint8_t *scratch);
void command_build_flush(struct link_command *command);

/* The designator by which EXTENDED COPY can name the unit, or NULL. */
const struct designator *copy_designator(const struct device_info *info);
