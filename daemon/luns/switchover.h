/* Cuts over, reverts or commits several moves, all or none, in one transaction. */
#pragma once

#include "daemon/luns/move.h"

#define SWITCHOVER_MAX_MOVES 64

enum switchover_action {
    SWITCHOVER_CUTOVER,
    SWITCHOVER_REVERT,
    SWITCHOVER_COMMIT
};

/* @moves are distinct, and at least one. After a return of 0, @done runs once, later; its @errmsg
 * is NULL if all were done. Returns -EALREADY if all have been cut over before, and otherwise a
 * negative errno with @errmsg. */
int switchover_start(enum switchover_action action, struct move *const *moves, size_t count,
                     state_saved_fn *done, void *context, struct errmsg *errmsg);
