/* The state database. All SQL is in this folder, and runs on one thread of its own. */
#pragma once

#include "daemon/config/config.h"
#include "transports/scsi/bytes.h"

struct remembered_name;
struct sqlite3;
struct state;

/* Opens and locks the database at @path, making it and its folder if need be. Refuses one that is
 * in use, damaged, foreign or from a newer release. For start-up only: it blocks. Returns 0 or a
 * negative errno, which is -EBUSY for a database in use. */
int state_open(struct loop *loop, const char *path, struct state **out, struct errmsg *errmsg);
/* For shutdown only: runs the loop until every task has completed, those that their callbacks
 * submit included. Accepts NULL. */
void state_close(struct state *state);
/* Random, not 0, and the same for as long as the database lives. */
uint16_t state_isid_qualifier(const struct state *state);

/* All or nothing. Borrowed until @done. They run and complete in the order submitted. Tasks that
 * wait together share one transaction, so @run must not begin or end one. */
struct state_task {
    bool durable; /* on stable storage before @done; otherwise it costs no fsync */
    /* On the database's thread. Any result but SQLITE_OK rolls the transaction back. */
    int (*run)(struct state_task *task, struct sqlite3 *db);
    /* On the loop, exactly once, later. @errmsg is NULL if the transaction was committed. */
    void (*done)(struct state_task *task, const struct errmsg *errmsg);

    TAILQ_ENTRY(state_task) link;
    struct errmsg errmsg; /* @run may say here why it fails */
    bool failed;
};

void state_submit(struct state *state, struct state_task *task);

typedef void state_saved_fn(void *context, const struct errmsg *errmsg);

/* Statements that are gathered on the loop, with copies of their values, to run later as one task.
 * Zero it before use. If memory runs out on the way, that task fails. */
struct sql_script {
    struct builder steps;
    bool skips_fsync; /* it need not be durable */
};

/* Takes over @script. After a return of 0, @saved runs once, later. The alternative is -ENOMEM. */
int state_write(struct state *state, struct sql_script *script, state_saved_fn *saved,
                void *context);

/* For start-up only, when blocking does no harm. Runs the loop until no task is left, and lends the
 * database until the next one is submitted. */
struct sqlite3 *state_borrow(struct state *state);
/* Returns 0 if the borrower's @result is SQLITE_OK, and otherwise a negative errno. */
int state_check(const struct state *state, int result, struct errmsg *errmsg);

/* Borrowed until task.done runs, which the caller sets, as it does @config. */
struct identification {
    struct state_task task;
    const struct config *config;
    struct config_kept kept; /* for config_keep() */
};

/* Finds, durably, the automatic name and port numbers that the daemon has always had. */
void state_identify(struct state *state, struct identification *work);
/* The same, and config_keep(). For start-up only: it runs the loop. Returns 0 or a negative errno.
 */
int state_identify_now(struct state *state, struct config *loaded, struct config **out,
                       struct errmsg *errmsg);

/* The resolver's name cache. These two have the form of its callbacks, with the state as context,
 * and only log a failure. */
void state_remember_name(void *state, const struct remembered_name *name);
void state_forget_name(void *state, const char *name);
/* Calls @visit, which must submit no task, for each name that has not expired. For start-up only;
 * see state_borrow(). Returns 0 or a negative errno. */
int state_recall_names(struct state *state,
                       void (*visit)(void *context, const struct remembered_name *name),
                       void *context, struct errmsg *errmsg);
