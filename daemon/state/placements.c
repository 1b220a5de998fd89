/* Where moves have put LUNs. */
#include "daemon/state/lun_records.h"

#include "daemon/state/database.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define TEXTS 5

struct placement {
    uint8_t naa[NAA6_LEN];
    char *texts[TEXTS];
};

struct placing {
    struct state_task task;
    state_saved_fn *saved;
    void *context;
    size_t count;
    struct placement each[];
};

static int write_placements(struct state_task *task, sqlite3 *db)
{
    const struct placing *placing = CONTAINER_OF(task, struct placing, task);
    int result = SQLITE_OK;

    for (size_t i = 0; result == SQLITE_OK && i < placing->count; i++) {
        char *const *texts = placing->each[i].texts;

        result = sql_run(db,
                         "UPDATE luns SET disk = ?2, moved_to = ?3, geometry = ?4, move = ?5,"
                         " other_disk = ?6 WHERE naa = ?1",
                         SQL_ARGS(sql_blob(placing->each[i].naa, NAA6_LEN), sql_text(texts[0]),
                                  sql_text(texts[1]), sql_text(texts[2]), sql_text(texts[3]),
                                  sql_text(texts[4])));
        if (result == SQLITE_OK && sqlite3_changes(db) != 1)
            result = errmsg_set(&task->errmsg, SQLITE_NOTFOUND,
                                "the state database has no unit with this designator");
    }
    return result;
}

static void placing_free(struct placing *placing)
{
    for (size_t i = 0; i < placing->count * TEXTS; i++)
        free(placing->each[i / TEXTS].texts[i % TEXTS]);
    free(placing);
}

static void placed(struct state_task *task, const struct errmsg *errmsg)
{
    struct placing *placing = CONTAINER_OF(task, struct placing, task);

    placing->saved(placing->context, errmsg);
    placing_free(placing);
}

int state_save_placements(struct state *state, const struct lun_record *records, size_t count,
                          state_saved_fn *saved, void *context)
{
    struct placing *placing = calloc(1, sizeof(*placing) + count * sizeof(struct placement));

    if (!placing)
        return -ENOMEM;
    placing->task = (struct state_task){ .durable = true, .run = write_placements, .done = placed };
    placing->saved = saved;
    placing->context = context;
    placing->count = count;
    for (size_t i = 0; i < count; i++) {
        const struct lun_record *record = &records[i];
        const char *texts[TEXTS] = { record->disk, record->moved_to, record->geometry, record->move,
                                     record->other_disk };

        memcpy(placing->each[i].naa, record->naa, NAA6_LEN);
        for (size_t k = 0; k < TEXTS; k++) {
            if (texts[k] && !(placing->each[i].texts[k] = strdup(texts[k]))) {
                placing_free(placing);
                return -ENOMEM;
            }
        }
    }
    state_submit(state, &placing->task);
    return 0;
}

struct peek {
    void (*visit)(void *context, unsigned number, const char *moved_to);
    void *context;
};

static int read_moved(void *context, sqlite3_stmt *row)
{
    const struct peek *peek = context;
    const char *moved_to = (const char *)sqlite3_column_text(row, 1);

    if (moved_to)
        peek->visit(peek->context, (unsigned)sqlite3_column_int(row, 0), moved_to);
    return SQLITE_OK;
}

/* Even a reader would leave files beside a database that is not in use, unless it is immutable. */
void state_peek_moved_luns(const char *path,
                           void (*visit)(void *context, unsigned number, const char *moved_to),
                           void *context)
{
    char log[LOCATOR_PATH_SIZE + 8], encoded[3 * LOCATOR_PATH_SIZE], uri[sizeof(encoded) + 32];
    sqlite3 *db = NULL;

    text_format(log, sizeof(log), "%s-wal", path);
    text_percent_encode(encoded, sizeof(encoded), path, "%?#");
    text_format(uri, sizeof(uri), "file:%s%s", encoded,
                access(log, F_OK) == 0 ? "" : "?immutable=1");
    if (sqlite3_open_v2(uri, &db, SQLITE_OPEN_READONLY | SQLITE_OPEN_URI, NULL) == SQLITE_OK)
        sql_query(db, "SELECT number, moved_to FROM luns WHERE move IS NULL ORDER BY number", NULL,
                  read_moved, &(struct peek){ visit, context });
    sqlite3_close(db);
}
