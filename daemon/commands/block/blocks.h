/* What the disk's commands share: their ranges, their limits, and their requests to the device. */
#pragma once

#include "daemon/commands/block/block_limits.h"
#include "daemon/commands/block/disk.h"

/* A command that needs room of its own asks for task->data_in, and returns none of it. That way
 * the room comes out of the memory budget. One that streams takes no more than this. */
#define DISK_CHUNK_BYTES (1 * MIB)

enum {
    DPO = 0x10,
    FUA = 0x08,
    FUA_NV = 0x02, /* obsolete, and of no effect: no cache of ours survives a loss of power */
    GROUP = 0x3f,
};

/* The usage of the usual CDBs, with these @flags in byte 1. */
#define BLOCK_CDB_10(flags) .usage = { 0, flags, ANY_4, GROUP, ANY_2 }
#define BLOCK_CDB_12(flags) .usage = { 0, flags, ANY_4, ANY_4, GROUP }
#define BLOCK_CDB_16(flags) .usage = { 0, flags, ANY_8, ANY_4, GROUP }
#define READS_DISK .access = ACCESS_READ, .needs_disk = true
#define WRITES_DISK .access = ACCESS_WRITE, .needs_disk = true, .writes_disk = true

struct block_range {
    uint64_t lba, blocks;
    size_t lba_at, blocks_at; /* in the CDB */
};

static inline uint32_t block_len_of(const struct command *command)
{
    return command->device->info.block_len;
}

static inline uint64_t transfer_max_blocks(uint32_t block_len)
{
    return TASK_MAX_TRANSFER_BYTES / block_len;
}

static inline uint64_t compare_and_write_max_blocks(uint32_t block_len)
{
    return min_u64(UINT8_MAX, transfer_max_blocks(block_len) / 2);
}

/* As the usual CDB of that length has it. */
struct block_range block_range_of(const struct command *command);
struct scsi_result block_range_check(const struct command *command, struct block_range range,
                                     uint64_t max_blocks);
/* Checks the range of a command that moves it, and gives its length. */
struct scsi_result measure_transfer(const struct command *command, size_t *bytes);
/* The room for streaming that many blocks. */
size_t chunk_bytes(const struct command *command, uint64_t blocks);
/* The range of a write, cut to the blocks that the host sent, as RFC 7143 asks. Part of a block is
 * an error: then it finishes the command, and returns false. */
bool take_written_range(struct command *command, struct block_range *range);
/* Returns @len if there is no difference. */
size_t first_difference(const uint8_t *a, const uint8_t *b, size_t len);
struct scsi_result result_miscompare(size_t offset);

/* The start of a handler's state, for a command that makes one request at a time. */
struct disk_work {
    struct command *command;
    struct io io;
};

/* As command_new_state(), and makes an abort cancel the request. */
void *disk_work_new(struct command *command, size_t size);
/* Finishes the command if the request failed or the command was aborted, and returns true then. */
bool disk_work_failed(struct disk_work *work);
/* An io.done for the last request. */
void disk_work_done(struct io *io);
/* Logs a failed request, and says what to tell the host. */
struct scsi_result disk_fault(const struct command *command, const struct io *io);

/* WSNZ. Clients disagree on what "unmap to the end" leaves behind, so a thin disk does without. */
static inline bool write_same_needs_count(const struct device_info *info)
{
    return info->thin;
}
