/* XDWRITE, XDREAD and XDWRITEREAD, with which the host carries the difference to the parity. */
#include "daemon/commands/xor/difference.h"
#include "daemon/commands/xor/retained_results.h"

#include <inttypes.h>

struct xdwrite {
    struct difference_write write;
    struct xor_result *retained; /* NULL if the difference goes straight back to the host */
};

/* The blocks have changed, or may have, and the host will never have their difference. */
static void finish_stale(struct xor_operation *base, struct scsi_result result, const char *cause)
{
    struct errmsg damage;

    errmsg_set(&damage, 0, "parity may be stale for blocks %" PRIu64 " to %" PRIu64 ": %s",
               base->request.lba, base->request.lba + base->request.blocks - 1, cause);
    xor_finish_damaged(base, result, "xdwrite", &damage);
}

static void on_written(struct difference_write *write, struct scsi_result result)
{
    struct xor_result *retained = CONTAINER_OF(write, struct xdwrite, write)->retained;
    struct xor_operation *base = &write->base;
    struct command *command = base->operation.command;
    bool good = scsi_is_good(&result);

    xor_result_end(retained, good && !command->aborted);
    base->operation.reply_len = good ? command->in_len : 0;
    if (!good && difference_write_may_have_landed(write))
        finish_stale(base, result, io_describe(command->device, &write->update.io).text);
    else if (good && command->aborted && write->write_begun)
        finish_stale(base, result, "they were written by a command that was then aborted");
    else
        operation_finish(&base->operation, result, NULL);
}

void xdwrite_run(struct command *command)
{
    bool retains = command->in_len == 0;
    struct xdwrite *xdwrite = xor_operation_new(command, sizeof(*xdwrite));
    if (!xdwrite)
        return;

    struct xor_operation *base = &xdwrite->write.base;
    xdwrite->retained =
        retains ? xor_result_reserve(command, base->request.lba, base->request.blocks) : NULL;
    if (retains && !xdwrite->retained) {
        operation_finish(&base->operation, scsi_illegal_request(ASC_BUFFER_FULL), NULL);
        return;
    }
    command->abort = difference_write_abort;
    difference_write_start(&xdwrite->write,
                           retains ? xor_result_data(xdwrite->retained) : command->task->data_in,
                           on_written);
}

void xdread_run(struct command *command)
{
    struct xor_request request = xor_request_decode(command->cdb);

    if (request.blocks == 0)
        command_finish(command, scsi_good());
    else if (xor_results_take(command, request.lba, request.blocks, command->task->data_in))
        command_finish_data(command, scsi_good(), command->in_len);
    else
        command_finish(command, scsi_bad_cdb(request.lba_field, NO_BIT));
}
