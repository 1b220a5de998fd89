#include "daemon/service/parts.h"
#include "aliases/resolver.h"
#include "daemon/commands/command_table.h"
#include "daemon/commands/tokens/tokens.h"
#include "daemon/jobs/move_job.h"
#include "daemon/luns/lun_table.h"
#include "daemon/luns/snapshot.h"
#include "daemon/server/server.h"
#include "daemon/service/control/control.h"
#include "daemon/state/folder_lock.h"
#include "daemon/state/history.h"
#include "daemon/state/state.h"

#include <errno.h>
#include <unistd.h>

struct startup_wait {
    bool ended;
    int error;
    struct errmsg *errmsg;
};

static void on_prepared(void *context, const struct errmsg *failure)
{
    struct startup_wait *wait = context;

    wait->ended = true;
    if (failure)
        wait->error = errmsg_set(wait->errmsg, -EIO, "%s", failure->text);
}

static int open_state(struct services *services, struct config *loaded, struct errmsg *errmsg)
{
    int error = state_open(services->loop, loaded->state_path, &services->state, errmsg);

    if (!error)
        error = state_identify_now(services->state, loaded, &services->config, errmsg);
    return error ? error
                 : history_open(services->loop, services->state, &services->history, errmsg);
}

static int prepare_luns(struct services *services, struct errmsg *errmsg)
{
    struct startup_wait wait = { .errmsg = errmsg };

    services->luns = lun_table_new(services);
    if (!services->luns || lun_table_prepare(services->luns, services->config, on_prepared, &wait))
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    loop_run_until(services->loop, &wait.ended);
    return wait.error;
}

static void recall_name(void *resolver, const struct remembered_name *name)
{
    resolver_recall(resolver, name);
}

static int open_copying(struct services *services, struct errmsg *errmsg)
{
    const struct resolver_settings settings = {
        .isid_qualifier = state_isid_qualifier(services->state),
        .takes_over = services->config->failover,
        .remember = state_remember_name,
        .forget = state_forget_name,
        .context = services->state,
    };

    services->buffers = buffer_pool_new(services->loop, services->config->memory_bytes);
    if (services->buffers)
        services->engine = engine_new(services->loop, services->buffers);
    if (services->engine)
        services->resolver = resolver_new(services->loop, services->config->fabric, &settings);
    if (services->resolver)
        services->tokens = tokens_new(services);
    if (services->tokens)
        services->server = server_new(services, &command_table);
    if (!services->server)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    return state_recall_names(services->state, recall_name, services->resolver, errmsg);
}

/* The loop does not run between the last two steps, so nobody is served by half a daemon. */
int parts_open(struct parts *parts, struct config *config, struct errmsg *errmsg)
{
    struct services *services = &parts->services;

    int error =
        state_folder_lock(config->state_path, config->failover, &parts->folder_lock_fd, errmsg);

    parts->has_folder_lock = parts->folder_lock_fd >= 0;
    if (!error)
        error = open_state(services, config, errmsg);
    if (!error)
        error = open_copying(services, errmsg);
    if (!error)
        error = prepare_luns(services, errmsg);
    if (!error)
        error = snapshot_table_open(services, &services->snapshots, errmsg);
    if (!error)
        error = jobs_open(services, &services->jobs, errmsg);
    if (!error && jobs_restore_moves(services->jobs) < 0)
        error = errmsg_set(errmsg, -ENOMEM, "out of memory");
    if (!error)
        error = control_open(services, &parts->control, errmsg);
    return error ? error : server_configure(services->server, errmsg);
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
}

void parts_close(struct parts *parts)
{
    struct services *services = &parts->services;
    bool jobs_closed = !services->jobs, server_closed = !services->server;

    control_close(parts->control);
    if (services->jobs)
        jobs_stop(services->jobs);
    if (services->server)
        server_close(services->server, set_flag, &server_closed);
    loop_run_until(services->loop, &server_closed);
    services->server = NULL;
    if (services->jobs)
        jobs_close(services->jobs, set_flag, &jobs_closed);
    loop_run_until(services->loop, &jobs_closed);
    services->jobs = NULL;

    snapshot_table_close(services->snapshots);
    services->snapshots = NULL;
    lun_table_free(services->luns);
    tokens_free(services->tokens);
    history_close(services->history);
    resolver_free(services->resolver);
    state_close(services->state);
    if (parts->has_folder_lock)
        close(parts->folder_lock_fd);
    engine_free(services->engine);
    buffer_pool_free(services->buffers);
    config_unref(services->config);
    *parts = (struct parts){ .services.loop = services->loop };
}
