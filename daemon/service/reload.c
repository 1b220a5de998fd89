/* A reload reads the files on a thread, takes its name, ports and LUNs from the database, and is
 * then put to use in one step on the loop. A failure at any stage keeps the old configuration. */
#include "daemon/service/reload.h"
#include "aliases/resolver.h"
#include "daemon/jobs/jobs.h"
#include "daemon/luns/lun_table.h"
#include "daemon/luns/snapshot.h"
#include "daemon/server/server.h"
#include "daemon/service/service.h"
#include "daemon/service/systemd.h"
#include "daemon/state/state.h"
#include "transports/support/workers.h"

#include <stdlib.h>
#include <string.h>

static const struct errmsg no_memory = { "out of memory" };

struct reloader {
    struct services *services; /* NULL once it is to be freed */
    const char *path;
    struct workers *thread;
    struct work work;
    bool busy, asked_again;
    TAILQ_HEAD(, reload_wait) waits; /* in the order of their requests */
    uint64_t begun;                  /* the count of reloads so far */

    struct config *fresh;
    struct identification identification;
    struct errmsg deferred_changes;
    struct errmsg errmsg;
};

struct reloader *reloader_new(struct services *services, const char *path)
{
    struct reloader *reloader = calloc(1, sizeof(*reloader));

    if (!reloader)
        return NULL;
    *reloader = (struct reloader){ .services = services, .path = path };
    TAILQ_INIT(&reloader->waits);
    reloader->thread = workers_new(services->loop, "reload", 1);
    if (reloader->thread)
        return reloader;
    free(reloader);
    return NULL;
}

static void free_if_idle(struct reloader *reloader)
{
    if (reloader->busy)
        return;
    workers_free(reloader->thread);
    free(reloader);
}

void reload_wait_cancel(struct reload_wait *wait)
{
    if (wait->reloader)
        TAILQ_REMOVE(&wait->reloader->waits, wait, link);
    wait->reloader = NULL;
}

void reloader_free(struct reloader *reloader)
{
    if (!reloader)
        return;
    while (!TAILQ_EMPTY(&reloader->waits))
        reload_wait_cancel(TAILQ_FIRST(&reloader->waits));
    reloader->services = NULL;
    free_if_idle(reloader);
}

static void report(struct reloader *reloader, const struct errmsg *failure)
{
    /* A fresh call site has no rate limit to meet: scripts wait for the result of each reload. */
    struct call_site site = { .file = __FILE__, .line = __LINE__ };
    char message[3 * sizeof(failure->text)];

    if (failure) {
        text_format(message, sizeof(message), "reload failed, so the old configuration stays: %s",
                    failure->text);
        log_write(&site, LEVEL_ERROR, "%s", message);
    } else {
        text_format(message, sizeof(message), "reloaded %s%s",
                    describe_config(reloader->services->config).text,
                    reloader->deferred_changes.text);
        log_write(&site, *reloader->deferred_changes.text ? LEVEL_WARNING : LEVEL_INFO, "%s",
                  message);
    }
    notify_ready(message);
    for (struct reload_wait *wait;
         (wait = TAILQ_FIRST(&reloader->waits)) && wait->reload == reloader->begun;) {
        reload_wait_cancel(wait);
        wait->done(wait, !failure, message);
    }
}

static void begin(struct reloader *reloader);

static void finish(struct reloader *reloader, const struct errmsg *failure)
{
    config_unref(reloader->fresh);
    reloader->fresh = NULL;
    if (reloader->services)
        report(reloader, failure);
    reloader->busy = false;
    if (!reloader->services)
        free_if_idle(reloader);
    else if (reloader->asked_again)
        begin(reloader);
}

static const char *keep_until_restart(struct reloader *reloader, const char *key, const char *old,
                                      const char *fresh)
{
    struct errmsg *changes = &reloader->deferred_changes;

    if (strcmp(old, fresh) != 0)
        text_append(changes->text, sizeof(changes->text), "; the new %s needs a restart", key);
    return old;
}

/* Returns false when out of memory. */
static bool keep_fixed_settings(struct reloader *reloader)
{
    const struct config *old = reloader->services->config;
    struct config *loaded = reloader->fresh;
    struct config_kept *kept = &reloader->identification.kept;

    text_copy(kept->name, sizeof(kept->name),
              keep_until_restart(reloader, "name", old->name, kept->name));
    kept->state_path = keep_until_restart(reloader, "state", old->state_path, kept->state_path);
    kept->control_path =
        keep_until_restart(reloader, "control", old->control_path, kept->control_path);
    keep_until_restart(reloader, "failover", old->failover ? "yes" : "no",
                       kept->failover ? "yes" : "no");
    kept->failover = old->failover;
    reloader->fresh = config_keep(loaded, kept);
    config_unref(loaded);
    return reloader->fresh != NULL;
}

/* The server goes first, as it alone can fail, and it opens no disk before the loop runs again. */
static int put_to_use(struct services *services, struct config *fresh, struct errmsg *errmsg)
{
    struct config *old = services->config;

    services->config = fresh;

    int error = server_configure(services->server, errmsg);

    if (error) {
        services->config = old;
        return error;
    }
    config_ref(fresh);
    resolver_set_fabric(services->resolver, fresh->fabric);
    snapshot_table_reconfigure(services->snapshots);
    jobs_reconfigure(services->jobs);
    buffer_pool_set_budget(services->buffers, fresh->memory_bytes);
    log_set_level(fresh->log_level);
    config_unref(old);
    return 0;
}

static void luns_prepared(void *context, const struct errmsg *failure)
{
    struct reloader *reloader = context;

    /* A move may have begun meanwhile. */
    if (reloader->services && !failure &&
        (lun_table_check(reloader->services->luns, reloader->fresh, &reloader->errmsg) < 0 ||
         put_to_use(reloader->services, reloader->fresh, &reloader->errmsg) < 0))
        failure = &reloader->errmsg;
    finish(reloader, failure);
}

static void identified(struct state_task *task, const struct errmsg *failure)
{
    struct reloader *reloader = CONTAINER_OF(task, struct reloader, identification.task);

    if (!reloader->services || failure)
        finish(reloader, failure);
    else if (lun_table_check(reloader->services->luns, reloader->fresh, &reloader->errmsg) < 0)
        finish(reloader, &reloader->errmsg);
    else if (!keep_fixed_settings(reloader) ||
             lun_table_prepare(reloader->services->luns, reloader->fresh, luns_prepared, reloader))
        finish(reloader, &no_memory);
}

static void read_files(struct work *work)
{
    struct reloader *reloader = CONTAINER_OF(work, struct reloader, work);

    if (reloader->path)
        config_load(reloader->path, &reloader->fresh, &reloader->errmsg);
    else
        errmsg_set(&reloader->errmsg, 0, "the daemon was started without a file");
}

static void files_read(struct work *work)
{
    struct reloader *reloader = CONTAINER_OF(work, struct reloader, work);

    if (!reloader->services || !reloader->fresh) {
        finish(reloader, work->skipped ? &no_memory : &reloader->errmsg);
        return;
    }
    log_config_warnings(reloader->fresh);
    reloader->identification =
        (struct identification){ .task.done = identified, .config = reloader->fresh };
    state_identify(reloader->services->state, &reloader->identification);
}

static void begin(struct reloader *reloader)
{
    reloader->begun++;
    notify_reloading();
    reloader->busy = true;
    reloader->asked_again = false;
    reloader->deferred_changes.text[0] = '\0';
    reloader->work = (struct work){ .run = read_files, .done = files_read };
    work_submit(reloader->thread, &reloader->work);
}

void reloader_request(struct reloader *reloader, struct reload_wait *wait)
{
    if (wait) {
        wait->reloader = reloader;
        wait->reload = reloader->begun + 1;
        TAILQ_INSERT_TAIL(&reloader->waits, wait, link);
    }
    reloader->asked_again = true;
    if (!reloader->busy)
        begin(reloader);
}
