#include "daemon/xor/failure.h"

#include "transports/support/log.h"

struct party xor_party(const struct xor_address *address, bool write)
{
    return (struct party){
        .descriptor = address->descriptor,
        .by_alias = address->descriptor.len == 0,
        .alias = address->alias,
        .write = write,
    };
}

static struct outcome aborted_at(uint16_t code, enum field_place place, size_t field)
{
    return outcome_pointing(outcome_check(KEY_COPY_ABORTED, code), place, field, NO_BIT);
}

struct outcome xor_check_party(const struct xor_address *address, enum field_place place,
                               const struct device *device, uint64_t len_bytes)
{
    const struct device_info *info = &device->info;
    const uint8_t *descriptor = address->descriptor.data;

    if (info->type != TYPE_BLOCK || (descriptor && (descriptor[1] & 0x1f) != TYPE_BLOCK))
        return aborted_at(ASC_WRONG_COPY_TARGET_TYPE, place, address->name_field);
    /* With another block length in mind, the host means other bytes by its address. */
    uint32_t stated_len = descriptor ? get_be24(descriptor + 29) : 0;
    if (stated_len != 0 && stated_len != info->block_len)
        return aborted_at(ASC_WRONG_COPY_TARGET_TYPE, place, address->name_field + 29U);
    if (!range_fits(address->lba, round_up(len_bytes, info->block_len) / info->block_len,
                    info->blocks))
        return outcome_pointing(outcome_illegal(ASC_LBA_OUT_OF_RANGE), place, address->lba_field,
                                NO_BIT);
    return outcome_good();
}

struct outcome xor_outcome_aborted(void)
{
    return outcome_check(KEY_ABORTED_COMMAND, ASC_CLEARED_BY_DEVICE_SERVER);
}

struct outcome xor_outcome_unrepeatable(struct outcome outcome)
{
    bool final = outcome.status == STATUS_RESERVATION_CONFLICT || outcome.key == KEY_MEDIUM_ERROR ||
                 outcome.key == KEY_DATA_PROTECT;

    return final ? outcome : outcome_check(KEY_MEDIUM_ERROR, ASC_WRITE_ERROR);
}

struct outcome xor_outcome_third_party(const struct copy_result *result, uint64_t lba)
{
    struct outcome outcome = outcome_check(KEY_ABORTED_COMMAND, ASC_THIRD_PARTY_ERROR);

    outcome.has_information = true;
    outcome.information = lba;
    if (result->ending == COPY_DEVICE_FAILED && result->fault == FAULT_STATUS) {
        /* Whichever disk it is, SBC puts its answer where a copy puts that of its source. */
        outcome.origin = ORIGIN_SOURCE;
        outcome.forwarded = result->reply;
    }
    return outcome;
}

void xor_record_damage(struct operation *operation, const char *kind, uint64_t bytes_total,
                       const struct problem *damage)
{
    log_error("LUN %u: %s", operation->command->unit->config->number, damage->text);
    operation_record(operation, kind, bytes_total);
    operation_done(operation, damage->text);
}
