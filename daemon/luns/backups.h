/* What is known of each destination of `backup`. An entry is a JSON object in the snapshot table:
 *
 *   lun, destination   As they were named. A disk has one entry, however it is named.
 *   identity           Of the destination.
 *   base               The ID of the snapshot that the destination held after the last good backup.
 *                      Since then it has been written only where the LUN has changed. May be "" or
 * missing. incomplete         A backup has begun to write it, and none has ended since. spoilt Why
 * it has lost its base since the last backup began. May be missing. finished           When the
 * last good backup ended, in Unix seconds; 0 if none has. last_written       Offsets of some of
 * what that one wrote.
 *
 * Whoever changes an entry has the table saved. */
#pragma once

#include "daemon/luns/snapshot.h"

/* Beyond this, the one that was used longest ago is forgotten. */
#define BACKUPS_MAX_FOR_LUN 8

/* Both lend an entry, or return NULL. */
json_t *backup_on_disk(const struct snapshot_table *table, const struct device *destination);
json_t *backup_named(const struct snapshot_table *table, const char *destination);

/* Notes that @destination is about to be written. With @keeps_base, only where the LUN has changed
 * since that. Returns false when out of memory. */
bool backup_begin(struct snapshot_table *table, unsigned lun, const char *name,
                  const struct device *destination, bool keeps_base);
/* Notes that @destination now holds @snapshot. Takes over @last_written. */
bool backup_end(const struct snapshot *snapshot, const struct device *destination,
                json_t *last_written);
/* Has the next backup to @destination, if it is one, copy everything. Has the table saved. */
void backup_spoil(struct snapshot_table *table, const struct device *destination, const char *why);
bool backup_has_base(const struct snapshot_table *table, const struct snapshot *snapshot);
