/* How the XOR commands refuse the other disks that they name, and report their failures. */
#pragma once

#include "daemon/commands/xcopy/operation.h"
#include "daemon/commands/xor/request.h"

struct operand xor_operand(const struct xor_address *address, bool write);
/* Whether the bound @device is a disk that fits @address and has @len_bytes from there on. */
struct scsi_result xor_check_operand(const struct xor_address *address, enum field_area location,
                                     const struct device *device, uint64_t len_bytes);

struct scsi_result xor_result_aborted(void);
/* For a command that may have changed the disk. Initiators send a command again after some answers,
 * which would XOR its data in twice or lose its difference; those become a write error. */
struct scsi_result xor_result_unrepeatable(struct scsi_result scsi_result);
/* 0B/0D/00: a source or the secondary failed at the addressed unit's block @lba. */
struct scsi_result xor_result_third_party(const struct copy_result *result, uint64_t lba);

/* Logs that blocks may no longer agree with their parity, records it in the history, and ends
 * @operation. */
void xor_record_damage(struct operation *operation, const char *kind, uint64_t bytes_total,
                       const struct errmsg *damage);
