/* COMPARE AND WRITE and ORWRITE. Each locks its range against every other request to the disk,
 * from whichever path or copy, from its read to the end of its write. */
#include "daemon/commands/block/blocks.h"
#include "transports/device/update.h"

#define COUNT_AT 13

struct atomic {
    struct command *command;
    struct update update;
    struct scsi_result result;
};

static void update_done(struct update *update)
{
    struct atomic *atomic = CONTAINER_OF(update, struct atomic, update);

    command_finish(atomic->command, update->io.fault == FAULT_NONE
                                        ? atomic->result
                                        : disk_fault(atomic->command, &update->io));
}

static void abort_update(struct command *command)
{
    update_cancel(&((struct atomic *)command->state)->update);
}

static void start_update(struct command *command, struct block_range range,
                         uint8_t *(*change)(struct update *))
{
    struct atomic *atomic = command_new_state(command, sizeof(*atomic));

    if (!atomic)
        return;
    if (range.blocks == 0) {
        command_finish(command, scsi_good());
        return;
    }
    atomic->command = command;
    atomic->update.lba = range.lba;
    atomic->update.blocks = range.blocks;
    atomic->update.old = command->task->data_in;
    atomic->update.fua = command->cdb[1] & FUA;
    atomic->update.change = change;
    atomic->update.done = update_done;
    command->abort = abort_update;
    update_start(command->device, &atomic->update);
}

static struct scsi_result measure_compare_and_write(struct command *command)
{
    struct block_range range = block_range_of(command);

    range.blocks_at = COUNT_AT;
    command->in_len = range.blocks * block_len_of(command);
    command->out_len = 2 * command->in_len;
    /* With any other amount, the host's second half would not start where ours does. */
    if (command->task->expected_out != command->out_len)
        return scsi_bad_cdb(COUNT_AT, NO_BIT);
    return block_range_check(command, range, compare_and_write_max_blocks(block_len_of(command)));
}

static uint8_t *compare(struct update *update)
{
    struct atomic *atomic = CONTAINER_OF(update, struct atomic, update);
    uint8_t *expected = atomic->command->task->data_out;
    size_t len = update->blocks * block_len_of(atomic->command);
    size_t same = first_difference(expected, update->old, len);

    if (same == len)
        return expected + len;
    atomic->result = result_miscompare(same);
    return NULL;
}

static void run_compare_and_write(struct command *command)
{
    start_update(command, block_range_of(command), compare);
}

static struct scsi_result measure_orwrite(struct command *command)
{
    struct scsi_result result = measure_transfer(command, &command->out_len);

    command->in_len = command->out_len;
    return result;
}

static uint8_t *merge(struct update *update)
{
    const struct task *task = CONTAINER_OF(update, struct atomic, update)->command->task;
    const uint8_t *restrict bits = task->data_out;
    uint8_t *restrict merged = update->old;
    size_t len = task->data_out_len;

    for (size_t i = 0; i < len; i++)
        merged[i] |= bits[i];
    return update->old;
}

static void run_orwrite(struct command *command)
{
    struct block_range range;

    if (take_written_range(command, &range))
        start_update(command, range, merge);
}

static const struct command_type types[] = {
    { .name = "COMPARE AND WRITE",
      .opcode = OP_COMPARE_AND_WRITE,
      .usage = { 0, DPO | FUA | FUA_NV, ANY_8, 0, 0, 0, 0xff, GROUP },
      WRITES_DISK,
      .measure = measure_compare_and_write,
      .run = run_compare_and_write },
    { .name = "ORWRITE(16)",
      .opcode = OP_ORWRITE_16,
      BLOCK_CDB_16(DPO | FUA | FUA_NV),
      WRITES_DISK,
      .measure = measure_orwrite,
      .run = run_orwrite },
};

const struct command_set atomic_commands = { .types = types, .count = COUNT_OF(types) };
