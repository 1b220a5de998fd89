/* Puts the ending of a copy into words, and into sense data. */
#pragma once

#include "copyengine/engine.h"

/* Makes @io, which failed, the cause of COPY_DEVICE_FAILED. */
void copy_result_set_failure(struct copy_result *result, enum reply_origin origin,
                             struct device *device, const struct io *io);
/* Fills in what the ending and the progress imply, for any ending but COPY_DONE. */
void copy_result_describe(struct copy_result *result);
