/* XDWRITE EXTENDED: write the data, and XOR its difference into the parity on another disk.
 *
 * The secondary is bound and checked first. The two disks are then updated one after the other, and
 * never held together, so updates cannot deadlock; differences commute, so their order at the
 * secondary does not matter. Once the data is being written an abort no longer stops the command,
 * and a failure from then on is recorded with its range. */
#include "aliases/fabric.h"
#include "daemon/commands/xor/exchange.h"
#include "daemon/commands/xor/failure.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum {
    PRIMARY,
    SECONDARY
};

enum stage {
    STAGE_PREPARING,
    STAGE_AWAITING_BUFFER,
    STAGE_DATA,
    STAGE_PARITY,
};

struct extended {
    struct operation operation;
    struct operand operands[2];
    struct xor_request request;
    uint64_t len_bytes;
    enum stage stage;

    struct buffer_wait wait;
    struct deferred withdrawal;
    struct buffer *scratch;
    struct exchange exchange;
    struct location source;
    struct transfer transfer;
    uint8_t probed_byte;
};

static struct extended *extended_of(struct operation *operation)
{
    return CONTAINER_OF(operation, struct extended, operation);
}

static struct location parity_location(const struct extended *extended)
{
    struct device *device = extended->operands[SECONDARY].device;

    return (struct location){
        .device = device,
        .at_bytes = extended->request.secondary.lba * device->info.block_len,
    };
}

static void finish(struct extended *extended, struct scsi_result scsi_result,
                   const struct errmsg *damage)
{
    struct command *command = extended->operation.command;

    if (damage)
        xor_record_damage(&extended->operation, "xdwrite", extended->len_bytes, damage);
    else
        operation_done(&extended->operation, NULL);
    free(extended);
    command_finish(command, scsi_result);
}

/* The parity is known to be right for the first @good_bytes only. */
static void finish_stale(struct extended *extended, struct scsi_result scsi_result,
                         uint64_t good_bytes, const char *cause)
{
    const struct xor_request *request = &extended->request;
    uint32_t data_block_len = extended->operation.command->device->info.block_len;
    uint32_t parity_block_len = extended->operands[SECONDARY].device->info.block_len;
    struct errmsg damage;

    errmsg_set(&damage, 0,
               "parity may be stale for blocks %" PRIu64 " to %" PRIu64
               ", in the secondary's blocks %" PRIu64 " to %" PRIu64 ": %s",
               request->lba + good_bytes / data_block_len, request->lba + request->blocks - 1,
               request->secondary.lba + good_bytes / parity_block_len,
               request->secondary.lba + (extended->len_bytes - 1) / parity_block_len, cause);
    finish(extended, scsi_result, &damage);
}

static void on_parity_updated(struct operation *operation, const struct copy_result *result)
{
    struct extended *extended = extended_of(operation);
    uint64_t good_bytes = result->progress.bytes_done;
    uint64_t lba = extended->request.lba + good_bytes / operation->command->device->info.block_len;

    if (result->ending == COPY_DONE)
        finish(extended, scsi_good(), NULL);
    else
        finish_stale(extended, xor_result_third_party(result, lba), good_bytes,
                     result->errmsg.text);
}

static void update_parity(struct extended *extended)
{
    struct operation *operation = &extended->operation;

    extended->stage = STAGE_PARITY;
    extended->source = (struct location){ .memory = operation->command->task->data_out };
    extended->transfer = (struct transfer){
        .sources = &extended->source,
        .source_count = 1,
        .destination = parity_location(extended),
        .len_bytes = extended->len_bytes,
        .mode = TRANSFER_XOR_INTO,
    };
    if (operation_run(operation, &extended->transfer, 1, extended->request.fua, on_parity_updated))
        on_parity_updated(operation, &(struct copy_result){ .ending = COPY_NO_MEMORY,
                                                            .errmsg = { "out of memory" } });
}

static void on_exchanged(struct exchange *exchange, struct scsi_result scsi_result)
{
    struct extended *extended = CONTAINER_OF(exchange, struct extended, exchange);
    struct command *command = exchange->command;

    /* The engine may have to wait for a buffer of the same share, so this one cannot be kept. */
    if (scsi_is_good(&scsi_result))
        memcpy(command->task->data_out, extended->scratch->data, extended->len_bytes);
    buffer_release(extended->scratch);

    if (scsi_is_good(&scsi_result))
        update_parity(extended);
    else if (exchange_may_have_written(exchange))
        finish_stale(extended, scsi_result, 0,
                     io_describe(command->device, &exchange->update.io).text);
    else
        finish(extended, scsi_result, NULL);
}

static void on_buffer(struct buffer_wait *wait, struct buffer *buffer)
{
    struct extended *extended = CONTAINER_OF(wait, struct extended, wait);

    if (!buffer) {
        finish(extended, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES), NULL);
        return;
    }
    extended->stage = STAGE_DATA;
    extended->scratch = buffer;
    exchange_start(&extended->exchange, extended->operation.command, &extended->request,
                   buffer->data, on_exchanged);
}

static void await_buffer(struct extended *extended)
{
    struct command *command = extended->operation.command;

    if (command->aborted) {
        finish(extended, xor_result_aborted(), NULL);
        return;
    }
    extended->stage = STAGE_AWAITING_BUFFER;
    buffer_await(command->services->buffers, SHARE_COPIES, extended->len_bytes, &extended->wait,
                 on_buffer);
}

static void refuse_secondary(struct extended *extended, struct scsi_result scsi_result)
{
    size_t field = extended->request.secondary.name_field;

    finish(extended, scsi_with_field_pointer(scsi_result, FIELD_IN_CDB, field, NO_BIT), NULL);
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
    extended->source = parity_location(extended);
    extended->transfer = (struct transfer){
        .sources = &extended->source,
        .source_count = 1,
        .destination.memory = &extended->probed_byte,
        .len_bytes = 1,
    };
    if (operation_run(&extended->operation, &extended->transfer, 1, false, on_probed) < 0)
        finish(extended, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES), NULL);
}

static struct scsi_result write_protected_secondary(const struct xor_request *request)
{
    struct scsi_result scsi_result =
        scsi_check_condition(KEY_COPY_ABORTED, ASC_THIRD_PARTY_FAILURE);

    scsi_result.origin = ORIGIN_DESTINATION;
    scsi_result.forwarded =
        reply_from_result(scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED));
    return scsi_with_field_pointer(scsi_result, FIELD_IN_CDB, request->secondary.name_field,
                                   NO_BIT);
}

static struct scsi_result check_secondary(const struct extended *extended)
{
    const struct xor_request *request = &extended->request;
    const struct device *primary = extended->operation.command->device;
    const struct device *secondary = extended->operands[SECONDARY].device;
    struct scsi_result scsi_result =
        xor_check_operand(&request->secondary, FIELD_IN_CDB, secondary, extended->len_bytes);

    if (!scsi_is_good(&scsi_result))
        return scsi_result;
    if (secondary->info.read_only)
        return write_protected_secondary(request);
    if (device_same_medium(primary, secondary) &&
        ranges_overlap(request->lba * primary->info.block_len, extended->len_bytes,
                       parity_location(extended).at_bytes, extended->len_bytes))
        return scsi_bad_cdb(request->secondary.lba_field, NO_BIT);
    return scsi_result;
}

static void on_bound(struct operation *operation, const struct bind_failure *failure)
{
    struct extended *extended = extended_of(operation);

    if (failure) {
        refuse_secondary(extended, failure->scsi_result);
        return;
    }
    const struct device *secondary = extended->operands[SECONDARY].device;
    struct scsi_result scsi_result = check_secondary(extended);
    if (!scsi_is_good(&scsi_result))
        finish(extended, scsi_result, NULL);
    else if (secondary->unreachable || secondary->stale)
        probe_secondary(extended);
    else
        await_buffer(extended);
}

static void on_withdrawn(struct deferred *call)
{
    finish(CONTAINER_OF(call, struct extended, withdrawal), xor_result_aborted(), NULL);
}

static void on_abort(struct command *command)
{
    struct extended *extended = extended_of(command->context);

    switch (extended->stage) {
    case STAGE_PREPARING:
        operation_stop(&extended->operation);
        break;
    case STAGE_AWAITING_BUFFER:
        buffer_wait_cancel(&extended->wait);
        loop_defer(command->services->loop, &extended->withdrawal, on_withdrawn);
        break;
    case STAGE_DATA:
        exchange_abort(&extended->exchange);
        break;
    case STAGE_PARITY:
        break;
    }
}

void xdwrite_extended_run(struct command *command)
{
    struct xor_request request = xor_request_decode(command->cdb);
    const struct xor_address *secondary = &request.secondary;
    struct scsi_result scsi_result = scsi_good();

    if (secondary->descriptor.len > 0)
        scsi_result =
            xor_check_descriptor(secondary->descriptor, FIELD_IN_CDB, secondary->name_field,
                                 fabric_has_fibre_channel(command->services->config->fabric));
    if (!scsi_is_good(&scsi_result) || request.blocks == 0) {
        command_finish(command, scsi_result);
        return;
    }
    struct extended *extended = calloc(1, sizeof(*extended));
    if (!extended) {
        command_finish(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
        return;
    }
    extended->request = request;
    extended->len_bytes = xor_len_bytes(command, &request);
    extended->operands[PRIMARY] = (struct operand){ .unit = command->unit, .write = true };
    extended->operands[SECONDARY] = xor_operand(secondary, true);
    operation_init(&extended->operation, command, extended->operands, COUNT_OF(extended->operands));
    command->abort = on_abort;
    operation_bind(&extended->operation, on_bound);
}
