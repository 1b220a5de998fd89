/* The write-intent log of a LUN: the regions in which, after a crash or a power loss, its owner's
 * knowledge may be out of date. A move keeps one, and so do change records.
 *
 * The log watches the lasting device, and delays each write until its regions are committed. Writes
 * that wait together share a commit. A region that has been idle for some seconds is cleared, once
 * the owner has settled: made durable whatever follows from the writes that have ended.
 *
 * A database that fails or stalls delays writes by 1.5 s at most. They then go ahead, and a crash
 * before it has recovered leaves a log that holds everything. The owner need not care.
 *
 * A disk that only looks like the LUN's, and is written, is read until the two differ. From then on
 * no watch of the LUN hears of it. */
#pragma once

#include "daemon/state/stored_sets.h"
#include "transports/device/device.h"

struct intent_log;

/* Asks the owner to settle, and then to call intent_log_settled(), from inside this call or later.
 * One that cannot settle calls it with everything kept. */
typedef void intent_settle_fn(void *context);

/* @name is short, and one that no other log has had. A new log holds everything, until it is first
 * cleared. NULL when out of memory. */
struct intent_log *intent_log_new(struct state *state, const char *name, struct device *lasting,
                                  intent_settle_fn *settle, void *context);
/* Makes a new log the one that was saved under its name. Returns false, and it goes on holding
 * everything, if that is lost. For start-up only: it runs the loop. */
bool intent_log_load(struct intent_log *log);
/* No callback runs after this. With @drop it is also taken out of the database. Accepts NULL. */
void intent_log_free(struct intent_log *log, bool drop);

/* What it holds. That may reach beyond the end of the disk. */
const struct extent_set *intent_log_extents(const struct intent_log *log);
/* Adds a range that the log has not heard of by itself. It is committed soon. Returns whether a
 * write to it may start, as a watch does. */
bool intent_log_add(struct intent_log *log, uint64_t at_bytes, uint64_t len_bytes);
/* Adds all of the disk, ahead of any commit that is submitted after this call. */
void intent_log_add_everything(struct intent_log *log);
/* Clears all that no write has touched since @settle was called, except @keep, which may be NULL.
 * The commit is submitted before this returns, unless another is in flight. */
void intent_log_settled(struct intent_log *log, const struct extent_set *keep);
/* Calls @settle now, unless that is awaited already, and for all regions, idle or not. */
void intent_log_clear(struct intent_log *log);
