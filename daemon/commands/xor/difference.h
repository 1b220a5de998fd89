/* The step that XDWRITE and its kin share: under one range lock, read the old blocks, work out
 * their difference (old XOR new), and write the new ones, which are in task->data_out. */
#pragma once

#include "daemon/commands/xor/xor_commands.h"
#include "transports/device/update.h"

/* The start of such a handler's state. */
struct difference_write {
    struct xor_operation base;
    bool write_begun;
    /* @result is GOOD if the difference is ready, and the blocks are written unless disabled. */
    void (*done)(struct difference_write *, struct scsi_result result);
    struct update update;
};

/* @difference has room for the blocks. @done runs once, later. */
void difference_write_start(struct difference_write *write, uint8_t *difference,
                            void (*done)(struct difference_write *, struct scsi_result));
/* Ends it early, unless the write has begun: half a write would match no parity. */
void difference_write_abort(struct command *command);
/* After a failure: whether some of the new blocks may be on the disk. */
bool difference_write_may_have_landed(const struct difference_write *write);
