#include "daemon/state/copies/copies.h"
#include "daemon/state/database.h"
#include "daemon/state/history.h"
#include "tests/lib/fixtures/fixtures.h"

#include <sqlite3.h>
#include <string.h>

static struct loop *loop;
static struct state *database;
static struct history *history;
static const char *path;

static void open_history(void)
{
    struct errmsg errmsg;
    assert_int_equal(state_open(loop, path, &database, &errmsg), 0);
    assert_int_equal(history_open(loop, database, &history, &errmsg), 0);
}

static void close_history(void)
{
    history_close(history);
    state_close(database);
}

static int set_up(void **state)
{
    (void)state;
    path = scratch_text("%s/state.db", scratch_subdir("history"));
    loop = loop_new();
    open_history();
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    close_history();
    loop_free(loop);
    return 0;
}

struct question {
    struct state_task task;
    const char *sql;
    const struct copy_row *row; /* to put first */
    char answer[2048];
    bool answered;
};

static int keep_answer(void *context, int count, char **values, char **names)
{
    struct question *question = context;
    (void)names;
    for (int i = 0; i < count; i++)
        text_append(question->answer, sizeof(question->answer), "%s|", values[i] ? values[i] : "");
    return 0;
}

static int run_question(struct state_task *task, sqlite3 *db)
{
    struct question *question = CONTAINER_OF(task, struct question, task);
    struct sql_script script = { 0 };
    if (question->row) {
        copies_put(&script, question->row);
        copies_prune(&script, true);
    }
    int result = sql_script_run(&script, db, NULL);
    builder_done(&script.steps);
    return result ? result : sqlite3_exec(db, question->sql, keep_answer, question, NULL);
}

static void note_answer(struct state_task *task, const struct errmsg *errmsg)
{
    assert_null(errmsg);
    CONTAINER_OF(task, struct question, task)->answered = true;
}

static const char *put_and_ask(const struct copy_row *row, const char *sql)
{
    struct question question = { .task = { .run = run_question, .done = note_answer },
                                 .sql = sql,
                                 .row = row };
    state_submit(database, &question.task);
    loop_run_until(loop, &question.answered);
    return scratch_text("%s", question.answer);
}

static const char *ask(const char *sql)
{
    history_publish(history);
    return put_and_ask(NULL, sql);
}

static struct record *begin(const char *requester)
{
    return history_begin(history, &(struct record_start){ "xcopy", requester, "a", "b", 4096 });
}

static void record_copies(unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        record_end(begin("host"), RECORD_DONE, &(struct copy_progress){ .bytes_done = 4096 }, NULL);
}

static void put_job(const char *state)
{
    struct copy_row row = { .id = history_take_id(history),
                            .kind = "copy",
                            .state = state,
                            .requester = "",
                            .source = "",
                            .destination = "",
                            .method = "",
                            .job = "{}" };
    put_and_ask(&row, "");
}

static void outside_text_stays_text(void **state)
{
    (void)state;
    struct copy_progress progress = { .bytes_done = 512, .bytes_by_method[METHOD_OFFLOADED] = 512 };
    record_end(begin("'); DROP TABLE copies; --"), RECORD_FAILED, &progress, "100%s \"no\"");
    assert_string_equal(ask("SELECT id, state, requester, bytes_done, bytes_total, method, error "
                            "FROM copies"),
                        "1|failed|'); DROP TABLE copies; --|512|4096|offloaded|100%s \"no\"|");
}

static void a_running_copy_is_written_unasked(void **state)
{
    (void)state;
    struct record *record = begin("host");
    WAIT_UNTIL(strcmp(put_and_ask(NULL, "SELECT state FROM copies"), "running|") == 0);
    record_end(record, RECORD_CANCELLED, NULL, "aborted");
    WAIT_UNTIL(strcmp(put_and_ask(NULL, "SELECT state FROM copies"), "cancelled|") == 0);
}

static void a_restart_fails_running_commands_but_not_jobs(void **state)
{
    (void)state;
    record_copies(2);
    put_job("running");
    ask("UPDATE copies SET state = 'running' WHERE id = 2");
    record_copies(1);
    close_history();
    open_history();
    record_copies(1);
    assert_string_equal(ask("SELECT id, state FROM copies"),
                        "1|done|2|failed|3|running|4|done|5|done|");
}

static void hosts_push_out_neither_jobs_nor_running_copies(void **state)
{
    (void)state;
    put_job("done");
    struct record *running = begin("patient");
    for (int i = 0; i < 3; i++) {
        record_copies(COPIES_KEPT / 2);
        ask("");
    }
    assert_string_equal(ask("SELECT count(*) FROM copies"), "10002|");
    assert_string_equal(ask("SELECT id FROM copies ORDER BY id LIMIT 3"), "1|2|5003|");
    assert_int_equal(history_totals(history).records_lost, 0);
    record_end(running, RECORD_DONE, NULL, NULL);
}

static void only_finished_jobs_age_out(void **state)
{
    (void)state;
    put_job("paused");
    put_job("done");
    ask("WITH RECURSIVE n(id) AS (SELECT 5000 UNION SELECT id + 1 FROM n WHERE id < 5999)"
        " INSERT INTO copies SELECT id, '', 'done', '', '', '', 0, 0, 0, 0, '', NULL, '{}' FROM n");
    put_job("running");
    assert_string_equal(ask("SELECT id FROM copies ORDER BY id LIMIT 3"), "1|3|5000|");
}

static void a_flood_is_dropped_and_counted(void **state)
{
    (void)state;
    record_copies(20000);
    struct history_totals totals = history_totals(history);
    assert_int_equal(totals.ended[RECORD_DONE], 20000);
    assert_int_equal(totals.records_lost, 20000 - 8192);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(outside_text_stays_text),
        TEST(a_running_copy_is_written_unasked),
        TEST(a_restart_fails_running_commands_but_not_jobs),
        TEST(hosts_push_out_neither_jobs_nor_running_copies),
        TEST(only_finished_jobs_age_out),
        TEST(a_flood_is_dropped_and_counted),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
