#include "transports/remote/scsi/verdict.h"

#define EXACT 0xffff
#define ANY_QUALIFIER 0xff00
#define ANY_CODE 0x0000

/* The first row that fits decides. */
static const struct {
    uint8_t key;
    uint16_t code, mask;
    enum verdict verdict;
} rules[] = {
    { KEY_RECOVERED_ERROR, ASC_NONE, ANY_CODE, VERDICT_RECOVERED },
    { KEY_NOT_READY, ASC_BECOMING_READY, EXACT, VERDICT_BUSY },
    { KEY_NOT_READY, ASC_PORT_IN_TRANSITION, EXACT, VERDICT_BUSY },
    { KEY_NOT_READY, ASC_PORT_IN_STANDBY, EXACT, VERDICT_STANDBY },
    { KEY_NOT_READY, ASC_PORT_UNAVAILABLE, EXACT, VERDICT_STANDBY },
    { KEY_ILLEGAL_REQUEST, ASC_LUN_NOT_SUPPORTED, EXACT, VERDICT_NO_UNIT },
    { KEY_ILLEGAL_REQUEST, ASC_INVALID_OPCODE, EXACT, VERDICT_DECLINED },
    { KEY_ILLEGAL_REQUEST, ASC_INVALID_FIELD_IN_CDB, EXACT, VERDICT_DECLINED },
    { KEY_ILLEGAL_REQUEST, ASC_INVALID_FIELD_IN_LIST, EXACT, VERDICT_DECLINED },
    { KEY_UNIT_ATTENTION, ASC_POWER_ON_OR_RESET, ANY_QUALIFIER, VERDICT_RESET },
    { KEY_UNIT_ATTENTION, ASC_MEDIUM_CHANGED, ANY_QUALIFIER, VERDICT_UNIT_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_MODE_PARAMETERS_CHANGED, EXACT, VERDICT_UNIT_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_CAPACITY_CHANGED, EXACT, VERDICT_UNIT_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_LUNS_CHANGED, EXACT, VERDICT_LUNS_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_INQUIRY_DATA_CHANGED, ANY_QUALIFIER, VERDICT_UNIT_CHANGED },
    { KEY_UNIT_ATTENTION, ASC_NONE, ANY_CODE, VERDICT_ATTENTION },
    { KEY_ABORTED_COMMAND, ASC_NONE, ANY_CODE, VERDICT_ABORTED },
};

static enum verdict verdict_of_sense(const struct reply *reply)
{
    struct outcome outcome = reply_decode(reply);
    /* A deferred error is about an earlier command, and this one did not run. */
    if (outcome.deferred)
        return VERDICT_FAILED;
    for (size_t i = 0; i < COUNT_OF(rules); i++)
        if (rules[i].key == outcome.key && ((rules[i].code ^ outcome.code) & rules[i].mask) == 0)
            return rules[i].verdict;
    return VERDICT_FAILED;
}

enum verdict verdict_of(const struct reply *reply)
{
    switch (reply->status) {
    case STATUS_GOOD:
        return VERDICT_GOOD;
    case STATUS_CHECK_CONDITION:
        return verdict_of_sense(reply);
    case STATUS_BUSY:
    case STATUS_TASK_SET_FULL:
        return VERDICT_BUSY;
    case STATUS_TASK_ABORTED:
        return VERDICT_ABORTED;
    default:
        return VERDICT_FAILED;
    }
}
