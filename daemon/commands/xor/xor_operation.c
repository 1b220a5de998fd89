#include "daemon/commands/xor/xor_operation.h"

#include "transports/support/log.h"

void *xor_operation_new(struct command *command, size_t size)
{
    struct xor_request request = xor_request_decode(command->cdb);

    if (request.blocks == 0) {
        command_finish(command, scsi_good());
        return NULL;
    }
    struct xor_operation *base = operation_new(command, size);
    if (!base)
        return NULL;
    base->request = request;
    base->operation.options.fua = request.fua;
    base->len_bytes = request.blocks * command->device->info.block_len;
    base->operands[XOR_OWN_DISK] = (struct operand){ .unit = command->unit, .write = true };
    operation_set_operands(&base->operation, base->operands, 1);
    return base;
}

void xor_update_parity(struct xor_operation *base, struct location parity,
                       void (*ran)(struct operation *, const struct copy_result *))
{
    base->source = (struct location){ .memory = base->operation.command->task->data_out };
    base->transfer = (struct transfer){
        .sources = &base->source,
        .source_count = 1,
        .destination = parity,
        .len_bytes = base->len_bytes,
        .mode = TRANSFER_XOR_INTO,
    };
    operation_run(&base->operation, &base->transfer, 1, ran);
}

struct operand xor_operand(const struct xor_address *address, bool write)
{
    return (struct operand){
        .descriptor = address->descriptor,
        .by_alias = address->descriptor.len == 0,
        .alias = address->alias,
        .write = write,
    };
}

struct scsi_result xor_check_operand(const struct xor_address *address, enum field_area area,
                                     const struct device *device, uint64_t len_bytes)
{
    const struct device_info *info = &device->info;
    const uint8_t *descriptor = address->descriptor.data;

    if (info->type != TYPE_BLOCK || (descriptor && (descriptor[1] & 0x1f) != TYPE_BLOCK))
        return scsi_aborted_field(ASC_WRONG_COPY_TARGET_TYPE, area, address->name_field);
    /* With another block length in mind, the host means other bytes by its address. */
    uint32_t stated_len = descriptor ? get_be24(descriptor + 29) : 0;
    if (stated_len != 0 && stated_len != info->block_len)
        return scsi_aborted_field(ASC_WRONG_COPY_TARGET_TYPE, area, address->name_field + 29U);
    if (!range_fits(address->lba, round_up(len_bytes, info->block_len) / info->block_len,
                    info->blocks))
        return scsi_illegal_field(ASC_LBA_OUT_OF_RANGE, area, address->lba_field);
    return scsi_good();
}

struct scsi_result xor_result_aborted(void)
{
    return scsi_check_condition(KEY_ABORTED_COMMAND, ASC_CLEARED_BY_DEVICE_SERVER);
}

struct scsi_result xor_result_unrepeatable(struct scsi_result result)
{
    bool final = result.status == STATUS_RESERVATION_CONFLICT || result.key == KEY_MEDIUM_ERROR ||
                 result.key == KEY_DATA_PROTECT;

    return final ? result : scsi_check_condition(KEY_MEDIUM_ERROR, ASC_WRITE_ERROR);
}

struct scsi_result xor_result_third_party(const struct copy_result *copied, uint64_t lba)
{
    struct scsi_result result = scsi_check_condition(KEY_ABORTED_COMMAND, ASC_THIRD_PARTY_ERROR);

    result.has_information = true;
    result.information = lba;
    if (copied->ending == COPY_DEVICE_FAILED && copied->fault == FAULT_STATUS) {
        /* Whichever disk it is, SBC puts its answer where a copy puts that of its source. */
        result.origin = ORIGIN_SOURCE;
        result.forwarded = copied->reply;
    }
    return result;
}

void xor_finish_damaged(struct xor_operation *base, struct scsi_result result, const char *kind,
                        const struct errmsg *damage)
{
    log_error("LUN %u: %s", base->operation.command->unit->config->number, damage->text);
    operation_record(&base->operation, kind, base->len_bytes);
    operation_finish(&base->operation, result, damage->text);
}
