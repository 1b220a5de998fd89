/* Runs tasks on the database's thread.
 *
 * The tasks that are waiting when the thread comes free form a batch: one transaction, with a
 * savepoint around each task, and one fsync if any of them is durable. A task that fails is rolled
 * back alone, unless SQLite has had to give up the transaction. Then, as when the commit fails,
 * every task in it fails. No task runs twice. */
#include "daemon/state/database.h"
#include "transports/support/log.h"
#include "transports/support/workers.h"

#include <errno.h>
#include <stdlib.h>

#define BATCH_MAX_TASKS 256

TAILQ_HEAD(task_list, state_task);

struct state {
    struct loop *loop;
    struct workers *thread;
    struct database database;
    struct task_list waiting;
    struct task_list batch; /* the thread's while @busy */
    struct work work;
    bool busy;
};

static void fail_tasks(struct state_task *first, const struct state_task *end,
                       const struct problem *problem)
{
    for (struct state_task *task = first; task != end; task = TAILQ_NEXT(task, link)) {
        if (!task->failed)
            task->problem = *problem;
        task->failed = true;
    }
}

static int execute(const struct database *database, const char *sql, struct problem *problem)
{
    int result = sqlite3_exec(database->db, sql, NULL, NULL, NULL);

    return result == SQLITE_OK ? 0 : database_problem(database, result, problem);
}

static int begin(const struct database *database, const struct state_task *first,
                 struct problem *problem)
{
    bool durable = false;
    int moved = 0;

    for (const struct state_task *task = first; task; task = TAILQ_NEXT(task, link))
        durable |= task->durable;
    if (!durable)
        return execute(database, "PRAGMA synchronous = NORMAL; BEGIN IMMEDIATE", problem);
    /* A commit to a file that has lost its name would succeed, and be gone after a restart. */
    sqlite3_file_control(database->db, "main", SQLITE_FCNTL_HAS_MOVED, &moved);
    if (moved)
        return problem_set(problem, -ENOENT, "the state database %s was removed or replaced",
                           database->path);
    return execute(database, "PRAGMA synchronous = FULL; BEGIN IMMEDIATE", problem);
}

/* Returns 0 unless the whole transaction is lost. */
static int run_task(const struct database *database, struct state_task *task,
                    struct problem *problem)
{
    int error = execute(database, "SAVEPOINT task", problem);

    if (error)
        return error;

    int result = task->run(task, database->db);

    if (result == SQLITE_OK && !sqlite3_get_autocommit(database->db))
        return execute(database, "RELEASE task", problem);
    task->failed = true;
    if (!*task->problem.text)
        database_problem(database, result == SQLITE_OK ? SQLITE_ABORT : result, &task->problem);
    if (!sqlite3_get_autocommit(database->db))
        return execute(database, "ROLLBACK TO task; RELEASE task", problem);
    *problem = task->problem;
    return -EIO;
}

/* Returns the first task that it did not get to. */
static struct state_task *run_transaction(const struct database *database, struct state_task *first)
{
    struct problem problem;
    int error = begin(database, first, &problem);
    struct state_task *task = error ? NULL : first;

    for (; !error && task; task = TAILQ_NEXT(task, link))
        error = run_task(database, task, &problem);
    if (!error)
        error = execute(database, "COMMIT", &problem);
    if (error) {
        sqlite3_exec(database->db, "ROLLBACK", NULL, NULL, NULL);
        fail_tasks(first, task, &problem);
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
                   &(struct problem){ "the state database has no thread to run on" });
    while ((task = TAILQ_FIRST(&state->batch))) {
        struct problem problem = task->problem; /* @done may free the task, or submit it again */

        TAILQ_REMOVE(&state->batch, task, link);
        task->done(task, task->failed ? &problem : NULL);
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
    task->problem.text[0] = '\0';
    TAILQ_INSERT_TAIL(&state->waiting, task, link);
    start_batch(state);
}

static void ignore_ending(struct state_task *task, const struct problem *problem)
{
    (void)task;
    (void)problem;
}

static void drain(struct state *state)
{
    while (state->busy)
        loop_step(state->loop);
}

int state_run(struct state *state, struct state_task *task, struct problem *problem)
{
    task->done = ignore_ending;
    state_submit(state, task);
    drain(state);
    return task->failed ? problem_set(problem, -EIO, "%s", task->problem.text) : 0;
}

int state_open(struct loop *loop, const char *path, struct state **out, struct problem *problem)
{
    struct state *state = calloc(1, sizeof(*state));
    struct workers *thread = workers_new(loop, "state", 1);
    int error = state && thread ? database_open(&state->database, path, problem) : -ENOMEM;

    if (!state || !thread)
        problem_set(problem, error, "out of memory");
    if (error) {
        if (thread)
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
    drain(state);
    workers_free(state->thread);
    database_close(&state->database);
    free(state);
}

uint16_t state_isid_qualifier(const struct state *state)
{
    return state->database.isid_qualifier;
}
