#include "transports/remote/scsi/refusals.h"

#include "transports/remote/scsi/cdb.h"
#include "transports/remote/scsi/disposition.h"
#include "transports/support/log.h"

/* A command that is refused at these sizes is not refused for its size. */
#define SMALLEST_TRANSFER_BYTES (8 * KIB)
#define SMALLEST_RANGE_BYTES MIB

static const struct {
    const char *name, *instead;
} features[] = {
    [FEATURE_FUA] = { "the FUA bit", "flushing after such writes" },
    [FEATURE_LONG_CDB] = { "READ or WRITE (16)", "using the 10-byte commands" },
    [FEATURE_FLUSH_10] = { "SYNCHRONIZE CACHE (10)", "trying the 16-byte command" },
    [FEATURE_FLUSH] = { "SYNCHRONIZE CACHE (16)", "taking it to have no write cache" },
    [FEATURE_WRITE_SAME] = { "WRITE SAME", "writing zeros" },
    [FEATURE_UNMAP] = { "UNMAP", "doing without it" },
    [FEATURE_LBA_STATUS] = { "GET LBA STATUS", "reading every block" },
    [FEATURE_XPWRITE] = { "XPWRITE", "reading and writing parity" },
    [FEATURE_COPY] = { "EXTENDED COPY", "reading and writing" },
};

static const char *const limit_names[] = {
    [LIMIT_TRANSFER] = "READ or WRITE",
    [LIMIT_WRITE_SAME] = "WRITE SAME",
    [LIMIT_UNMAP] = "UNMAP",
};

/* Whether @reply may only mean "not this way". A medium error, a full pool, write protection and a
 * reservation do not. */
static bool reply_is_refusal(const struct reply *reply)
{
    struct scsi_result result = reply_decode(reply);
    return result.status == STATUS_CHECK_CONDITION && !result.deferred &&
           result.key != KEY_MEDIUM_ERROR && result.key != KEY_DATA_PROTECT &&
           result.key != KEY_UNIT_ATTENTION && result.code != ASC_LUN_NOT_SUPPORTED;
}

static bool refuse(struct refusals *refusals, enum feature feature)
{
    refusals->refused[feature] = true;
    return true;
}

/* To a power of two, so that requests of any size arrive at one limit. */
static bool shrink(struct refusals *refusals, enum size_limit limit, uint64_t blocks,
                   uint64_t smallest_blocks)
{
    if (blocks <= max_u64(smallest_blocks, 1))
        return false;
    uint32_t smaller = 1;
    while (smaller * UINT64_C(2) < blocks)
        smaller *= 2;
    refusals->max_blocks[limit] = smaller;
    return true;
}

static bool learn_from_transfer(struct refusals *refusals, const struct link_command *command,
                                uint64_t blocks, uint32_t block_len, uint32_t proven_blocks)
{
    struct scsi_result result = reply_decode(&command->reply);
    bool is_long = command->cdb_len == 16, illegal = result.key == KEY_ILLEGAL_REQUEST;
    if (result.key == KEY_NOT_READY || result.code == ASC_LBA_OUT_OF_RANGE)
        return false;
    if (illegal && result.code == ASC_INVALID_OPCODE)
        return is_long && !refusals->refused[FEATURE_LONG_CDB] &&
               refuse(refusals, FEATURE_LONG_CDB);
    if ((illegal || blocks > proven_blocks) &&
        shrink(refusals, LIMIT_TRANSFER, blocks, SMALLEST_TRANSFER_BYTES / block_len))
        return true;

    refusals->max_blocks[LIMIT_TRANSFER] = 0;
    if (command->cdb[1] & CDB_FUA_BIT)
        return refuse(refusals, FEATURE_FUA);
    return is_long && disposition_of(&command->reply) == DISPOSITION_DECLINED &&
           !refusals->refused[FEATURE_LONG_CDB] && refuse(refusals, FEATURE_LONG_CDB);
}

static bool learn_from_range(struct refusals *refusals, const struct link_command *command,
                             uint64_t blocks, uint32_t block_len)
{
    bool is_unmap = command->cdb[0] == OP_UNMAP;
    enum size_limit limit = is_unmap ? LIMIT_UNMAP : LIMIT_WRITE_SAME;
    struct scsi_result result = reply_decode(&command->reply);
    if (result.key == KEY_ILLEGAL_REQUEST && result.code != ASC_INVALID_OPCODE &&
        shrink(refusals, limit, blocks, SMALLEST_RANGE_BYTES / block_len))
        return true;
    refusals->max_blocks[limit] = 0;
    return refuse(refusals, is_unmap ? FEATURE_UNMAP : FEATURE_WRITE_SAME);
}

bool refusals_learn(struct refusals *refusals, const struct link_command *command, uint64_t blocks,
                    uint32_t block_len, uint32_t proven_blocks)
{
    if (!reply_is_refusal(&command->reply))
        return false;
    bool illegal = reply_decode(&command->reply).key == KEY_ILLEGAL_REQUEST;
    bool declined = disposition_of(&command->reply) == DISPOSITION_DECLINED;
    switch (command->cdb[0]) {
    case OP_WRITE_SAME_16:
    case OP_UNMAP:
        return learn_from_range(refusals, command, blocks, block_len);
    case OP_SERVICE_ACTION_IN_16:
        return refuse(refusals, FEATURE_LBA_STATUS);
    /* After any other error, data may be lost from the cache. */
    case OP_SYNC_CACHE_10:
        return illegal && refuse(refusals, FEATURE_FLUSH_10);
    case OP_SYNC_CACHE_16:
        return illegal && refuse(refusals, FEATURE_FLUSH);
    /* After any other error, it may have run in part. */
    case OP_XPWRITE_10:
        return declined && refuse(refusals, FEATURE_XPWRITE);
    /* Any other error may be about this pair of disks alone. */
    case OP_COPY_OUT:
        return declined && refuse(refusals, FEATURE_COPY);
    default:
        return learn_from_transfer(refusals, command, blocks, block_len, proven_blocks);
    }
}

static struct errmsg describe(const struct reply *reply)
{
    struct scsi_result result = reply_decode(reply);
    return scsi_describe(&result);
}

void refusals_merge(struct refusals *refusals, const struct refusals *more, const char *device_name,
                    const struct reply *reply)
{
    for (size_t i = 0; i < FEATURE_COUNT; i++) {
        if (device_name && more->refused[i] && !refusals->refused[i])
            log_info("%s refuses %s with %s; %s", device_name, features[i].name,
                     describe(reply).text, features[i].instead);
        refusals->refused[i] |= more->refused[i];
    }
    for (size_t i = 0; i < LIMIT_COUNT; i++) {
        uint32_t blocks = more->max_blocks[i];
        if (blocks == 0 || (refusals->max_blocks[i] > 0 && refusals->max_blocks[i] <= blocks))
            continue;
        if (device_name)
            log_info("%s refuses a long %s with %s; sending at most %u blocks in each", device_name,
                     limit_names[i], describe(reply).text, blocks);
        refusals->max_blocks[i] = blocks;
    }
}
