/* A loop and a state database, for the tests in this folder. */
#pragma once

#include "daemon/config/config.h"
#include "daemon/state/lun_records.h"
#include "tests/lib/fixtures/fixtures.h"

#include <errno.h>
#include <sqlite3.h>
#include <string.h>

struct rig {
    struct loop *loop;
    struct state *state;
    const char *path;
    struct record_search search;
    struct lun_record records[8]; /* of the last identify() */
    bool answered;
    struct errmsg errmsg; /* of the last answer; empty if it was good */
};

int set_up_rig(void **context);
void close_state(struct rig *rig);
int tear_down_rig(void **context);

#define RIG_TEST(name) cmocka_unit_test_setup_teardown(name, set_up_rig, tear_down_rig)

/* Opens the database, after closing it if it is open. */
void reopen(struct rig *rig);
/* The callback for any call on the state, with the rig as its context. */
void note_answer(void *context, const struct errmsg *errmsg);

/* Takes what the call that was given note_answer() returned. */
const char *await_answer(struct rig *rig, int submitted);

struct config *identify(struct rig *rig, const char *text);
const char *save(struct rig *rig, const uint8_t *naa, const char *json);

/* As another program would, while the state is closed. */
void run_sql(const char *path, const char *sql);
