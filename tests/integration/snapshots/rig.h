/* What the tests of snapshots share. */
#pragma once

#include "tests/integration/jobs/helpers.h"
#include "tests/lib/host/disk_model.h"

#define UNIT (64 * KIB)

/* Writes new data through the daemon's LUN @disk->lun, and into the model. */
void write_fresh(struct initiator *host, const struct disk *disk, uint64_t at, size_t len);
/* A copy of the model, which lasts as long as the program. */
uint8_t *model_copy(const struct disk *disk);
void assert_file_holds(const char *path, const uint8_t *bytes, size_t size);
/* Copies @device to a new file, and compares that. */
void assert_device_holds(const struct xcopyd *xcopyd, const char *device, const uint8_t *bytes,
                         size_t size);
/* The first entry of `snapshot list` with that name, or NULL. */
json_t *snapshot_entry(const struct xcopyd *xcopyd, const char *name);
const char *default_snapshot_dir(const struct xcopyd *xcopyd);
/* How many files @folder has. @allocated_bytes may be NULL. */
size_t count_files(const char *folder, uint64_t *allocated_bytes);
