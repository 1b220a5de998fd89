/* How a fault of a unit's own disk looks to a host. */
#include "daemon/server/command.h"

static struct scsi_result from_reply(const struct reply *reply)
{
    struct scsi_result answer = reply_decode(reply);
    struct scsi_result result = scsi_check_condition(answer.key, answer.code);

    if (answer.status == STATUS_RESERVATION_CONFLICT)
        return scsi_status_only(STATUS_RESERVATION_CONFLICT);
    /* BUSY would tell the host that nothing was done, and earlier parts may have been. */
    if (answer.status != STATUS_CHECK_CONDITION)
        return scsi_check_condition(KEY_ABORTED_COMMAND, ASC_NONE);
    switch (answer.key) {
    case KEY_MEDIUM_ERROR:
    case KEY_HARDWARE_ERROR:
        result.has_information = answer.has_information;
        result.information = answer.information;
        return result;
    case KEY_NOT_READY:
    case KEY_DATA_PROTECT:
    case KEY_ABORTED_COMMAND:
        return result;
    case KEY_UNIT_ATTENTION:
        /* It is about our nexus to the array, not about the host's to us. */
        return scsi_check_condition(KEY_ABORTED_COMMAND, ASC_NONE);
    default:
        /* The host's command was valid, so it must not be blamed for what the array refused. */
        return scsi_check_condition(KEY_HARDWARE_ERROR, ASC_INTERNAL_FAILURE);
    }
}

struct scsi_result scsi_result_from_io(enum io_fault fault, const struct reply *reply)
{
    switch (fault) {
    case FAULT_NONE:
        return scsi_good();
    case FAULT_STATUS:
        return from_reply(reply);
    case FAULT_UNREACHABLE:
    case FAULT_STALE:
        return scsi_check_condition(KEY_NOT_READY, ASC_BECOMING_READY);
    case FAULT_UNANSWERED:
        return scsi_check_condition(KEY_NOT_READY, ASC_COMMUNICATION_FAILURE);
    case FAULT_NO_MEMORY:
        return scsi_check_condition(KEY_ABORTED_COMMAND, ASC_INSUFFICIENT_RESOURCES);
    case FAULT_CANCELLED:
        return scsi_check_condition(KEY_ABORTED_COMMAND, ASC_CLEARED_BY_DEVICE_SERVER);
    default:
        return scsi_check_condition(KEY_HARDWARE_ERROR, ASC_INTERNAL_FAILURE);
    }
}
