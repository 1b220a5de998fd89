/* What an answer means for the command that got it. */
#pragma once

#include "transports/scsi/result.h"

enum disposition {
    DISPOSITION_GOOD,
    DISPOSITION_RECOVERED,
    DISPOSITION_FAILED,
    DISPOSITION_DECLINED, /* it does not know the command, or this form of it */
    DISPOSITION_ABORTED,  /* it may have run in part, and may well work if sent again */
    /* With the rest, the command did not run. */
    DISPOSITION_BUSY,
    DISPOSITION_STANDBY,
    DISPOSITION_NO_UNIT,
    DISPOSITION_ATTENTION, /* one that changes nothing we rely on */
    DISPOSITION_RESET, /* anything may have changed, and the cache or a tape's position is lost */
    DISPOSITION_UNIT_CHANGED, /* its medium, identity, limits or write protection */
    DISPOSITION_RESIZED,
    DISPOSITION_LUNS_CHANGED, /* any of that, for any unit of the target */
};

enum disposition disposition_of(const struct reply *reply);

static inline bool disposition_may_have_run(enum disposition disposition)
{
    return disposition < DISPOSITION_BUSY;
}

static inline bool disposition_is_attention(enum disposition disposition)
{
    return disposition >= DISPOSITION_ATTENTION;
}

/* An administrator at work can cause any number of these in a row. */
static inline bool disposition_is_change(enum disposition disposition)
{
    return disposition >= DISPOSITION_UNIT_CHANGED;
}
