/* Runs tasks on the database's thread.
 *
 * The tasks that are waiting when the thread comes free form a batch: one transaction, with a
 * savepoint around each task, and one fsync if any of them is durable. A task that fails is rolled
 * back alone, unless SQLite has had to give up the transaction. Then, as when the commit fails,
 * every task in it fails. No task runs twice. */
#include "daemon/state/database.h"
#include "transports/support/log.h"
#include "transports/support/workers.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BATCH_MAX_TASKS 256

TAILQ_HEAD(task_list, state_task);

struct state {
    struct loop *loop;
    struct workers *thread;
    struct database database;
    struct log_marker *log_marker;
    struct task_list waiting;
    struct task_list batch; /* the thread's while @busy */
    struct work work;
    bool busy;
};

static void fail_tasks(struct state_task *first, const struct state_task *end,
                       const struct errmsg *errmsg)
{
    for (struct state_task *task = first; task != end; task = TAILQ_NEXT(task, link)) {
        if (!task->failed)
            task->errmsg = *errmsg;
        task->failed = true;
    }
}

static int execute(const struct database *database, const char *sql, struct errmsg *errmsg)
{
    int result = sqlite3_exec(database->db, sql, NULL, NULL, NULL);

    return result == SQLITE_OK ? 0 : database_errmsg(database, result, errmsg);
}

static int begin(const struct database *database, const struct state_task *first,
                 struct errmsg *errmsg)
{
    bool durable = false;
    int moved = 0;

    for (const struct state_task *task = first; task; task = TAILQ_NEXT(task, link))
        durable |= task->durable;
    if (!durable)
        return execute(database, "PRAGMA synchronous = NORMAL; BEGIN IMMEDIATE", errmsg);
    /* A commit to a file that has lost its name would succeed, and be gone after a restart. */
    sqlite3_file_control(database->db, "main", SQLITE_FCNTL_HAS_MOVED, &moved);
    if (moved)
        return errmsg_set(errmsg, -ENOENT, "the state database %s was removed or replaced",
                          database->path);
    return execute(database, "PRAGMA synchronous = FULL; BEGIN IMMEDIATE", errmsg);
}

/* Returns 0 unless the whole transaction is lost. */
static int run_task(const struct database *database, struct state_task *task, struct errmsg *errmsg)
{
    int error = execute(database, "SAVEPOINT task", errmsg);

    if (error)
        return error;

    int result = task->run(task, database->db);

    if (result == SQLITE_OK && !sqlite3_get_autocommit(database->db))
        return execute(database, "RELEASE task", errmsg);
    task->failed = true;
    if (!*task->errmsg.text)
        database_errmsg(database, result == SQLITE_OK ? SQLITE_ABORT : result, &task->errmsg);
    if (!sqlite3_get_autocommit(database->db))
        return execute(database, "ROLLBACK TO task; RELEASE task", errmsg);
    *errmsg = task->errmsg;
    return -EIO;
}

/* Returns the first task that it did not get to. */
static struct state_task *run_transaction(const struct database *database, struct state_task *first)
{
    struct errmsg errmsg;
    int error = begin(database, first, &errmsg);
    struct state_task *task = error ? NULL : first;

    for (; !error && task; task = TAILQ_NEXT(task, link))
        error = run_task(database, task, &errmsg);
    if (!error)
        error = execute(database, "COMMIT", &errmsg);
    if (error) {
        sqlite3_exec(database->db, "ROLLBACK", NULL, NULL, NULL);
        fail_tasks(first, task, &errmsg);
    }
    return task;
}

static void run_batch(struct work *work)
{
    struct state *state = CONTAINER_OF(work, struct state, work);

    for (struct state_task *task = TAILQ_FIRST(&state->batch); task;)
        task = run_transaction(&state->database, task);
}

static void start_batch(struct state *state);

static void batch_done(struct work *work)
{
    struct state *state = CONTAINER_OF(work, struct state, work);
    struct state_task *task;

    if (work->skipped)
        fail_tasks(TAILQ_FIRST(&state->batch), NULL,
                   &(struct errmsg){ "the state database has no thread to run on" });
    while ((task = TAILQ_FIRST(&state->batch))) {
        struct errmsg errmsg = task->errmsg; /* @done may free the task, or submit it again */

        TAILQ_REMOVE(&state->batch, task, link);
        if (task->done)
            task->done(task, task->failed ? &errmsg : NULL);
    }
    state->busy = false;
    start_batch(state);
}

static void start_batch(struct state *state)
{
    if (state->busy || TAILQ_EMPTY(&state->waiting))
        return;
    for (unsigned count = 0; count < BATCH_MAX_TASKS && !TAILQ_EMPTY(&state->waiting); count++) {
        struct state_task *task = TAILQ_FIRST(&state->waiting);

        TAILQ_REMOVE(&state->waiting, task, link);
        TAILQ_INSERT_TAIL(&state->batch, task, link);
    }
    state->busy = true;
    state->work = (struct work){ .run = run_batch, .done = batch_done };
    work_submit(state->thread, &state->work);
}

void state_submit(struct state *state, struct state_task *task)
{
    task->failed = false;
    task->errmsg.text[0] = '\0';
    TAILQ_INSERT_TAIL(&state->waiting, task, link);
    start_batch(state);
}

struct script_task {
    struct state_task task;
    struct sql_script script;
    state_saved_fn *saved;
    void *context;
};

static int run_script(struct state_task *task, sqlite3 *db)
{
    return sql_script_run(&CONTAINER_OF(task, struct script_task, task)->script, db, &task->errmsg);
}

static void script_done(struct state_task *task, const struct errmsg *errmsg)
{
    struct script_task *work = CONTAINER_OF(task, struct script_task, task);

    work->saved(work->context, errmsg);
    builder_done(&work->script.steps);
    free(work);
}

int state_write(struct state *state, struct sql_script *script, state_saved_fn *saved,
                void *context)
{
    struct state_task task = { !script->skips_fsync, .run = run_script, .done = script_done };
    struct script_task *work = malloc(sizeof(*work));

    if (!work) {
        builder_done(&script->steps);
        return -ENOMEM;
    }
    *work = (struct script_task){ task, *script, saved, context };
    state_submit(state, &work->task);
    return 0;
}

static void warn_of_failure(void *what, const struct errmsg *errmsg)
{
    if (errmsg)
        log_warning("%s: %s", what ? (char *)what : "cannot write the state database",
                    errmsg->text);
    free(what);
}

void state_write_or_warn(struct state *state, struct sql_script *script, const char *what)
{
    char *copy = strdup(what);

    if (state_write(state, script, warn_of_failure, copy) < 0)
        warn_of_failure(copy, &(struct errmsg){ "out of memory" });
}

sqlite3 *state_borrow(struct state *state)
{
    while (state->busy)
        loop_step(state->loop);
    return state->database.db;
}

int state_check(const struct state *state, int result, struct errmsg *errmsg)
{
    assert(!state->busy);
    return result == SQLITE_OK ? 0 : database_errmsg(&state->database, result, errmsg);
}

int state_open(struct loop *loop, const char *path, struct state **out, struct errmsg *errmsg)
{
    struct state *state = calloc(1, sizeof(*state));
    struct workers *thread = workers_new(loop, "state", 1);
    int error = state && thread ? database_open(&state->database, path, errmsg)
                                : errmsg_set(errmsg, -ENOMEM, "out of memory");

    if (!error && !(state->log_marker = log_marker_open(loop, &state->database))) {
        database_close(&state->database);
        error = errmsg_set(errmsg, -ENOMEM, "out of memory");
    }
    if (error) {
        workers_free(thread);
        free(state);
        return error;
    }
    if (state->database.created)
        log_info("made a new state database at %s", path);
    state->loop = loop;
    state->thread = thread;
    TAILQ_INIT(&state->waiting);
    TAILQ_INIT(&state->batch);
    *out = state;
    return 0;
}

void state_close(struct state *state)
{
    if (!state)
        return;
    state_borrow(state);
    log_marker_close(state->log_marker);
    workers_free(state->thread);
    database_close(&state->database);
    free(state);
}

struct log_marker *state_log_marker(const struct state *state)
{
    return state->log_marker;
}

uint16_t state_isid_qualifier(const struct state *state)
{
    return state->database.isid_qualifier;
}
