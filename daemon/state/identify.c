/* Gives a configuration its identities, in one durable task. */
#include "daemon/config/config.h"
#include "daemon/state/database.h"

#include <errno.h>
#include <stdlib.h>

struct identification {
    struct state_task task;
    struct config *config;
    state_saved_fn *saved;
    void *context;
    bool is_new[]; /* for each LUN */
};

/* The automatic name comes from the host's name, and must not follow it when that changes. */
static int identify_daemon(sqlite3 *db, struct config *config)
{
    char name[ISCSI_NAME_SIZE] = "";

    if (!config->automatic_name)
        return SQLITE_OK;

    int result = sql_run(db, "UPDATE daemon SET automatic_name = ?1 WHERE automatic_name IS NULL",
                         SQL_ARGS(sql_text(config->name)));

    if (result == SQLITE_OK)
        result = sql_get_text(db, "SELECT automatic_name FROM daemon", NULL, name, sizeof(name));
    if (result != SQLITE_OK)
        return result;
    if (!iscsi_name_valid(name))
        return SQLITE_CORRUPT;
    config_rename(config, name);
    return SQLITE_OK;
}

static int run(struct state_task *task, sqlite3 *db)
{
    struct identification *work = CONTAINER_OF(task, struct identification, task);
    int result = identify_daemon(db, work->config);

    if (result == SQLITE_OK)
        result = identify_ports(db, work->config);
    if (result == SQLITE_OK)
        result = identify_units(db, work->config, work->is_new);
    return result;
}

static void done(struct state_task *task, const struct errmsg *errmsg)
{
    struct identification *work = CONTAINER_OF(task, struct identification, task);

    for (size_t i = 0; !errmsg && i < work->config->lun_count; i++) {
        const struct lun_config *lun = &work->config->luns[i];
        /* One for each LUN, so that the rate limit hides no new identity. */
        struct call_site env = { .file = __FILE__, .line = __LINE__ };
        char naa[2 * NAA6_LEN + 1];

        text_hex(naa, sizeof(naa), lun->naa, NAA6_LEN);
        if (work->is_new[i] && lun->device)
            log_write(&env, LEVEL_INFO,
                      "LUN %u has the new identity naa.%s, since %s was not exported before",
                      lun->number, naa, lun->device);
    }
    work->saved(work->context, errmsg);
    free(work);
}

int state_identify(struct state *state, struct config *config, state_saved_fn *saved, void *context)
{
    struct identification *work = calloc(1, sizeof(*work) + config->lun_count * sizeof(bool));

    if (!work)
        return -ENOMEM;
    work->task = (struct state_task){ .durable = true, .run = run, .done = done };
    work->config = config;
    work->saved = saved;
    work->context = context;
    state_submit(state, &work->task);
    return 0;
}
