/* The texts that the device server keeps under a unit's designator. */
#include "daemon/state/database.h"
#include "transports/scsi/designator.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct saving {
    struct state_task task;
    const char *sql;
    state_saved_fn *saved;
    void *context;
    uint8_t naa[NAA6_LEN];
    bool clears;
    char text[];
};

static int run_saving(struct state_task *task, sqlite3 *db)
{
    const struct saving *saving = CONTAINER_OF(task, struct saving, task);
    int result = sql_run(
        db, saving->sql,
        SQL_ARGS(sql_blob(saving->naa, NAA6_LEN), sql_text(saving->clears ? NULL : saving->text)));

    if (result == SQLITE_OK && sqlite3_changes(db) != 1)
        return errmsg_set(&task->errmsg, SQLITE_NOTFOUND,
                          "the state database has no unit with this designator");
    return result;
}

static void saving_done(struct state_task *task, const struct errmsg *errmsg)
{
    struct saving *saving = CONTAINER_OF(task, struct saving, task);

    saving->saved(saving->context, errmsg);
    free(saving);
}

static int save(struct state *state, const char *sql, const uint8_t *naa, const char *text,
                state_saved_fn *saved, void *context)
{
    size_t size = text ? strlen(text) + 1 : 0;
    struct saving *saving = calloc(1, sizeof(*saving) + size);

    if (!saving)
        return -ENOMEM;
    saving->task = (struct state_task){ .durable = true, .run = run_saving, .done = saving_done };
    saving->sql = sql;
    saving->saved = saved;
    saving->context = context;
    memcpy(saving->naa, naa, NAA6_LEN);
    saving->clears = !text;
    if (text)
        memcpy(saving->text, text, size);
    state_submit(state, &saving->task);
    return 0;
}

int state_save_reservations(struct state *state, const uint8_t *naa, const char *json,
                            state_saved_fn *saved, void *context)
{
    return save(state, "UPDATE luns SET reservations = ?2 WHERE naa = ?1", naa, json, saved,
                context);
}

int state_save_disk(struct state *state, const uint8_t *naa, const char *text,
                    state_saved_fn *saved, void *context)
{
    return save(state, "UPDATE luns SET disk = ?2 WHERE naa = ?1", naa, text, saved, context);
}
