#include "daemon/commands/block/blocks.h"

#include "transports/support/log.h"

#include <string.h>

#define SHORT_LBA_MASK 0x1fffff
#define SHORT_ZERO_MEANS 256

struct block_range block_range_of(const struct command *command)
{
    const uint8_t *cdb = command->cdb;

    switch (command->type->cdb_len) {
    case 6:
        return (struct block_range){ get_be24(cdb + 1) & SHORT_LBA_MASK,
                                     cdb[4] ? cdb[4] : SHORT_ZERO_MEANS, 1, 4 };
    case 10:
        return (struct block_range){ get_be32(cdb + 2), get_be16(cdb + 7), 2, 7 };
    case 12:
        return (struct block_range){ get_be32(cdb + 2), get_be32(cdb + 6), 2, 6 };
    default:
        return (struct block_range){ get_be64(cdb + 2), get_be32(cdb + 10), 2, 10 };
    }
}

struct scsi_result block_range_check(const struct command *command, struct block_range range,
                                     uint64_t max_blocks)
{
    uint64_t capacity = command->device->info.blocks;

    if (!range_fits(range.lba, range.blocks, capacity))
        return scsi_illegal_field(ASC_LBA_OUT_OF_RANGE, FIELD_IN_CDB, range.lba_at);
    if (range.blocks > max_blocks)
        return scsi_bad_cdb(range.blocks_at, NO_BIT);
    return scsi_good();
}

struct scsi_result measure_transfer(const struct command *command, size_t *bytes)
{
    struct block_range range = block_range_of(command);

    *bytes = range.blocks * block_len_of(command);
    return block_range_check(command, range, transfer_max_blocks(block_len_of(command)));
}

size_t chunk_bytes(const struct command *command, uint64_t blocks)
{
    return min_u64(blocks, DISK_CHUNK_BYTES / block_len_of(command)) * block_len_of(command);
}

bool take_written_range(struct command *command, struct block_range *range)
{
    size_t len = command->task->data_out_len;
    bool whole = len % block_len_of(command) == 0;

    *range = block_range_of(command);
    range->blocks = len / block_len_of(command);
    if (!whole)
        command_finish(command, scsi_illegal_request(ASC_INVALID_FIELD_IN_IU));
    return whole;
}

size_t first_difference(const uint8_t *a, const uint8_t *b, size_t len)
{
    size_t at = 0;

    if (memcmp(a, b, len) == 0)
        return len;
    while (a[at] == b[at])
        at++;
    return at;
}

struct scsi_result result_miscompare(size_t offset)
{
    struct scsi_result result = scsi_check_condition(KEY_MISCOMPARE, ASC_MISCOMPARE);

    result.has_information = true;
    result.information = offset;
    return result;
}

static void cancel_request(struct command *command)
{
    device_cancel(&((struct disk_work *)command->state)->io);
}

void *disk_work_new(struct command *command, size_t size)
{
    struct disk_work *work = command_new_state(command, size);

    if (work) {
        work->command = command;
        command->abort = cancel_request;
    }
    return work;
}

struct scsi_result disk_fault(const struct command *command, const struct io *io)
{
    /* A resize should not be an I/O error. The host tries again and meets the unit attention. That
     * is safe for all but COMPARE AND WRITE, which would not match what it has written itself. */
    if (io->fault == FAULT_STALE && (command->cdb[0] != OP_COMPARE_AND_WRITE || io->op == IO_READ))
        return scsi_status_only(STATUS_BUSY);
    if (io->fault != FAULT_NONE && io->fault != FAULT_CANCELLED)
        log_warning("LUN %u: %s failed: %s", command->unit->config->number, command->type->name,
                    io_describe(command->device, io).text);
    return scsi_result_from_io(io->fault, &io->reply);
}

bool disk_work_failed(struct disk_work *work)
{
    if (work->io.fault == FAULT_NONE && !work->command->aborted)
        return false;
    disk_work_done(&work->io);
    return true;
}

void disk_work_done(struct io *io)
{
    struct disk_work *work = CONTAINER_OF(io, struct disk_work, io);

    command_finish(work->command, disk_fault(work->command, io));
}
