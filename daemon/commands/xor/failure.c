#include "daemon/commands/xor/failure.h"

#include "transports/support/log.h"

struct operand xor_operand(const struct xor_address *address, bool write)
{
    return (struct operand){
        .descriptor = address->descriptor,
        .by_alias = address->descriptor.len == 0,
        .alias = address->alias,
        .write = write,
    };
}

static struct scsi_result aborted_at(uint16_t code, enum field_area location, size_t field)
{
    return scsi_with_field_pointer(scsi_check_condition(KEY_COPY_ABORTED, code), location, field,
                                   NO_BIT);
}

struct scsi_result xor_check_operand(const struct xor_address *address, enum field_area location,
                                     const struct device *device, uint64_t len_bytes)
{
    const struct device_info *info = &device->info;
    const uint8_t *descriptor = address->descriptor.data;

    if (info->type != TYPE_BLOCK || (descriptor && (descriptor[1] & 0x1f) != TYPE_BLOCK))
        return aborted_at(ASC_WRONG_COPY_TARGET_TYPE, location, address->name_field);
    /* With another block length in mind, the host means other bytes by its address. */
    uint32_t stated_len = descriptor ? get_be24(descriptor + 29) : 0;
    if (stated_len != 0 && stated_len != info->block_len)
        return aborted_at(ASC_WRONG_COPY_TARGET_TYPE, location, address->name_field + 29U);
    if (!range_fits(address->lba, round_up(len_bytes, info->block_len) / info->block_len,
                    info->blocks))
        return scsi_with_field_pointer(scsi_illegal_request(ASC_LBA_OUT_OF_RANGE), location,
                                       address->lba_field, NO_BIT);
    return scsi_good();
}

struct scsi_result xor_result_aborted(void)
{
    return scsi_check_condition(KEY_ABORTED_COMMAND, ASC_CLEARED_BY_DEVICE_SERVER);
}

struct scsi_result xor_result_unrepeatable(struct scsi_result scsi_result)
{
    bool final = scsi_result.status == STATUS_RESERVATION_CONFLICT ||
                 scsi_result.key == KEY_MEDIUM_ERROR || scsi_result.key == KEY_DATA_PROTECT;

    return final ? scsi_result : scsi_check_condition(KEY_MEDIUM_ERROR, ASC_WRITE_ERROR);
}

struct scsi_result xor_result_third_party(const struct copy_result *result, uint64_t lba)
{
    struct scsi_result scsi_result =
        scsi_check_condition(KEY_ABORTED_COMMAND, ASC_THIRD_PARTY_ERROR);

    scsi_result.has_information = true;
    scsi_result.information = lba;
    if (result->ending == COPY_DEVICE_FAILED && result->fault == FAULT_STATUS) {
        /* Whichever disk it is, SBC puts its answer where a copy puts that of its source. */
        scsi_result.origin = ORIGIN_SOURCE;
        scsi_result.forwarded = result->reply;
    }
    return scsi_result;
}

void xor_record_damage(struct operation *operation, const char *kind, uint64_t bytes_total,
                       const struct errmsg *damage)
{
    log_error("LUN %u: %s", operation->command->unit->config->number, damage->text);
    operation_record(operation, kind, bytes_total);
    operation_done(operation, damage->text);
}
