/* What an answer means for the command that got it. */
#pragma once

#include "transports/scsi/outcome.h"

enum verdict {
    VERDICT_GOOD,
    VERDICT_RECOVERED,
    VERDICT_FAILED,
    VERDICT_DECLINED, /* it does not know the command, or this form of it */
    VERDICT_ABORTED,  /* it may have run in part, and may well work if sent again */
    /* With the rest, the command did not run. */
    VERDICT_BUSY,
    VERDICT_STANDBY,
    VERDICT_NO_UNIT,
    VERDICT_ATTENTION, /* one that changes nothing we rely on */
    VERDICT_RESET,     /* anything may have changed, and the cache or a tape's position is lost */
    VERDICT_UNIT_CHANGED, /* its medium, capacity, identity or write protection */
    VERDICT_LUNS_CHANGED, /* the same, for any unit of the target */
};

enum verdict verdict_of(const struct reply *reply);

static inline bool verdict_may_have_run(enum verdict verdict)
{
    return verdict < VERDICT_BUSY;
}

static inline bool verdict_is_attention(enum verdict verdict)
{
    return verdict >= VERDICT_ATTENTION;
}
