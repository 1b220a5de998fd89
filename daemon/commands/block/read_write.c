/* READ, WRITE and SYNCHRONIZE CACHE. The data goes between the task's buffer and the device. */
#include "daemon/commands/block/blocks.h"

#define SYNC_NV 0x04
#define IMMED 0x02

static void start_request(struct command *command, enum io_op op, struct block_range range,
                          void (*done)(struct io *))
{
    struct disk_work *work = disk_work_new(command, sizeof(*work));

    if (!work)
        return;
    work->io.op = op;
    work->io.lba = range.lba;
    work->io.blocks = range.blocks;
    work->io.data = op == IO_WRITE ? command->task->data_out : command->task->data_in;
    work->io.fua = op != IO_FLUSH && command->type->cdb_len > 6 && command->cdb[1] & FUA;
    work->io.done = done;
    device_submit(command->device, &work->io);
}

static struct scsi_result measure_read(struct command *command)
{
    return measure_transfer(command, &command->in_len);
}

static void read_done(struct io *io)
{
    struct disk_work *work = CONTAINER_OF(io, struct disk_work, io);

    if (!disk_work_failed(work))
        command_finish_data(work->command, scsi_good(), io->done_bytes);
}

static void run_read(struct command *command)
{
    start_request(command, IO_READ, block_range_of(command), read_done);
}

static struct scsi_result measure_write(struct command *command)
{
    return measure_transfer(command, &command->out_len);
}

static void run_write(struct command *command)
{
    struct block_range range;

    if (take_written_range(command, &range))
        start_request(command, IO_WRITE, range, disk_work_done);
}

static struct scsi_result measure_synchronize(struct command *command)
{
    return block_range_check(command, block_range_of(command), UINT64_MAX);
}

/* Always the whole disk, and before the status even with IMMED, so that a failure is never lost. */
void disk_flush(struct command *command)
{
    start_request(command, IO_FLUSH, (struct block_range){ 0 }, disk_work_done);
}

#define FLAGS (DPO | FUA | FUA_NV)
#define SHORT_CDB .usage = { 0, 0x1f, ANY_2, 0xff }
#define AS_READ READS_DISK, .measure = measure_read, .run = run_read
#define AS_WRITE WRITES_DISK, .measure = measure_write, .run = run_write
#define AS_SYNCHRONIZE \
    .access = ACCESS_WRITE, .needs_disk = true, .measure = measure_synchronize, .run = disk_flush

static const struct command_type types[] = {
    { .name = "READ(6)", .opcode = OP_READ_6, SHORT_CDB, AS_READ },
    { .name = "READ(10)", .opcode = OP_READ_10, BLOCK_CDB_10(FLAGS), AS_READ },
    { .name = "READ(12)", .opcode = OP_READ_12, BLOCK_CDB_12(FLAGS), AS_READ },
    { .name = "READ(16)", .opcode = OP_READ_16, BLOCK_CDB_16(FLAGS), AS_READ },
    { .name = "WRITE(6)", .opcode = OP_WRITE_6, SHORT_CDB, AS_WRITE },
    { .name = "WRITE(10)", .opcode = OP_WRITE_10, BLOCK_CDB_10(FLAGS), AS_WRITE },
    { .name = "WRITE(12)", .opcode = OP_WRITE_12, BLOCK_CDB_12(FLAGS), AS_WRITE },
    { .name = "WRITE(16)", .opcode = OP_WRITE_16, BLOCK_CDB_16(FLAGS), AS_WRITE },
    { .name = "SYNCHRONIZE CACHE(10)",
      .opcode = OP_SYNC_CACHE_10,
      BLOCK_CDB_10(SYNC_NV | IMMED),
      AS_SYNCHRONIZE },
    { .name = "SYNCHRONIZE CACHE(16)",
      .opcode = OP_SYNC_CACHE_16,
      BLOCK_CDB_16(SYNC_NV | IMMED),
      AS_SYNCHRONIZE },
};

const struct command_set read_write_commands = { .types = types, .count = COUNT_OF(types) };
