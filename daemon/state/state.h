/* The state database. All SQL is in this folder, and runs on one thread of its own. */
#pragma once

#include "transports/support/loop.h"
#include "transports/support/text.h"

struct sqlite3;
struct state;

/* One transaction. Borrowed until @done. They run and complete in the order submitted. */
struct state_task {
    bool durable; /* on stable storage before @done; otherwise it costs no fsync */
    /* On the database's thread. Any result but SQLITE_OK rolls the transaction back. */
    int (*run)(struct state_task *task, struct sqlite3 *db);
    /* On the loop, exactly once, later. @problem is NULL if the transaction was committed. */
    void (*done)(struct state_task *task, const struct problem *problem);

    TAILQ_ENTRY(state_task) link;
    struct problem problem;
};

void state_submit(struct state *state, struct state_task *task);

typedef void state_saved_fn(void *context, const struct problem *problem);

/* Durably replaces what lun_config.saved_reservations will hold for the unit with this designator.
 * @json is copied, and may be NULL. After a return of 0, @saved runs once, later. */
int state_save_reservations(struct state *state, const uint8_t *naa, const char *json,
                            state_saved_fn *saved, void *context);
