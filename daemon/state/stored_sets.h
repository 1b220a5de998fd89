/* Extent sets that are kept in the database under a name, a page to a row. */
#pragma once

#include "copyengine/extents/extent_set.h"
#include "daemon/state/state.h"

#define STORED_SET_NAME_SIZE 128

/* Commits @set durably as it is now. Only what has changed since its last save is written, so a set
 * has one save in flight at a time, and after a failure needs extent_set_mark_unsaved(). After a
 * return of 0, @saved runs once, later. The alternative is -ENOMEM. */
int state_save_set(struct state *state, const char *name, struct extent_set *set,
                   state_saved_fn *saved, void *context);
/* Adds to @set. Returns -ENOENT if it was never saved, or -EIO. For start-up only; see
 * state_borrow(). */
int state_load_set(struct state *state, const char *name, struct extent_set *set);
/* Only logs a failure. */
void state_drop_set(struct state *state, const char *name);

/* A write-intent log is a set whose name begins with this. It must not be believed after a crash
 * if a write has gone ahead that it could not record. As the database is failing then, that is
 * noted by removing an empty file beside it, and without that file no log is found at the next
 * start. */
#define INTENT_LOG_PREFIX "log "

/* Makes the file, in the background, unless a log is in doubt. */
void state_use_intent_logs(struct state *state);
/* Counted. The first removes the file, and the end of the last brings it back. */
void state_begin_log_doubt(struct state *state);
void state_end_log_doubt(struct state *state);
/* Whether the file is surely gone. */
bool state_log_doubt_is_noted(const struct state *state);
