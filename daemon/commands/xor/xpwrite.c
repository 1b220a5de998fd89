/* XPWRITE: the engine XORs the host's data into the disk, by the disk's own XPWRITE if it has one.
 * An abort lets it finish, since parity with part of an update matches neither old nor new data. */
#include "daemon/commands/xor/failure.h"
#include "daemon/commands/xor/xor_commands.h"

#include <inttypes.h>
#include <stdlib.h>

struct xpwrite {
    struct operation operation;
    struct operand disk;
    struct xor_request request;
    struct location data;
    struct transfer transfer;
};

static void finish(struct xpwrite *xpwrite, struct scsi_result scsi_result,
                   const struct errmsg *damage)
{
    struct command *command = xpwrite->operation.command;

    if (damage)
        xor_record_damage(&xpwrite->operation, "xpwrite", xpwrite->transfer.len_bytes, damage);
    else
        operation_done(&xpwrite->operation, NULL);
    free(xpwrite);
    command_finish(command, scsi_result);
}

static void on_ran(struct operation *operation, const struct copy_result *result)
{
    struct xpwrite *xpwrite = CONTAINER_OF(operation, struct xpwrite, operation);
    const struct xor_request *request = &xpwrite->request;

    if (result->ending == COPY_DONE) {
        finish(xpwrite, scsi_good(), NULL);
        return;
    }
    uint64_t done_blocks = result->progress.bytes_done / operation->command->device->info.block_len;
    struct scsi_result cause = result->ending == COPY_DEVICE_FAILED
                                   ? scsi_result_from_io(result->fault, &result->reply)
                                   : scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    struct errmsg damage;
    errmsg_set(&damage, 0, "parity may be stale in blocks %" PRIu64 " to %" PRIu64 ": %s",
               request->lba + done_blocks, request->lba + request->blocks - 1, result->errmsg.text);
    finish(xpwrite, xor_result_unrepeatable(cause), &damage);
}

static void ignore_abort(struct command *command)
{
    (void)command;
}

void xpwrite_run(struct command *command)
{
    struct xor_request request = xor_request_decode(command->cdb);
    if (request.blocks == 0) {
        command_finish(command, scsi_good());
        return;
    }
    struct xpwrite *xpwrite = calloc(1, sizeof(*xpwrite));
    if (!xpwrite) {
        command_finish(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
        return;
    }
    xpwrite->request = request;
    xpwrite->disk = (struct operand){ .unit = command->unit, .write = true };
    xpwrite->data.memory = command->task->data_out;
    xpwrite->transfer = (struct transfer){
        .sources = &xpwrite->data,
        .source_count = 1,
        .destination.device = command->device,
        .destination.at_bytes = request.lba * command->device->info.block_len,
        .len_bytes = xor_len_bytes(command, &request),
        .mode = TRANSFER_XOR_INTO,
    };
    operation_init(&xpwrite->operation, command, &xpwrite->disk, 1);
    command->abort = ignore_abort;
    if (operation_run(&xpwrite->operation, &xpwrite->transfer, 1, request.fua, on_ran) < 0)
        finish(xpwrite, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES), NULL);
}
