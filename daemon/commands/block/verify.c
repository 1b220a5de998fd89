/* The commands that read blocks without returning them: VERIFY, WRITE AND VERIFY, PRE-FETCH and
 * the self-test. They read a chunk at a time, and may compare it with what the host sent. */
#include "daemon/commands/block/blocks.h"

#define BYTCHK_MASK 0x06
#define IMMED 0x02
#define SELFTEST 0x04

/* The BYTCHK field. */
enum byte_check {
    COMPARE_NOTHING,
    COMPARE_EACH_BLOCK,
    COMPARE_RESERVED,
    COMPARE_WITH_ONE_BLOCK,
};

struct verify_command {
    struct disk_work work;
    struct block_range range;
    uint64_t done_blocks;
    enum byte_check check;
    bool from_medium;
    /* Keeps other writers out between a write and its check. */
    struct range_lock lock;
};

static enum byte_check check_of(const struct command *command)
{
    return (enum byte_check)((command->cdb[1] & BYTCHK_MASK) >> 1);
}

static void finish(struct verify_command *verify, struct scsi_result result)
{
    range_unlock(&verify->lock);
    command_finish(verify->work.command, result);
}

static struct scsi_result compare_chunk(const struct verify_command *verify)
{
    const struct task *task = verify->work.command->task;
    size_t block_len = block_len_of(verify->work.command);

    for (size_t i = 0; i < verify->work.io.blocks && verify->check != COMPARE_NOTHING; i++) {
        size_t at = verify->check == COMPARE_EACH_BLOCK ? (verify->done_blocks + i) * block_len : 0;
        size_t same =
            first_difference(task->data_out + at, task->data_in + i * block_len, block_len);

        if (same < block_len)
            return result_miscompare(at + same);
    }
    return scsi_good();
}

static void request_done(struct io *io);

static void read_chunk(struct verify_command *verify)
{
    struct command *command = verify->work.command;
    struct io *io = &verify->work.io;
    uint64_t left = verify->range.blocks - verify->done_blocks;

    if (left == 0 || command->aborted) {
        finish(verify, scsi_good());
        return;
    }
    io->op = IO_READ;
    io->lba = verify->range.lba + verify->done_blocks;
    io->blocks = chunk_bytes(command, left) / block_len_of(command);
    io->data = command->task->data_in;
    io->fua = verify->from_medium;
    io->done = request_done;
    device_submit(command->device, io);
}

static void request_done(struct io *io)
{
    struct verify_command *verify = CONTAINER_OF(io, struct verify_command, work.io);
    struct scsi_result result = disk_fault(verify->work.command, io);

    if (io->fault == FAULT_NONE && io->op == IO_READ) {
        result = compare_chunk(verify);
        verify->done_blocks += io->blocks;
    }
    if (scsi_is_good(&result))
        read_chunk(verify);
    else
        finish(verify, result);
}

static void write_locked_range(struct range_lock *lock)
{
    struct verify_command *verify = CONTAINER_OF(lock, struct verify_command, lock);
    struct command *command = verify->work.command;

    verify->work.io = (struct io){ .op = IO_WRITE,
                                   .lba = verify->range.lba,
                                   .blocks = verify->range.blocks,
                                   .data = command->task->data_out,
                                   .fua = true,
                                   .lock = lock,
                                   .done = request_done };
    device_submit(command->device, &verify->work.io);
}

static void abort_write_and_verify(struct command *command)
{
    struct verify_command *verify = command->state;

    if (verify->work.io.done)
        device_cancel(&verify->work.io);
    else
        finish(verify, scsi_good());
}

static void start(struct command *command, struct block_range range, enum byte_check check,
                  bool from_medium)
{
    struct verify_command *verify = disk_work_new(command, sizeof(*verify));

    if (!verify)
        return;
    verify->range = range;
    verify->check = check;
    verify->from_medium = from_medium;
    if (command->type->writes_disk && range.blocks > 0) {
        command->abort = abort_write_and_verify;
        device_lock_range(command->device, &verify->lock, range.lba, range.blocks,
                          write_locked_range);
    } else {
        read_chunk(verify);
    }
}

static struct scsi_result measure_verify(struct command *command)
{
    enum byte_check check = check_of(command);
    size_t bytes;
    struct scsi_result result = measure_transfer(command, &bytes);

    if (check == COMPARE_RESERVED)
        return scsi_bad_cdb(1, 2);
    if (check != COMPARE_NOTHING)
        command->out_len =
            check == COMPARE_EACH_BLOCK ? bytes : min_u64(bytes, block_len_of(command));
    command->in_len = chunk_bytes(command, block_range_of(command).blocks);
    return result;
}

static void run_verify(struct command *command)
{
    struct block_range range = block_range_of(command);
    enum byte_check check = check_of(command);
    uint64_t needed = check == COMPARE_EACH_BLOCK ? range.blocks : min_u64(range.blocks, 1);

    /* GOOD would vouch for blocks that were never compared. */
    if (check != COMPARE_NOTHING && command->task->data_out_len < needed * block_len_of(command))
        command_finish(command, scsi_illegal_request(ASC_INVALID_FIELD_IN_IU));
    else
        start(command, range, check, true);
}

static struct scsi_result measure_write_and_verify(struct command *command)
{
    command->in_len = chunk_bytes(command, block_range_of(command).blocks);
    return measure_transfer(command, &command->out_len);
}

static void run_write_and_verify(struct command *command)
{
    struct block_range range;

    if (take_written_range(command, &range))
        start(command, range, check_of(command), true);
}

/* The blocks that are read into the disk's cache. GOOD allows them to be fewer than asked for,
 * and with IMMED the host does not want to wait for any. */
static struct block_range prefetched_range(const struct command *command)
{
    struct block_range range = block_range_of(command);

    if (range.blocks == 0)
        range.blocks = command->device->info.blocks - range.lba;
    range.blocks = command->cdb[1] & IMMED
                       ? 0
                       : min_u64(range.blocks, transfer_max_blocks(block_len_of(command)));
    return range;
}

static struct scsi_result measure_prefetch(struct command *command)
{
    command->in_len = chunk_bytes(command, prefetched_range(command).blocks);
    return block_range_check(command, block_range_of(command), UINT64_MAX);
}

static void run_prefetch(struct command *command)
{
    start(command, prefetched_range(command), COMPARE_NOTHING, false);
}

/* The default self-test reads the first block. */
static struct block_range tested_range(const struct command *command)
{
    return (struct block_range){ .blocks = command->cdb[1] & SELFTEST ? 1 : 0 };
}

static struct scsi_result measure_diagnostic(struct command *command)
{
    command->in_len = chunk_bytes(command, tested_range(command).blocks);
    return scsi_good();
}

static void run_diagnostic(struct command *command)
{
    start(command, tested_range(command), COMPARE_NOTHING, true);
}

#define VERIFY_FLAGS (DPO | BYTCHK_MASK)
#define WRITE_FLAGS (DPO | COMPARE_EACH_BLOCK << 1)
#define AS_VERIFY READS_DISK, .measure = measure_verify, .run = run_verify
#define AS_WRITE WRITES_DISK, .measure = measure_write_and_verify, .run = run_write_and_verify
#define AS_PREFETCH READS_DISK, .measure = measure_prefetch, .run = run_prefetch

static const struct command_type types[] = {
    { .name = "VERIFY(10)", .opcode = OP_VERIFY_10, BLOCK_CDB_10(VERIFY_FLAGS), AS_VERIFY },
    { .name = "VERIFY(12)", .opcode = OP_VERIFY_12, BLOCK_CDB_12(VERIFY_FLAGS), AS_VERIFY },
    { .name = "VERIFY(16)", .opcode = OP_VERIFY_16, BLOCK_CDB_16(VERIFY_FLAGS), AS_VERIFY },
    { .name = "WRITE AND VERIFY(10)",
      .opcode = OP_WRITE_VERIFY_10,
      BLOCK_CDB_10(WRITE_FLAGS),
      AS_WRITE },
    { .name = "WRITE AND VERIFY(12)",
      .opcode = OP_WRITE_VERIFY_12,
      BLOCK_CDB_12(WRITE_FLAGS),
      AS_WRITE },
    { .name = "WRITE AND VERIFY(16)",
      .opcode = OP_WRITE_VERIFY_16,
      BLOCK_CDB_16(WRITE_FLAGS),
      AS_WRITE },
    { .name = "PRE-FETCH(10)", .opcode = OP_PREFETCH_10, BLOCK_CDB_10(IMMED), AS_PREFETCH },
    { .name = "PRE-FETCH(16)", .opcode = OP_PREFETCH_16, BLOCK_CDB_16(IMMED), AS_PREFETCH },
    { .name = "SEND DIAGNOSTIC",
      .opcode = OP_SEND_DIAGNOSTIC,
      .usage = { 0, 0x13 | SELFTEST }, /* also PF, DEVOFFL and UNITOFFL */
      .access = ACCESS_WRITE,
      .needs_disk = true,
      .measure = measure_diagnostic,
      .run = run_diagnostic },
};

const struct command_set verify_commands = { .types = types, .count = COUNT_OF(types) };
