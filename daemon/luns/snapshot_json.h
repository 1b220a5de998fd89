/* The snapshot table as it is kept in the database. */
#pragma once

#include "daemon/luns/snapshot.h"
#include "daemon/state/snapshot_rows.h"

/* Puts into @save what is not saved yet. */
void snapshot_table_collect(struct snapshot_table *table, struct snapshot_save *save);
/* Adds the trackers of @document, with no LUNs and no stores. Only a table that had @stopped has
 * frozen snapshots. It runs the loop. Returns 0 or -ENOMEM. */
int snapshot_table_restore(struct snapshot_table *table, const json_t *document);
