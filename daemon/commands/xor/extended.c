/* XDWRITE EXTENDED: write the data, and XOR its difference into the parity on another disk.
 *
 * The secondary is bound and checked first. The two disks are then updated one after the other, and
 * never locked together, so updates cannot deadlock; differences commute, so their order at the
 * secondary does not matter. Once the data is being written an abort no longer stops the command,
 * and a failure from then on is recorded with its range. */
#include "daemon/commands/xor/difference.h"

#include <inttypes.h>
#include <string.h>

enum extended_stage {
    STAGE_PREPARING,       /* binding the secondary, and reading from it if it was last seen dead */
    STAGE_AWAITING_BUFFER, /* for the difference */
    STAGE_DATA,
    STAGE_PARITY,
};

struct extended {
    struct difference_write write;
    enum extended_stage stage;
    struct buffer_wait wait;
    struct buffer *scratch;
    uint8_t probed_byte;
};

static struct extended *extended_of(struct operation *operation)
{
    return CONTAINER_OF(operation, struct extended, write.base.operation);
}

static struct location parity_location(const struct xor_operation *base)
{
    return block_location(base->operands[XOR_SECONDARY].device, base->request.secondary.lba);
}

static void finish(struct extended *extended, struct scsi_result result)
{
    operation_finish(&extended->write.base.operation, result, NULL);
}

/* The parity is known to be right for the first @good_bytes only. */
static void finish_stale(struct xor_operation *base, struct scsi_result result, uint64_t good_bytes,
                         const char *cause)
{
    const struct xor_request *request = &base->request;
    uint32_t data_block_len = base->operation.command->device->info.block_len;
    uint32_t parity_block_len = base->operands[XOR_SECONDARY].device->info.block_len;
    struct errmsg damage;

    errmsg_set(&damage, 0,
               "parity may be stale for blocks %" PRIu64 " to %" PRIu64
               ", in the secondary's blocks %" PRIu64 " to %" PRIu64 ": %s",
               request->lba + good_bytes / data_block_len, request->lba + request->blocks - 1,
               request->secondary.lba + good_bytes / parity_block_len,
               request->secondary.lba + (base->len_bytes - 1) / parity_block_len, cause);
    xor_finish_damaged(base, result, "xdwrite", &damage);
}

static void on_parity_updated(struct operation *operation, const struct copy_result *result)
{
    struct xor_operation *base = &extended_of(operation)->write.base;
    uint64_t good_bytes = result->progress.bytes_done;
    uint64_t lba = base->request.lba + good_bytes / operation->command->device->info.block_len;

    if (result->ending == COPY_DONE)
        operation_finish(operation, scsi_good(), NULL);
    else
        finish_stale(base, xor_result_third_party(result, lba), good_bytes, result->errmsg.text);
}

static void on_data_written(struct difference_write *write, struct scsi_result result)
{
    struct extended *extended = CONTAINER_OF(write, struct extended, write);
    struct command *command = write->base.operation.command;

    /* The engine may have to wait for a buffer of the same share, so this one cannot be kept. */
    if (scsi_is_good(&result))
        memcpy(command->task->data_out, extended->scratch->data, write->base.len_bytes);
    buffer_release(extended->scratch);

    extended->stage = STAGE_PARITY;
    if (scsi_is_good(&result))
        xor_update_parity(&write->base, parity_location(&write->base), on_parity_updated);
    else if (difference_write_may_have_landed(write))
        finish_stale(&write->base, result, 0, io_describe(command->device, &write->update.io).text);
    else
        finish(extended, result);
}

static void on_buffer(struct buffer_wait *wait, struct buffer *buffer)
{
    struct extended *extended = CONTAINER_OF(wait, struct extended, wait);

    if (!buffer) {
        finish(extended, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
        return;
    }
    extended->stage = STAGE_DATA;
    extended->scratch = buffer;
    difference_write_start(&extended->write, buffer->data, on_data_written);
}

static void await_buffer(struct extended *extended)
{
    const struct xor_operation *base = &extended->write.base;

    if (base->operation.command->aborted) {
        finish(extended, xor_result_aborted());
        return;
    }
    extended->stage = STAGE_AWAITING_BUFFER;
    buffer_await(base->operation.command->services->buffers, SHARE_COPIES, base->len_bytes,
                 &extended->wait, on_buffer);
}

static void refuse_secondary(struct extended *extended, struct scsi_result result)
{
    size_t field = extended->write.base.request.secondary.name_field;

    finish(extended, scsi_with_field_pointer(result, FIELD_IN_CDB, field, NO_BIT));
}

static void on_probed(struct operation *operation, const struct copy_result *result)
{
    if (result->ending == COPY_DONE)
        await_buffer(extended_of(operation));
    else
        refuse_secondary(extended_of(operation),
                         scsi_check_condition(KEY_COPY_ABORTED, ASC_COPY_TARGET_NOT_REACHABLE));
}

/* A secondary that was last seen dead has to answer a read, or each update would add stale parity.
 */
static void probe_secondary(struct extended *extended)
{
    struct xor_operation *base = &extended->write.base;

    base->source = parity_location(base);
    base->transfer = (struct transfer){
        .sources = &base->source,
        .source_count = 1,
        .destination.memory = &extended->probed_byte,
        .len_bytes = 1,
    };
    operation_run(&base->operation, &base->transfer, 1, on_probed);
}

static struct scsi_result check_secondary(const struct xor_operation *base)
{
    const struct xor_request *request = &base->request;
    const struct device *primary = base->operation.command->device;
    const struct device *secondary = base->operands[XOR_SECONDARY].device;
    struct scsi_result result =
        xor_check_operand(&request->secondary, FIELD_IN_CDB, secondary, base->len_bytes);

    if (!scsi_is_good(&result))
        return result;
    if (secondary->info.read_only) {
        result = scsi_check_condition(KEY_COPY_ABORTED, ASC_THIRD_PARTY_FAILURE);
        result.origin = ORIGIN_DESTINATION;
        result.forwarded =
            reply_from_result(scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED));
        return scsi_with_field_pointer(result, FIELD_IN_CDB, request->secondary.name_field, NO_BIT);
    }
    if (device_same_medium(primary, secondary) &&
        ranges_overlap(request->lba * primary->info.block_len, base->len_bytes,
                       parity_location(base).at_bytes, base->len_bytes))
        return scsi_bad_cdb(request->secondary.lba_field, NO_BIT);
    return result;
}

static void on_bound(struct operation *operation, const struct bind_failure *failure)
{
    struct extended *extended = extended_of(operation);

    if (failure) {
        refuse_secondary(extended, failure->result);
        return;
    }
    const struct device *secondary = operation->operands[XOR_SECONDARY].device;
    struct scsi_result result = check_secondary(&extended->write.base);
    if (!scsi_is_good(&result))
        finish(extended, result);
    else if (secondary->unreachable || secondary->stale)
        probe_secondary(extended);
    else
        await_buffer(extended);
}

static void on_abort(struct command *command)
{
    struct extended *extended = command->state;

    switch (extended->stage) {
    case STAGE_PREPARING:
        operation_stop(&extended->write.base.operation);
        break;
    case STAGE_AWAITING_BUFFER:
        buffer_wait_cancel(&extended->wait);
        finish(extended, xor_result_aborted());
        break;
    case STAGE_DATA:
        difference_write_abort(command);
        break;
    case STAGE_PARITY:
        break;
    }
}

void xdwrite_extended_run(struct command *command)
{
    struct xor_operation *base = xor_operation_new(command, sizeof(struct extended));

    if (!base)
        return;
    base->operands[XOR_SECONDARY] = xor_operand(&base->request.secondary, true);
    operation_set_operands(&base->operation, base->operands, COUNT_OF(base->operands));
    command->abort = on_abort;
    operation_bind(&base->operation, on_bound);
}
