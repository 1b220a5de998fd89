#include "tests/unit/state/opening.h"

#include <string.h>

int set_up_rig(void **context)
{
    struct rig *rig = *context = scratch_alloc(sizeof(*rig));

    log_set_level(LEVEL_WARNING);
    rig->loop = loop_new();
    rig->path = scratch_text("%s/new/state.db", scratch_subdir("state"));
    return rig->loop ? 0 : -1;
}

void close_state(struct rig *rig)
{
    state_close(rig->state);
    rig->state = NULL;
}

int tear_down_rig(void **context)
{
    struct rig *rig = *context;

    close_state(rig);
    for (size_t i = 0; i < COUNT_OF(rig->records); i++)
        lun_record_done(&rig->records[i]);
    loop_free(rig->loop);
    return 0;
}

void reopen(struct rig *rig)
{
    close_state(rig);
    if (state_open(rig->loop, rig->path, &rig->state, &rig->errmsg) < 0)
        fixture_fail("%s", rig->errmsg.text);
}

void note_answer(void *context, const struct errmsg *errmsg)
{
    struct rig *rig = context;

    rig->answered = true;
    rig->errmsg = errmsg ? *errmsg : (struct errmsg){ "" };
}

const char *await_answer(struct rig *rig, int submitted)
{
    assert_int_equal(submitted, 0);
    assert_false(rig->answered);
    assert_true(loop_run_until(rig->loop, &rig->answered));
    rig->answered = false;
    return rig->errmsg.text;
}

static void note_task(struct state_task *task, const struct errmsg *errmsg)
{
    note_answer(CONTAINER_OF(task, struct rig, search.task), errmsg);
}

static bool is_no_disk(struct record_search *search, size_t index, const char *disk)
{
    (void)search;
    (void)index;
    (void)disk;
    return false;
}

struct config *identify(struct rig *rig, const char *text)
{
    struct config *loaded, *config;

    if (config_parse((struct view){ (const uint8_t *)text, strlen(text) }, "/test.conf",
                     CONFIG_SKIP_SECRETS, &loaded, &rig->errmsg) < 0)
        fixture_fail("%s", rig->errmsg.text);

    struct config_kept before = config_kept(loaded);

    assert_int_equal(state_identify_now(rig->state, loaded, &config, &rig->errmsg), 0);
    assert_string_equal(loaded->name, before.name);
    assert_int_equal(config_kept(loaded).initiator_port, before.initiator_port);
    config_unref(loaded);
    rig->search = (struct record_search){
        .task.done = note_task, .config = config, .records = rig->records, .is_disk = is_no_disk
    };
    state_find_records(rig->state, &rig->search);
    assert_string_equal(await_answer(rig, 0), "");
    return config;
}

const char *save(struct rig *rig, const uint8_t *naa, const char *json)
{
    return await_answer(rig, state_save_reservations(rig->state, naa, json, note_answer, rig));
}

void run_sql(const char *path, const char *sql)
{
    sqlite3 *db;

    assert_int_equal(sqlite3_open(path, &db), SQLITE_OK);
    if (sqlite3_exec(db, sql, NULL, NULL, NULL) != SQLITE_OK)
        fixture_fail("%s", sqlite3_errmsg(db));
    sqlite3_close(db);
}
