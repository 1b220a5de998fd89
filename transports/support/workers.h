/* Threads for calls that block. Each kind of call, and each file or SG device, has a set of its
 * own, so that a stuck call starves nothing else. Threads start on demand. */
#pragma once

#include "transports/support/loop.h"

struct workers;

struct work {
    void (*run)(struct work *);  /* on a worker; may touch nothing that the loop uses meanwhile */
    void (*done)(struct work *); /* on the loop, exactly once, never from inside a call below */
    bool skipped;                /* for @done: @run was never called (cancelled, or no thread) */

    TAILQ_ENTRY(work) link;
    bool waiting;
};

/* With one thread, work runs and completes in the order submitted. NULL when out of memory. */
struct workers *workers_new(struct loop *loop, const char *name, unsigned max_threads);
/* Never blocks, and may be called from a @done. Work already submitted still completes. */
void workers_free(struct workers *workers);

void work_submit(struct workers *workers, struct work *work);
/* Skips @work if no thread has taken it yet. */
void work_cancel(struct workers *workers, struct work *work);
