#include "transports/remote/scsi/disposition.h"

#define EXACT 0xffff
#define ANY_QUALIFIER 0xff00
#define ANY_CODE 0x0000

/* The first row that fits decides. */
static const struct {
    uint8_t key;
    uint16_t code, mask;
    enum disposition disposition;
} rules[] = {
    { KEY_RECOVERED_ERROR, ASC_NONE, ANY_CODE, DISPOSITION_RECOVERED },
    { KEY_NOT_READY, ASC_BECOMING_READY, EXACT, DISPOSITION_BUSY },
    { KEY_NOT_READY, ASC_PORT_IN_TRANSITION, EXACT, DISPOSITION_BUSY },
    { KEY_NOT_READY, ASC_PORT_IN_STANDBY, EXACT, DISPOSITION_STANDBY },
    { KEY_NOT_READY, ASC_PORT_UNAVAILABLE, EXACT, DISPOSITION_STANDBY },
    { KEY_ILLEGAL_REQUEST, ASC_LUN_NOT_SUPPORTED, EXACT, DISPOSITION_NO_UNIT },
    { KEY_ILLEGAL_REQUEST, ASC_INVALID_OPCODE, EXACT, DISPOSITION_DECLINED },
    { KEY_ILLEGAL_REQUEST, ASC_INVALID_FIELD_IN_CDB, EXACT, DISPOSITION_DECLINED },
    { KEY_ILLEGAL_REQUEST, ASC_INVALID_FIELD_IN_LIST, EXACT, DISPOSITION_DECLINED },
    { KEY_UNIT_ATTENTION, ASC_POWER_ON_OR_RESET, ANY_QUALIFIER, DISPOSITION_RESET },
    { KEY_UNIT_ATTENTION, ASC_MEDIUM_CHANGED, ANY_QUALIFIER, DISPOSITION_UNIT_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_MODE_PARAMETERS_CHANGED, EXACT, DISPOSITION_UNIT_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_CAPACITY_CHANGED, EXACT, DISPOSITION_RESIZED },
    { KEY_UNIT_ATTENTION, ASC_LUNS_CHANGED, EXACT, DISPOSITION_LUNS_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_INQUIRY_DATA_CHANGED, ANY_QUALIFIER, DISPOSITION_UNIT_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_NONE, ANY_CODE, DISPOSITION_ATTENTION },
    { KEY_ABORTED_COMMAND, ASC_NONE, ANY_CODE, DISPOSITION_ABORTED },
};

enum disposition disposition_of(const struct reply *reply)
{
    if (reply->status == STATUS_GOOD)
        return DISPOSITION_GOOD;
    if (reply->status == STATUS_BUSY || reply->status == STATUS_TASK_SET_FULL)
        return DISPOSITION_BUSY;
    if (reply->status != STATUS_CHECK_CONDITION)
        return reply->status == STATUS_TASK_ABORTED ? DISPOSITION_ABORTED : DISPOSITION_FAILED;
    struct scsi_result result = reply_decode(reply);
    /* A deferred error is about an earlier command, and this one did not run. */
    if (result.deferred)
        return DISPOSITION_FAILED;
    for (size_t i = 0; i < COUNT_OF(rules); i++)
        if (rules[i].key == result.key && ((rules[i].code ^ result.code) & rules[i].mask) == 0)
            return rules[i].disposition;
    return DISPOSITION_FAILED;
}
