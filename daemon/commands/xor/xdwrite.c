/* XDWRITE, XDREAD and XDWRITEREAD, with which the host carries the difference to the parity. */
#include "daemon/commands/xor/exchange.h"
#include "daemon/commands/xor/failure.h"
#include "daemon/commands/xor/retained_results.h"

#include <inttypes.h>
#include <stdlib.h>

struct xdwrite {
    struct exchange exchange;
    struct xor_request request;
    struct xor_result *result; /* NULL if the difference goes straight back to the host */
};

/* The blocks have changed, or may have, and the host will never have their difference. */
static void record_lost_difference(const struct xdwrite *xdwrite, const char *cause)
{
    struct command *command = xdwrite->exchange.command;
    const struct xor_request *request = &xdwrite->request;
    struct operand disk = { .unit = command->unit, .write = true };
    struct operation operation;
    struct errmsg damage;

    errmsg_set(&damage, 0, "parity may be stale for blocks %" PRIu64 " to %" PRIu64 ": %s",
               request->lba, request->lba + request->blocks - 1, cause);
    operation_init(&operation, command, &disk, 1);
    xor_record_damage(&operation, "xdwrite", xor_len_bytes(command, request), &damage);
}

static void on_exchanged(struct exchange *exchange, struct scsi_result scsi_result)
{
    struct xdwrite *xdwrite = CONTAINER_OF(exchange, struct xdwrite, exchange);
    struct command *command = exchange->command;
    bool good = scsi_is_good(&scsi_result);
    size_t in_len = good && !xdwrite->result ? xor_len_bytes(command, &xdwrite->request) : 0;

    if (!good && exchange_may_have_written(exchange))
        record_lost_difference(xdwrite, io_describe(command->device, &exchange->update.io).text);
    else if (good && command->aborted && exchange->write_begun)
        record_lost_difference(xdwrite, "they were written by a command that was then aborted");

    if (xdwrite->result && good && !command->aborted)
        xor_result_keep(xdwrite->result);
    else
        xor_result_discard(xdwrite->result);
    free(xdwrite);
    command_finish_data(command, scsi_result, in_len);
}

static void on_abort(struct command *command)
{
    struct xdwrite *xdwrite = command->context;

    exchange_abort(&xdwrite->exchange);
}

static void start(struct command *command, bool saves)
{
    struct xor_request request = xor_request_decode(command->cdb);
    if (request.blocks == 0) {
        command_finish(command, scsi_good());
        return;
    }
    struct xdwrite *xdwrite = calloc(1, sizeof(*xdwrite));
    if (!xdwrite) {
        command_finish(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
        return;
    }
    xdwrite->request = request;
    xdwrite->result = saves ? xor_result_reserve(command, request.lba, request.blocks) : NULL;
    if (saves && !xdwrite->result) {
        free(xdwrite);
        command_finish(command, scsi_illegal_request(ASC_BUFFER_FULL));
        return;
    }
    command->context = xdwrite;
    command->abort = on_abort;
    exchange_start(&xdwrite->exchange, command, &request,
                   saves ? xor_result_data(xdwrite->result) : command->task->data_in, on_exchanged);
}

void xdwrite_run(struct command *command)
{
    start(command, true);
}

void xdwriteread_run(struct command *command)
{
    start(command, false);
}

void xdread_run(struct command *command)
{
    struct xor_request request = xor_request_decode(command->cdb);

    if (request.blocks == 0)
        command_finish(command, scsi_good());
    else if (xor_results_take(command, request.lba, request.blocks, command->task->data_in))
        command_finish_data(command, scsi_good(), xor_len_bytes(command, &request));
    else
        command_finish(command, scsi_bad_cdb(request.lba_field, NO_BIT));
}
