/* XPWRITE: the engine XORs the host's data into the disk, by the disk's own XPWRITE if it has one.
 * An abort lets it finish, since parity with part of an update matches neither old nor new data. */
#include "daemon/commands/xor/xor_commands.h"

#include <inttypes.h>

static void on_ran(struct operation *operation, const struct copy_result *result)
{
    struct xor_operation *base = CONTAINER_OF(operation, struct xor_operation, operation);
    const struct xor_request *request = &base->request;

    if (result->ending == COPY_DONE) {
        operation_finish(operation, scsi_good(), NULL);
        return;
    }
    uint64_t done_blocks = result->progress.bytes_done / operation->command->device->info.block_len;
    struct scsi_result cause = result->ending == COPY_DEVICE_FAILED
                                   ? scsi_result_from_io(result->fault, &result->reply)
                                   : scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    struct errmsg damage;
    errmsg_set(&damage, 0, "parity may be stale in blocks %" PRIu64 " to %" PRIu64 ": %s",
               request->lba + done_blocks, request->lba + request->blocks - 1, result->errmsg.text);
    xor_finish_damaged(base, xor_result_unrepeatable(cause), "xpwrite", &damage);
}

void xpwrite_run(struct command *command)
{
    struct xor_operation *base = xor_operation_new(command, sizeof(*base));

    if (!base)
        return;
    command->abort = NULL;
    xor_update_parity(base, block_location(command->device, base->request.lba), on_ran);
}
