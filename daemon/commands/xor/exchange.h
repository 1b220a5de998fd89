/* The step that XDWRITE and its kin share: under one hold, read the old blocks, work out old XOR
 * new, and write the new ones. */
#pragma once

#include "daemon/commands/xor/xor_commands.h"
#include "transports/device/update.h"

struct exchange {
    struct command *command; /* its data_out holds the new blocks */
    bool disable_write;
    bool write_begun;
    /* @result is GOOD if the difference is ready, and the blocks are written unless disabled. */
    void (*done)(struct exchange *, struct scsi_result result);
    struct update update;
};

/* Zero @exchange first. @difference has room for the blocks. @done runs once, later. */
void exchange_start(struct exchange *exchange, struct command *command,
                    const struct xor_request *request, uint8_t *difference,
                    void (*done)(struct exchange *, struct scsi_result));
/* Ends it early, unless the write has begun: half a write would match no parity. */
void exchange_abort(struct exchange *exchange);
/* After a failure: whether some of the new blocks may be on the disk. */
bool exchange_may_have_written(const struct exchange *exchange);
