/* Statuses and sense codes in words. */
#include "transports/scsi/result.h"

struct wording {
    uint16_t value;
    const char *words;
};

static const struct wording statuses[] = {
    { STATUS_GOOD, "good" },
    { STATUS_CONDITION_MET, "condition met" },
    { STATUS_BUSY, "busy" },
    { STATUS_RESERVATION_CONFLICT, "reservation conflict" },
    { STATUS_TASK_SET_FULL, "task set full" },
    { STATUS_ACA_ACTIVE, "ACA active" },
    { STATUS_TASK_ABORTED, "task aborted" },
};

static const struct wording keys[] = {
    { KEY_NO_SENSE, "no sense" },
    { KEY_RECOVERED_ERROR, "recovered error" },
    { KEY_NOT_READY, "not ready" },
    { KEY_MEDIUM_ERROR, "medium error" },
    { KEY_HARDWARE_ERROR, "hardware error" },
    { KEY_ILLEGAL_REQUEST, "illegal request" },
    { KEY_UNIT_ATTENTION, "unit attention" },
    { KEY_DATA_PROTECT, "data protect" },
    { KEY_BLANK_CHECK, "blank check" },
    { KEY_COPY_ABORTED, "copy aborted" },
    { KEY_ABORTED_COMMAND, "aborted command" },
    { KEY_VOLUME_OVERFLOW, "volume overflow" },
    { KEY_MISCOMPARE, "miscompare" },
    { KEY_COMPLETED, "completed" },
};

static const struct wording codes[] = {
    { ASC_FILEMARK, "filemark" },
    { ASC_END_OF_MEDIUM, "end of the medium" },
    { ASC_END_OF_DATA, "end of data" },
    { ASC_OPERATION_IN_PROGRESS, "operation in progress" },
    { ASC_BECOMING_READY, "becoming ready" },
    { ASC_MANUAL_INTERVENTION, "an operator must step in" },
    { ASC_PORT_IN_TRANSITION, "the port is changing state" },
    { ASC_PORT_IN_STANDBY, "the port is in standby" },
    { ASC_PORT_UNAVAILABLE, "the port is unavailable" },
    { ASC_COMMUNICATION_FAILURE, "communication failure" },
    { ASC_UNREACHABLE_COPY_TARGET, "a segment names no device" },
    { ASC_WRITE_ERROR, "write error" },
    { ASC_THIRD_PARTY_ERROR, "another device failed" },
    { ASC_THIRD_PARTY_FAILURE, "the device failed" },
    { ASC_COPY_TARGET_NOT_REACHABLE, "the device is not reachable" },
    { ASC_WRONG_COPY_TARGET_TYPE, "the device is of another type" },
    { ASC_COPY_TARGET_UNDERRUN, "the device moved too little data" },
    { ASC_COPY_TARGET_OVERRUN, "the device moved too much data" },
    { ASC_READ_ERROR, "unrecovered read error" },
    { ASC_PARAMETER_LIST_LENGTH, "wrong parameter list length" },
    { ASC_INVALID_OPCODE, "command not supported" },
    { ASC_LBA_OUT_OF_RANGE, "block address out of range" },
    { ASC_INVALID_FIELD_IN_CDB, "invalid field in the command" },
    { ASC_LUN_NOT_SUPPORTED, "no such logical unit" },
    { ASC_INVALID_FIELD_IN_LIST, "invalid field in the parameter list" },
    { ASC_TOO_MANY_CSCDS, "too many device descriptors" },
    { ASC_UNSUPPORTED_CSCD, "device descriptor type not supported" },
    { ASC_TOO_MANY_SEGMENTS, "too many segments" },
    { ASC_UNSUPPORTED_SEGMENT, "segment type not supported" },
    { ASC_INEXACT_SEGMENT, "a segment does not end on a whole block" },
    { ASC_INLINE_DATA_EXCEEDED, "a segment runs past the inline data" },
    { ASC_INVALID_COPY_OPERATION, "the operation does not suit the device" },
    { ASC_FAST_COPY_IMPOSSIBLE, "no fast copy is possible" },
    { ASC_WRITE_PROTECTED, "write protected" },
    { ASC_SPACE_ALLOCATION_FAILED, "out of space" },
    { ASC_MEDIUM_CHANGED, "the medium may have changed" },
    { ASC_POWER_ON_OR_RESET, "power on or reset" },
    { ASC_CAPACITY_CHANGED, "the capacity has changed" },
    { ASC_CLEARED_BY_DEVICE_SERVER, "stopped by the device server" },
    { ASC_NO_MEDIUM, "no medium" },
    { ASC_INTERNAL_FAILURE, "internal failure" },
    { ASC_INSUFFICIENT_RESOURCES, "insufficient resources" },
};

static const char *words_for(const struct wording *table, size_t count, uint16_t value)
{
    for (size_t i = 0; i < count; i++)
        if (table[i].value == value)
            return table[i].words;
    return NULL;
}

struct errmsg scsi_describe(const struct scsi_result *result)
{
    struct errmsg errmsg;
    if (result->status != STATUS_CHECK_CONDITION) {
        const char *status = words_for(statuses, COUNT_OF(statuses), result->status);
        if (status)
            errmsg_set(&errmsg, 0, "%s", status);
        else
            errmsg_set(&errmsg, 0, "status %02Xh", result->status);
        return errmsg;
    }
    const char *key = words_for(keys, COUNT_OF(keys), result->key);
    const char *code = words_for(codes, COUNT_OF(codes), result->code);
    if (!code && result->wrong_length)
        code = "a record of another length";
    errmsg_set(&errmsg, 0, "%s%s%s (%02X/%02X/%02X)", key ? key : "error", code ? ": " : "",
               code ? code : "", result->key, result->code >> 8U, result->code & 0xffU);
    return errmsg;
}
