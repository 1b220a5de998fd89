/* A reload reads the files on a thread, takes its identities from the database, and is then put to
 * use in one step on the loop. A failure at any stage keeps the old configuration. */
#include "daemon/service/reload.h"
#include "aliases/resolver.h"
#include "daemon/jobs/jobs.h"
#include "daemon/server/server.h"
#include "daemon/service/service.h"
#include "daemon/service/systemd.h"
#include "daemon/state/state.h"
#include "transports/support/workers.h"

#include <stdlib.h>
#include <string.h>

static const struct problem no_memory = { "out of memory" };

struct reloader {
    struct services *services; /* NULL once it is to be freed */
    const char *path;
    struct workers *thread;
    struct work work;
    bool busy, asked_again;

    struct config *fresh;
    struct problem problem;
};

struct reloader *reloader_new(struct services *services, const char *path)
{
    struct reloader *reloader = calloc(1, sizeof(*reloader));

    if (!reloader)
        return NULL;
    *reloader = (struct reloader){ .services = services, .path = path };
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

void reloader_free(struct reloader *reloader)
{
    if (!reloader)
        return;
    reloader->services = NULL;
    free_if_idle(reloader);
}

static void report(const struct reloader *reloader, const struct problem *failure)
{
    struct problem status = describe_config(reloader->services->config);

    if (failure) {
        log_error("reload failed, so the old configuration stays: %s", failure->text);
        problem_set(&status, 0, "the last reload failed: %s", failure->text);
    } else {
        log_info("reloaded %s: %s", reloader->path, status.text);
    }
    notify_ready(status.text);
}

static void finish(struct reloader *reloader, const struct problem *failure)
{
    config_unref(reloader->fresh);
    reloader->fresh = NULL;
    reloader->busy = false;
    if (!reloader->services) {
        free_if_idle(reloader);
        return;
    }
    report(reloader, failure);
    if (reloader->asked_again)
        reloader_request(reloader);
}

static bool needs_restart(const char *key, const char *old, const char *fresh)
{
    if (strcmp(old, fresh) == 0)
        return false;
    log_warning("%s stays %s: the change to %s needs a restart", key, old, fresh);
    return true;
}

static bool keep_path(const char *key, const char *old, char **fresh)
{
    if (!needs_restart(key, old, *fresh))
        return true;
    free(*fresh);
    *fresh = strdup(old);
    return *fresh != NULL;
}

/* Returns false when out of memory. */
static bool keep_fixed_settings(const struct config *old, struct config *fresh)
{
    if (needs_restart("name", old->name, fresh->name))
        config_rename(fresh, old->name);
    return keep_path("state", old->state_path, &fresh->state_path) &&
           keep_path("control", old->control_path, &fresh->control_path);
}

/* The server goes first, as it alone can fail, and it opens no disk before the loop runs again. */
static int put_to_use(struct services *services, struct config *fresh, struct problem *problem)
{
    struct config *old = services->config;

    services->config = fresh;

    int error = server_configure(services->server, problem);

    if (error) {
        services->config = old;
        return error;
    }
    config_ref(fresh);
    resolver_set_fabric(services->resolver, fresh->fabric);
    jobs_reconfigure(services->jobs);
    buffer_pool_set_budget(services->buffers, fresh->memory_bytes);
    log_set_level(fresh->log_level);
    config_unref(old);
    return 0;
}

static void identified(void *context, const struct problem *failure)
{
    struct reloader *reloader = context;

    if (!reloader->services || failure)
        finish(reloader, failure);
    else if (!keep_fixed_settings(reloader->services->config, reloader->fresh))
        finish(reloader, &no_memory);
    else if (put_to_use(reloader->services, reloader->fresh, &reloader->problem) < 0)
        finish(reloader, &reloader->problem);
    else
        finish(reloader, NULL);
}

static void read_files(struct work *work)
{
    struct reloader *reloader = CONTAINER_OF(work, struct reloader, work);

    config_load(reloader->path, &reloader->fresh, &reloader->problem);
}

static void files_read(struct work *work)
{
    struct reloader *reloader = CONTAINER_OF(work, struct reloader, work);

    if (!reloader->services || !reloader->fresh) {
        finish(reloader, work->skipped ? &no_memory : &reloader->problem);
        return;
    }
    log_config_warnings(reloader->fresh);
    if (state_identify(reloader->services->state, reloader->fresh, identified, reloader) < 0)
        finish(reloader, &no_memory);
}

void reloader_request(struct reloader *reloader)
{
    if (!reloader->path) {
        log_warning("there is nothing to reload: the daemon was started without a file");
        return;
    }
    reloader->asked_again = reloader->busy;
    if (reloader->busy)
        return;
    notify_reloading();
    reloader->busy = true;
    reloader->work = (struct work){ .run = read_files, .done = files_read };
    work_submit(reloader->thread, &reloader->work);
}
