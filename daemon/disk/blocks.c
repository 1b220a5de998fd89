#include "daemon/disk/blocks.h"

#include "transports/support/log.h"

#include <stdlib.h>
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

struct outcome block_range_check(const struct command *command, struct block_range range,
                                 uint64_t max_blocks)
{
    uint64_t capacity = command->device->info.blocks;

    if (!range_fits(range.lba, range.blocks, capacity))
        return outcome_pointing(outcome_illegal(ASC_LBA_OUT_OF_RANGE), FIELD_IN_CDB, range.lba_at,
                                NO_BIT);
    if (range.blocks > max_blocks)
        return outcome_bad_cdb(range.blocks_at, NO_BIT);
    return outcome_good();
}

struct outcome measure_transfer(const struct command *command, size_t *bytes)
{
    struct block_range range = block_range_of(command);

    *bytes = range.blocks * block_len_of(command);
    return block_range_check(command, range, transfer_max_blocks(block_len_of(command)));
}

size_t chunk_bytes(const struct command *command, uint64_t blocks)
{
    return min_u64(blocks, DISK_CHUNK_BYTES / block_len_of(command)) * block_len_of(command);
}

struct outcome block_range_cut_to_data(const struct command *command, struct block_range *range)
{
    size_t len = command->task->data_out_len;

    if (len % block_len_of(command) != 0)
        return outcome_illegal(ASC_INVALID_FIELD_IN_IU);
    range->blocks = len / block_len_of(command);
    return outcome_good();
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

struct outcome outcome_miscompare(size_t offset)
{
    struct outcome outcome = outcome_check(KEY_MISCOMPARE, ASC_MISCOMPARE);

    outcome.has_information = true;
    outcome.information = offset;
    return outcome;
}

static void cancel_request(struct command *command)
{
    device_cancel(&((struct disk_work *)command->context)->io);
}

void *disk_work_new(struct command *command, size_t size)
{
    struct disk_work *work = calloc(1, size);

    if (!work) {
        command_finish(command, outcome_status(STATUS_BUSY));
        return NULL;
    }
    work->command = command;
    command->context = work;
    command->abort = cancel_request;
    return work;
}

void disk_work_finish(struct disk_work *work, struct outcome outcome)
{
    command_finish(work->command, outcome);
    free(work);
}

struct outcome disk_fault(const struct command *command, const struct io *io)
{
    /* A resize should not be an I/O error. The host tries again and meets the unit attention. That
     * is safe for all but COMPARE AND WRITE, which would not match what it has written itself. */
    if (io->fault == FAULT_STALE && (command->cdb[0] != OP_COMPARE_AND_WRITE || io->op == IO_READ))
        return outcome_status(STATUS_BUSY);
    if (io->fault != FAULT_NONE && io->fault != FAULT_CANCELLED)
        log_warning("LUN %u: %s failed: %s", command->unit->config->number, command->type->name,
                    io_describe(command->device, io).text);
    return outcome_from_io(io->fault, &io->reply);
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

    disk_work_finish(work, disk_fault(work->command, io));
}
