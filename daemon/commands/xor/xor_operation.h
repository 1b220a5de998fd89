/* What the XOR commands share: their start and end, how they refuse the other disks that they name,
 * and how they report failures. */
#pragma once

#include "daemon/commands/xcopy/operation.h"
#include "daemon/commands/xor/xor_request.h"

enum {
    XOR_OWN_DISK,
    XOR_SECONDARY
};

/* The start of a handler's state. */
struct xor_operation {
    struct operation operation;
    struct xor_request request;
    uint64_t len_bytes;
    struct operand operands[2]; /* at first only the own disk is in use, for writing */
    struct location source;     /* these two are for xor_update_parity() */
    struct transfer transfer;
};

/* As operation_new(), and decodes the CDB. Also finishes a command of no blocks. */
void *xor_operation_new(struct command *command, size_t size);
/* Has the engine XOR task->data_out into @parity. */
void xor_update_parity(struct xor_operation *base, struct location parity,
                       void (*ran)(struct operation *, const struct copy_result *));

static inline struct location block_location(struct device *device, uint64_t lba)
{
    return (struct location){ .device = device, .at_bytes = lba * device->info.block_len };
}

struct operand xor_operand(const struct xor_address *address, bool write);
/* Whether the bound @device is a disk that fits @address and has @len_bytes from there on. */
struct scsi_result xor_check_operand(const struct xor_address *address, enum field_area area,
                                     const struct device *device, uint64_t len_bytes);

struct scsi_result xor_result_aborted(void);
/* For a command that may have changed the disk. Initiators send a command again after some answers,
 * which would XOR its data in twice or lose its difference; those become a write error. */
struct scsi_result xor_result_unrepeatable(struct scsi_result result);
/* 0B/0D/00: a source or the secondary failed at the addressed unit's block @lba. */
struct scsi_result xor_result_third_party(const struct copy_result *copied, uint64_t lba);

/* Logs that blocks may no longer agree with their parity, records that in the history as a copy of
 * @kind, and finishes the operation. */
void xor_finish_damaged(struct xor_operation *base, struct scsi_result result, const char *kind,
                        const struct errmsg *damage);
