/* Puts a LUN's old data into the stores of its frozen snapshots, before it is overwritten. Whatever
 * goes wrong or takes too long loses the snapshots, and lets the write go ahead. */
#pragma once

#include "daemon/luns/snapshot.h"

/* Returns whether @range, in whole units, may be written. If not, write_watch_retry() follows.
 * Without @is_to_lun, the write is to a disk that only may be the LUN's. */
bool copy_before_write(struct tracker *tracker, struct extent range, bool is_to_lun);
/* Loses the snapshots that do not keep all of @range. */
void lose_snapshots_lacking(struct tracker *tracker, struct extent range, const char *why);
/* Ends all that is under way. Nothing refers to @tracker afterwards. */
void copy_before_write_stop(struct tracker *tracker);
