#include "daemon/commands/xor/difference.h"

#include "copyengine/xor.h"

static uint8_t *take_difference(struct update *update)
{
    struct difference_write *write = CONTAINER_OF(update, struct difference_write, update);
    struct command *command = write->base.operation.command;
    uint8_t *new_blocks = command->task->data_out;

    xor_into(update->old, new_blocks, update->blocks * command->device->info.block_len);
    write->write_begun = !write->base.request.disable_write && !command->aborted;
    return write->write_begun ? new_blocks : NULL;
}

static void on_updated(struct update *update)
{
    struct difference_write *write = CONTAINER_OF(update, struct difference_write, update);
    const struct io *io = &update->io;
    struct scsi_result result = scsi_good();

    if (io->fault != FAULT_NONE)
        result = scsi_result_from_io(io->fault, &io->reply);
    else if (write->base.operation.command->aborted && !write->write_begun)
        result = xor_result_aborted();
    if (io->fault != FAULT_NONE && difference_write_may_have_landed(write))
        result = xor_result_unrepeatable(result);
    write->done(write, result);
}

void difference_write_start(struct difference_write *write, uint8_t *difference,
                            void (*done)(struct difference_write *, struct scsi_result))
{
    const struct xor_request *request = &write->base.request;

    write->done = done;
    write->update.lba = request->lba;
    write->update.blocks = request->blocks;
    write->update.fua = request->fua;
    write->update.old = difference;
    write->update.change = take_difference;
    write->update.done = on_updated;
    update_start(write->base.operation.command->device, &write->update);
}

void difference_write_abort(struct command *command)
{
    struct difference_write *write = command->state;

    if (!write->write_begun)
        update_cancel(&write->update);
}

bool difference_write_may_have_landed(const struct difference_write *write)
{
    const struct io *io = &write->update.io;

    if (!write->write_begun)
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
