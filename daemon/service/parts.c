#include "daemon/service/parts.h"
#include "aliases/resolver.h"
#include "daemon/config/paths.h"
#include "daemon/control/control.h"
#include "daemon/jobs/history.h"
#include "daemon/jobs/jobs.h"
#include "daemon/server/server.h"
#include "daemon/state/state.h"
#include "daemon/tokens/tokens.h"

#include <errno.h>
#include <string.h>

struct answer {
    bool given;
    int error;
    struct problem *problem;
};

static void on_identified(void *context, const struct problem *failure)
{
    struct answer *answer = context;

    answer->given = true;
    if (failure)
        answer->error = problem_set(answer->problem, -EIO, "%s", failure->text);
}

static int open_state(struct services *services, struct problem *problem)
{
    struct answer answer = { .problem = problem };
    int error = state_open(services->loop, services->config->state_path, &services->state, problem);

    if (error)
        return error;
    if (state_identify(services->state, services->config, on_identified, &answer) < 0)
        return problem_set(problem, -ENOMEM, "out of memory");
    loop_run_until(services->loop, &answer.given);
    if (answer.error)
        return answer.error;
    return history_open(services->loop, services->state, &services->history, problem);
}

static void recall_name(void *resolver, const struct remembered_name *name)
{
    resolver_recall(resolver, name);
}

static int open_copying(struct services *services, struct problem *problem)
{
    const struct resolver_settings settings = {
        .isid_qualifier = state_isid_qualifier(services->state),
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
        services->server = server_new(services);
    if (!services->server)
        return problem_set(problem, -ENOMEM, "out of memory");
    return state_recall_names(services->state, recall_name, services->resolver, problem);
}

static int open_control(struct parts *parts, struct problem *problem)
{
    const char *path = parts->services.config->control_path;
    int error = path_make_parents(path, 0750);

    if (error)
        return problem_set(problem, error, "cannot make the folder of the control socket %s: %s",
                           path, strerror(-error));
    return control_open(&parts->services, &parts->control, problem);
}

/* The loop does not run between the last two steps, so nobody is served by half a daemon. */
int parts_open(struct parts *parts, struct config *config, struct problem *problem)
{
    struct services *services = &parts->services;

    services->config = config_ref(config);

    int error = open_state(services, problem);

    if (!error)
        error = open_copying(services, problem);
    if (!error)
        error = jobs_open(services, &services->jobs, problem);
    if (!error)
        error = open_control(parts, problem);
    return error ? error : server_configure(services->server, problem);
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
        jobs_close(services->jobs, set_flag, &jobs_closed);
    loop_run_until(services->loop, &jobs_closed);
    services->jobs = NULL;
    if (services->server)
        server_close(services->server, set_flag, &server_closed);
    loop_run_until(services->loop, &server_closed);
    services->server = NULL;

    if (services->tokens)
        tokens_free(services->tokens);
    if (services->history)
        history_close(services->history);
    if (services->resolver)
        resolver_free(services->resolver);
    state_close(services->state);
    if (services->engine)
        engine_free(services->engine);
    if (services->buffers)
        buffer_pool_free(services->buffers);
    config_unref(services->config);
    *parts = (struct parts){ .services.loop = services->loop };
}
