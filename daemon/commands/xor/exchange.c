#include "daemon/commands/xor/exchange.h"

#include "copyengine/xor.h"
#include "daemon/commands/xor/failure.h"

static uint8_t *take_difference(struct update *update)
{
    struct exchange *exchange = CONTAINER_OF(update, struct exchange, update);
    struct command *command = exchange->command;
    uint8_t *new_blocks = command->task->data_out;

    xor_into(update->old, new_blocks, update->blocks * command->device->info.block_len);
    exchange->write_begun = !exchange->disable_write && !command->aborted;
    return exchange->write_begun ? new_blocks : NULL;
}

static void on_updated(struct update *update)
{
    struct exchange *exchange = CONTAINER_OF(update, struct exchange, update);
    const struct io *io = &update->io;
    struct scsi_result result = scsi_good();

    if (io->fault != FAULT_NONE)
        result = scsi_result_from_io(io->fault, &io->reply);
    else if (exchange->command->aborted && !exchange->write_begun)
        result = xor_result_aborted();
    if (io->fault != FAULT_NONE && exchange_may_have_written(exchange))
        result = xor_result_unrepeatable(result);
    exchange->done(exchange, result);
}

void exchange_start(struct exchange *exchange, struct command *command,
                    const struct xor_request *request, uint8_t *difference,
                    void (*done)(struct exchange *, struct scsi_result))
{
    exchange->command = command;
    exchange->disable_write = request->disable_write;
    exchange->done = done;
    exchange->update.lba = request->lba;
    exchange->update.blocks = request->blocks;
    exchange->update.fua = request->fua;
    exchange->update.old = difference;
    exchange->update.change = take_difference;
    exchange->update.done = on_updated;
    update_start(command->device, &exchange->update);
}

void exchange_abort(struct exchange *exchange)
{
    if (!exchange->write_begun)
        update_cancel(&exchange->update);
}

bool exchange_may_have_written(const struct exchange *exchange)
{
    const struct io *io = &exchange->update.io;

    if (!exchange->write_begun)
        return false;
    if (io->done_bytes > 0)
        return true;
    if (io->fault != FAULT_STATUS)
        return io->fault != FAULT_UNREACHABLE;

    struct scsi_result answer = reply_decode(&io->reply);
    return answer.status != STATUS_RESERVATION_CONFLICT &&
           !(answer.key == KEY_DATA_PROTECT && answer.code >> 8 == ASC_WRITE_PROTECTED >> 8 &&
             answer.code != ASC_SPACE_ALLOCATION_FAILED);
}
