/* All snapshots, change records and backups: one JSON document, and the extent sets that go with
 * it. They are saved together, so that a crash never leaves one without the other. */
#pragma once

#include "daemon/state/stored_sets.h"

#include <jansson.h>

/* The name of such a set is this, an ID of 16 digits, and any suffix. A write-intent log that is
 * named likewise is dropped with them. */
#define SNAPSHOT_SET_PREFIX "snapshot "

struct snapshot_save;

/* NULL when out of memory. */
struct snapshot_save *snapshot_save_new(void);
/* Takes over both. The sets whose IDs are not in the array @ids are dropped. */
void snapshot_save_document(struct snapshot_save *save, json_t *document, json_t *ids);
/* As state_save_set(). */
void snapshot_save_set(struct snapshot_save *save, const char *name, struct extent_set *set);
/* Commits @save durably, and frees it. @saved runs once: later, unless memory is short. */
void state_save_snapshots(struct state *state, struct snapshot_save *save, state_saved_fn *saved,
                          void *context);
/* Gives NULL if there is no readable document. For start-up only; see state_borrow(). Returns 0 or
 * a negative errno. */
int state_load_snapshots(struct state *state, json_t **out, struct errmsg *errmsg);
