/* A job's sets in the database. */
#include "daemon/jobs/job_store.h"
#include "tests/lib/fixtures/fixtures.h"

#include <errno.h>
#include <sqlite3.h>
#include <string.h>

#define EXTENTS UINT64_C(100000)
#define STRIDE (512 * MIB)

static struct bench {
    struct loop *loop;
    struct state *state;
    struct job_spec *spec, *loaded;
    struct state_task task;
    sqlite3 *db;
    const char *sql;
    int load_error, rows_changed, pages;
    bool answered, failed;
} bench;

static void saved(void *context, const struct errmsg *errmsg)
{
    (void)context;
    bench.answered = true;
    bench.failed = errmsg != NULL;
}

static bool await(void)
{
    bench.answered = false;
    assert_true(loop_run_until(bench.loop, &bench.answered));
    return !bench.failed;
}

static bool save(enum job_state state)
{
    assert_int_equal(job_store_save(bench.state, 1, bench.spec, state, NULL, saved, NULL), 0);
    return await();
}

static bool load_row(void *context, const struct copy_row *row)
{
    (void)context;
    bench.load_error = job_store_load(bench.db, row, &bench.loaded);
    return true;
}

static int count_page(void *context, int columns, char **values, char **names)
{
    (void)context, (void)columns, (void)values, (void)names;
    bench.pages++;
    return 0;
}

static int run_sql(struct state_task *task, sqlite3 *db)
{
    (void)task;
    int result = sqlite3_exec(db, bench.sql, NULL, NULL, NULL);
    bench.db = db;
    bench.pages = 0;
    bench.rows_changed = sqlite3_total_changes(db);
    sqlite3_exec(db, "SELECT 1 FROM job_extents", count_page, NULL, NULL);
    return result == SQLITE_OK ? copies_list_unfinished(db, load_row, NULL) : result;
}

static void sql_done(struct state_task *task, const struct errmsg *errmsg)
{
    saved(task, errmsg);
}

static void load_after(const char *sql)
{
    job_spec_free(bench.loaded);
    bench.loaded = NULL;
    bench.sql = sql;
    bench.task = (struct state_task){ .run = run_sql, .done = sql_done };
    state_submit(bench.state, &bench.task);
    assert_true(await());
}

static void assert_stored(void)
{
    load_after("");
    assert_int_equal(bench.load_error, 0);
    const struct extent_set *loaded = bench.loaded->sets[JOB_SET_PENDING];
    assert_int_equal(extent_set_count(loaded), extent_set_count(bench.spec->sets[JOB_SET_PENDING]));
    EXTENT_SET_FOREACH (extent, bench.spec->sets[JOB_SET_PENDING])
        assert_true(extent_set_covers(loaded, extent.at_bytes, extent.len_bytes));
}

static int set_up(void **state)
{
    (void)state;
    bench = (struct bench){ .loop = loop_new(), .spec = job_spec_new(&copy_kind, 1) };
    const char *path = scratch_text("%s/state.db", scratch_subdir("state"));
    assert_int_equal(state_open(bench.loop, path, &bench.state, NULL), 0);
    bench.spec->disks[0].name = strdup("lun:1");
    bench.spec->disks[1].name = strdup("lun:2");
    bench.spec->identified = true;
    bench.spec->len_bytes = EXTENTS * STRIDE;
    for (uint64_t i = 0; i < EXTENTS; i++)
        extent_set_add(bench.spec->sets[JOB_SET_PENDING], i * STRIDE, 4096);
    assert_true(save(JOB_RUNNING));
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    state_close(bench.state);
    job_spec_free(bench.spec);
    job_spec_free(bench.loaded);
    loop_free(bench.loop);
    return 0;
}

static void a_checkpoint_writes_only_what_has_changed(void **state)
{
    (void)state;
    assert_stored();
    int before = bench.rows_changed;
    assert_true(bench.pages > 300);
    extent_set_remove(bench.spec->sets[JOB_SET_PENDING], 5000 * STRIDE, 10 * STRIDE);
    assert_true(save(JOB_PAUSED));
    assert_stored();
    assert_in_range(bench.rows_changed - before, 3, 6);
}

static void the_save_after_a_failed_one_makes_up_for_it(void **state)
{
    (void)state;
    load_after("CREATE TRIGGER no_room BEFORE INSERT ON copies BEGIN SELECT raise(ABORT, ''); END");
    extent_set_remove(bench.spec->sets[JOB_SET_PENDING], 0, 1000 * STRIDE);
    assert_false(save(JOB_RUNNING));
    load_after("DROP TRIGGER no_room");
    assert_int_equal(extent_set_count(bench.loaded->sets[JOB_SET_PENDING]), EXTENTS);
    assert_true(save(JOB_RUNNING));
    assert_stored();
}

static void a_lost_page_is_not_taken_for_work_done(void **state)
{
    (void)state;
    load_after("DELETE FROM job_extents WHERE rowid = 100");
    assert_int_equal(bench.load_error, -EINVAL);
}

static void the_pages_go_when_the_job_cannot_go_on(void **state)
{
    (void)state;
    assert_true(save(JOB_FAILED));
    load_after("");
    assert_true(bench.pages > 0);
    load_after("DELETE FROM copies");
    assert_int_equal(bench.pages, 0);
    extent_set_mark_unsaved(bench.spec->sets[JOB_SET_PENDING]);
    assert_true(save(JOB_RUNNING) && save(JOB_CANCELLED));
    load_after("");
    assert_int_equal(bench.pages, 0);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_checkpoint_writes_only_what_has_changed),
        TEST(the_save_after_a_failed_one_makes_up_for_it),
        TEST(a_lost_page_is_not_taken_for_work_done),
        TEST(the_pages_go_when_the_job_cannot_go_on),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
