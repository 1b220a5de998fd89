/* WRITE SAME, UNMAP and GET LBA STATUS. */
#include "daemon/commands/block/blocks.h"
#include "daemon/commands/block/unmap_list.h"

#include <isa-l/mem_routines.h>
#include <string.h>

#define UNMAP 0x08
#define NDOB 0x01
#define STATUS_MAX_RUNS 256
#define STATUS_HEADER_LEN 8
#define STATUS_DESCRIPTOR_LEN 16

struct write_same {
    struct disk_work work;
    uint64_t end_lba;
};

/* A count of 0, where it is allowed, reaches to the end of the disk. */
static struct block_range same_range(const struct command *command)
{
    struct block_range range = block_range_of(command);
    uint64_t capacity = command->device->info.blocks;

    if (range.blocks == 0)
        range.blocks = range.lba < capacity ? capacity - range.lba : 1;
    return range;
}

static struct scsi_result measure_write_same(struct command *command)
{
    struct block_range range = same_range(command);

    if (command->cdb[1] & UNMAP && !command->device->info.thin)
        return scsi_bad_cdb(1, 3);
    if (block_range_of(command).blocks == 0 && write_same_needs_count(&command->device->info))
        return scsi_bad_cdb(range.blocks_at, NO_BIT);
    if (!(command->cdb[1] & NDOB)) {
        command->out_len = block_len_of(command);
        command->in_len = chunk_bytes(command, range.blocks);
    }

    struct scsi_result result = block_range_check(command, range, WRITE_SAME_MAX_BLOCKS);

    /* A host that sends another amount has another block size in mind, and so other addresses. */
    if (scsi_is_good(&result) && command->task->expected_out != command->out_len)
        return scsi_illegal_request(ASC_INVALID_FIELD_IN_IU);
    return result;
}

static void write_next_chunk(struct io *io)
{
    struct write_same *same = CONTAINER_OF(io, struct write_same, work.io);
    struct command *command = same->work.command;

    if (disk_work_failed(&same->work))
        return;
    io->lba += io->blocks;
    io->blocks = chunk_bytes(command, same->end_lba - io->lba) / block_len_of(command);
    io->done = io->lba + io->blocks == same->end_lba ? disk_work_done : write_next_chunk;
    device_submit(command->device, io);
}

static void run_write_same(struct command *command)
{
    const struct task *task = command->task;
    struct block_range range = same_range(command);
    size_t block_len = block_len_of(command);
    struct write_same *same = disk_work_new(command, sizeof(*same));

    if (!same)
        return;

    struct io *io = &same->work.io;

    io->lba = range.lba;
    if (command->cdb[1] & NDOB || isal_zero_detect(task->data_out, block_len) == 0) {
        io->op = IO_ZERO;
        io->blocks = range.blocks;
        io->keep_mapped = !(command->cdb[1] & UNMAP);
        io->done = disk_work_done;
        device_submit(command->device, io);
        return;
    }
    for (size_t at = 0; at < chunk_bytes(command, range.blocks); at += block_len)
        memcpy(task->data_in + at, task->data_out, block_len);
    same->end_lba = range.lba + range.blocks;
    io->op = IO_WRITE;
    io->data = task->data_in;
    write_next_chunk(io);
}

struct unmapping {
    struct disk_work work;
    struct view ranges;
};

static struct scsi_result measure_unmap(struct command *command)
{
    command->out_len = get_be16(command->cdb + 7);
    if (command->task->expected_out < command->out_len)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    return scsi_good();
}

static void unmap_next_range(struct io *io)
{
    struct unmapping *unmapping = CONTAINER_OF(io, struct unmapping, work.io);
    struct device *device = unmapping->work.command->device;
    struct unmap_range range;

    /* Where holes read as zeros, hosts count on that even if the array declines to make one. */
    if (io->fault == FAULT_UNSUPPORTED && io->op == IO_UNMAP && !unmapping->work.command->aborted) {
        io->fault = FAULT_NONE;
        if (device->info.holes_read_zero) {
            io->op = IO_ZERO;
            device_submit(device, io);
            return;
        }
    }
    if (disk_work_failed(&unmapping->work))
        return;
    if (!unmap_range_take(&unmapping->ranges, &range)) {
        command_finish(unmapping->work.command, scsi_good());
        return;
    }
    io->op = IO_UNMAP;
    io->lba = range.lba;
    io->blocks = range.blocks;
    io->done = unmap_next_range;
    device_submit(device, io);
}

static void run_unmap(struct command *command)
{
    const struct device_info *info = &command->device->info;
    struct unmap_limits limits = { .capacity_blocks = info->blocks,
                                   .max_blocks = UNMAP_MAX_BLOCKS,
                                   .max_ranges = info->thin ? UNMAP_MAX_RANGES : 0 };
    struct view list = command_data_out(command), ranges;
    struct scsi_result result = unmap_list_parse(list, &limits, &ranges);

    if (!scsi_is_good(&result)) {
        command_finish(command, result);
        return;
    }

    struct unmapping *unmapping = disk_work_new(command, sizeof(*unmapping));

    if (!unmapping)
        return;
    unmapping->ranges = ranges;
    unmap_next_range(&unmapping->work.io);
}

struct lba_status {
    struct disk_work work;
    struct block_run runs[STATUS_MAX_RUNS];
};

static struct scsi_result report_runs(struct command *command, struct builder *data)
{
    const struct lba_status *status = command->state;
    const struct block_run *runs = status->runs;
    enum {
        MAPPED,
        DEALLOCATED
    };
    uint64_t lba = get_be64(command->cdb + 2);
    /* Windows rounds a length up to the granularity in 32 bits, where a longer one would become 0.
     */
    uint64_t max_blocks =
        round_down(UINT32_MAX, max_u64(command->device->info.unmap_granularity_blocks, 1));

    builder_zeros(data, STATUS_HEADER_LEN);
    for (size_t i = 0; i < status->work.io.map.count; i++) {
        builder_be(data, 8, lba);
        builder_be(data, 4, min_u64(runs[i].blocks, max_blocks));
        builder_be(data, 1, runs[i].mapped ? MAPPED : DEALLOCATED);
        builder_zeros(data, 3);
        /* Descriptors have to adjoin, so one that is cut short is the last. */
        if (runs[i].blocks > max_blocks)
            break;
        lba += runs[i].blocks;
    }
    builder_set_length(data, 0, 4);
    return scsi_good();
}

static void map_done(struct io *io)
{
    struct lba_status *status = CONTAINER_OF(io, struct lba_status, work.io);

    if (io->fault == FAULT_UNSUPPORTED || !status->work.command->device->info.thin) {
        status->runs[0] = (struct block_run){ .blocks = io->blocks, .mapped = true };
        io->map.count = 1;
    } else if (disk_work_failed(&status->work)) {
        return;
    }
    command_report(status->work.command, report_runs);
}

static struct scsi_result measure_status(struct command *command)
{
    struct block_range first = { .lba = get_be64(command->cdb + 2), .blocks = 1, .lba_at = 2 };

    return block_range_check(command, first, 1);
}

static void run_get_lba_status(struct command *command)
{
    const struct device_info *info = &command->device->info;
    uint64_t lba = get_be64(command->cdb + 2);
    uint64_t room = max_u64(command_length(command), STATUS_HEADER_LEN + STATUS_DESCRIPTOR_LEN);

    struct lba_status *status = disk_work_new(command, sizeof(*status));

    if (!status)
        return;
    status->work.io.op = IO_MAP;
    status->work.io.lba = lba;
    status->work.io.blocks = info->blocks - lba;
    status->work.io.map.runs = status->runs;
    status->work.io.map.capacity =
        min_u64((room - STATUS_HEADER_LEN) / STATUS_DESCRIPTOR_LEN, STATUS_MAX_RUNS);
    status->work.io.done = map_done;
    if (info->thin)
        device_submit(command->device, &status->work.io);
    else
        map_done(&status->work.io);
}

static const struct command_type types[] = {
    { .name = "WRITE SAME(10)",
      .opcode = OP_WRITE_SAME_10,
      BLOCK_CDB_10(UNMAP),
      WRITES_DISK,
      .measure = measure_write_same,
      .run = run_write_same },
    { .name = "WRITE SAME(16)",
      .opcode = OP_WRITE_SAME_16,
      BLOCK_CDB_16(UNMAP | NDOB),
      WRITES_DISK,
      .measure = measure_write_same,
      .run = run_write_same },
    { .name = "UNMAP",
      .opcode = OP_UNMAP,
      .usage = { [6] = GROUP, ANY_2 },
      WRITES_DISK,
      .measure = measure_unmap,
      .run = run_unmap },
    { .name = "GET LBA STATUS",
      WITH_ACTION(OP_SERVICE_ACTION_IN_16, SA_GET_LBA_STATUS),
      .usage = { 0, 0, ANY_8 },
      .length = { 10, 4 },
      READS_DISK,
      .measure = measure_status,
      .run = run_get_lba_status },
};

const struct command_set provisioning_commands = { .types = types, .count = COUNT_OF(types) };
