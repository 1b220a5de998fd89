/* Turns a part of a request into the SCSI command that carries it out. */
#pragma once

#include "transports/remote/link/link.h"
#include "transports/remote/scsi/replies.h"

/* The room that command_build() needs for parameters or a reply; often 0. */
size_t command_scratch_bytes(const struct io *io, const struct unit_facts *facts);
/* Fills in the command, its data and its traits. @scratch is zeroed. */
void command_build(struct link_command *exchange, const struct io *io,
                   const struct unit_facts *facts, uint8_t *scratch);
void command_build_flush(struct link_command *exchange);

/* The designator by which EXTENDED COPY can name the unit, or NULL. */
const struct designator *copy_designator(const struct device_info *info);

/* libiscsi does not count the data that arrives. If a target claims GOOD for bytes that it never
 * sent, the buffer would pass on whatever it held before. So a read's buffer is marked every 8 KiB
 * and at its end, with a value that no disk holds, and no mark may survive. */
void marks_place(uint8_t *data, size_t len, uint64_t mark);
bool marks_survive(const uint8_t *data, size_t len, size_t filled_len, uint64_t mark);
