/* Opening the database, and what a task can rely on. */
#include "tests/unit/state/opening.h"

#include <signal.h>
#include <stdatomic.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

/* SQLite's own file layer, with its syncs counted and, on demand, failed. */
static struct {
    sqlite3_vfs vfs, *real;
    sqlite3_io_methods methods, real_methods;
    atomic_uint syncs;
    atomic_bool failing;
} watched;

static int watched_sync(sqlite3_file *file, int flags)
{
    watched.syncs++;
    return watched.failing ? SQLITE_IOERR_FSYNC : watched.real_methods.xSync(file, flags);
}

static int watched_open(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags, int *out)
{
    int result = watched.real->xOpen(watched.real, name, file, flags, out);

    (void)vfs;
    if (result == SQLITE_OK && (flags & SQLITE_OPEN_WAL)) {
        watched.methods = watched.real_methods = *file->pMethods;
        watched.methods.xSync = watched_sync;
        file->pMethods = &watched.methods;
    }
    return result;
}

static int watch_syncs(void **unused)
{
    (void)unused;
    watched.real = sqlite3_vfs_find(NULL);
    watched.vfs = *watched.real;
    watched.vfs.zName = "watched";
    watched.vfs.xOpen = watched_open;
    return sqlite3_vfs_register(&watched.vfs, true);
}

struct sql_task {
    struct state_task task;
    const char *sql;
    unsigned runs, ended_as;
    char selected[64]; /* the last value */
    struct errmsg errmsg;
};

static unsigned endings;

static int note_value(void *context, int count, char **values, char **names)
{
    (void)count;
    (void)names;
    text_copy(((struct sql_task *)context)->selected, 64, values[0] ? values[0] : "");
    return 0;
}

static int run_task(struct state_task *base, sqlite3 *db)
{
    struct sql_task *task = CONTAINER_OF(base, struct sql_task, task);

    task->runs++;
    return sqlite3_exec(db, task->sql, note_value, task, NULL);
}

static void task_done(struct state_task *base, const struct errmsg *errmsg)
{
    struct sql_task *task = CONTAINER_OF(base, struct sql_task, task);

    task->ended_as = ++endings;
    if (errmsg)
        task->errmsg = *errmsg;
}

static struct sql_task *submit(struct rig *rig, const char *sql, bool durable)
{
    struct sql_task *task = scratch_alloc(sizeof(*task));

    task->task = (struct state_task){ .durable = durable, .run = run_task, .done = task_done };
    task->sql = sql;
    state_submit(rig->state, &task->task);
    assert_int_equal(task->ended_as, 0);
    return task;
}

static struct sql_task *await(struct rig *rig, struct sql_task *task)
{
    while (!task->ended_as)
        loop_step(rig->loop);
    return task;
}

static const char *query(struct rig *rig, const char *sql)
{
    const struct sql_task *task = await(rig, submit(rig, sql, false));

    assert_string_equal(task->errmsg.text, "");
    return task->selected;
}

static void open_with_table(struct rig *rig)
{
    reopen(rig);
    query(rig, "CREATE TABLE t (x UNIQUE)");
}

static void new_database_is_private_version_2_in_wal(void **context)
{
    struct rig *rig = *context;
    struct stat status;

    reopen(rig);
    assert_string_equal(query(rig, "PRAGMA user_version"), "2");
    assert_string_equal(query(rig, "PRAGMA journal_mode"), "wal");
    assert_int_equal(stat(rig->path, &status), 0);
    assert_int_equal(status.st_mode & 0777, 0600);
}

static void tasks_end_in_order_and_close_finishes_them(void **context)
{
    struct rig *rig = *context;
    struct sql_task *tasks[600];

    open_with_table(rig);
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        tasks[i] = submit(rig, scratch_text("INSERT INTO t VALUES (%zu)", i + 1), i % 200 == 7);
    reopen(rig);
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        assert_int_equal(tasks[i]->ended_as, tasks[0]->ended_as + i);
    assert_string_equal(query(rig, "SELECT count(*) FROM t WHERE x = rowid"), "600");
}

static void only_durable_tasks_cost_a_sync_and_they_share_it(void **context)
{
    struct rig *rig = *context;
    struct sql_task *last = NULL;

    open_with_table(rig);
    watched.syncs = 0;
    for (int i = 0; i < 50; i++)
        query(rig, "INSERT INTO t VALUES (NULL)");
    assert_int_equal(watched.syncs, 0);
    await(rig, submit(rig, "INSERT INTO t VALUES (NULL)", true));
    assert_int_equal(watched.syncs, 1);
    for (int i = 0; i < 50; i++)
        last = submit(rig, "INSERT INTO t VALUES (NULL)", true);
    await(rig, last);
    assert_int_equal(watched.syncs, 3);
}

static void failing_task_is_undone_alone(void **context)
{
    struct rig *rig = *context;

    open_with_table(rig);
    submit(rig, "INSERT INTO t VALUES (1)", false);
    submit(rig, "INSERT INTO t VALUES (2)", false);

    const struct sql_task *bad = submit(rig, "INSERT INTO t VALUES (3); SELECT nonsense", false);

    submit(rig, "INSERT INTO t VALUES (4)", false);
    assert_string_equal(query(rig, "SELECT group_concat(x) FROM t"), "1,2,4");
    assert_contains(bad->errmsg.text, "no such column");
}

static void lost_transaction_fails_each_task_that_was_in_it(void **context)
{
    struct rig *rig = *context;

    open_with_table(rig);
    submit(rig, "INSERT INTO t VALUES (1)", false);

    const struct sql_task *before = submit(rig, "INSERT INTO t VALUES (2)", false);
    const struct sql_task *bad = submit(rig, "INSERT OR ROLLBACK INTO t VALUES (1)", false);
    const struct sql_task *after = submit(rig, "INSERT INTO t VALUES (4)", false);

    assert_string_equal(query(rig, "SELECT group_concat(x) FROM t"), "1,4");
    assert_contains(before->errmsg.text, "UNIQUE");
    assert_contains(bad->errmsg.text, "UNIQUE");
    assert_string_equal(after->errmsg.text, "");
    assert_true(before->runs == 1 && bad->runs == 1 && after->runs == 1);
}

static void failed_sync_is_no_success(void **context)
{
    struct rig *rig = *context;

    open_with_table(rig);
    watched.failing = true;

    const struct sql_task *task = await(rig, submit(rig, "INSERT INTO t VALUES (1)", true));

    watched.failing = false;
    assert_contains(task->errmsg.text, "disk I/O error");
    assert_string_equal(query(rig, "SELECT count(*) FROM t"), "0");
}

static void removed_file_is_no_success(void **context)
{
    struct rig *rig = *context;

    open_with_table(rig);
    assert_int_equal(unlink(rig->path), 0);
    assert_contains(await(rig, submit(rig, "INSERT INTO t VALUES (1)", true))->errmsg.text,
                    "was removed or replaced");
    close_state(rig);
}

static void assert_refused_untouched(struct rig *rig, const char *cause)
{
    const char *copy = scratch_text("%s.copy", rig->path);

    child_run_ok(ARGV("cp", rig->path, copy));
    assert_true(state_open(rig->loop, rig->path, &rig->state, &rig->errmsg) < 0);
    assert_null(rig->state);
    assert_contains(rig->errmsg.text, cause);
    assert_contains(rig->errmsg.text, rig->path);
    child_run_ok(ARGV("cmp", rig->path, copy));
}

static void make_closed(struct rig *rig)
{
    reopen(rig);
    config_unref(identify(rig, "[lun 1]\ndevice = /a"));
    close_state(rig);
}

static void newer_database_is_refused_untouched(void **context)
{
    struct rig *rig = *context;
    sqlite3 *db;

    make_closed(rig);
    /* As after a crash: the new version is in the log only. */
    assert_int_equal(sqlite3_open(rig->path, &db), SQLITE_OK);
    sqlite3_db_config(db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
    assert_int_equal(sqlite3_exec(db, "PRAGMA user_version = 3", NULL, NULL, NULL), SQLITE_OK);
    sqlite3_close(db);
    assert_refused_untouched(rig, "of version 3, from a newer release");

    assert_int_equal(unlink(rig->path), 0);
    assert_true(state_open(rig->loop, rig->path, &rig->state, &rig->errmsg) < 0);
    assert_contains(rig->errmsg.text, "is missing, but its -wal file is there");
}

static void foreign_file_is_refused_untouched(void **context)
{
    struct rig *rig = *context;

    rig->path = scratch_path("foreign.db");
    run_sql(rig->path, "CREATE TABLE recipes (x); PRAGMA user_version = 1");
    assert_refused_untouched(rig, "another program's database");
    rig->path = scratch_file("notes.txt", scratch_text("%0200d", 0));
    assert_refused_untouched(rig, "not a database");
}

static void damage_to_any_page_is_refused_untouched(void **context)
{
    struct rig *rig = *context;
    uint8_t page[4096], noise[4096];

    make_closed(rig);
    pattern_fill(noise, sizeof(noise), 1, 0);
    for (uint64_t at = 0; at < image_size(rig->path); at += sizeof(page)) {
        image_read(rig->path, at, page, sizeof(page));
        image_write(rig->path, at, noise, sizeof(noise));
        assert_refused_untouched(rig, "is damaged");
        image_write(rig->path, at, page, sizeof(page));
    }
    reopen(rig);
    close_state(rig);
    for (off_t len = 8192; len >= 0; len -= 4096) {
        assert_int_equal(truncate(rig->path, len), 0);
        assert_refused_untouched(rig, "is damaged");
    }
}

static void second_user_is_refused_under_any_name(void **context)
{
    struct rig *rig = *context;
    struct state *second;

    reopen(rig);
    assert_int_equal(symlink(rig->path, scratch_path("link.db")), 0);
    assert_int_equal(state_open(rig->loop, scratch_path("link.db"), &second, &rig->errmsg), -EBUSY);
    assert_contains(rig->errmsg.text, "in use by another xcopyd");
}

static void limit_file_size(rlim_t bytes)
{
    struct rlimit limit;

    (void)signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &limit);
    limit.rlim_cur = bytes ? bytes : limit.rlim_max;
    assert_int_equal(setrlimit(RLIMIT_FSIZE, &limit), 0);
}

static void failed_creation_leaves_nothing_behind(void **context)
{
    struct rig *rig = *context;

    limit_file_size(8192);

    int error = state_open(rig->loop, rig->path, &rig->state, &rig->errmsg);

    limit_file_size(0);
    assert_true(error < 0);
    assert_contains(rig->errmsg.text, rig->path);
    assert_int_equal(rmdir(scratch_text("%.*s", (int)strlen(rig->path) - 9, rig->path)), 0);
    reopen(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(new_database_is_private_version_2_in_wal),
        RIG_TEST(tasks_end_in_order_and_close_finishes_them),
        RIG_TEST(only_durable_tasks_cost_a_sync_and_they_share_it),
        RIG_TEST(failing_task_is_undone_alone),
        RIG_TEST(lost_transaction_fails_each_task_that_was_in_it),
        RIG_TEST(failed_sync_is_no_success),
        RIG_TEST(removed_file_is_no_success),
        RIG_TEST(newer_database_is_refused_untouched),
        RIG_TEST(foreign_file_is_refused_untouched),
        RIG_TEST(damage_to_any_page_is_refused_untouched),
        RIG_TEST(second_user_is_refused_under_any_name),
        RIG_TEST(failed_creation_leaves_nothing_behind),
    };

    return cmocka_run_group_tests(tests, watch_syncs, NULL);
}
