/* Task management functions (SAM-5 7).
 *
 * A request aborts commands in one or more sweeps, and is answered when they have all ended. A
 * unit starts no new command while its task set is being cleared. */
#include "daemon/server/task_set.h"
#include "transports/support/log.h"

#include <stdlib.h>

enum aftermath {
    AFTER_TASK,
    AFTER_TASK_SET,
    AFTER_UNIT_RESET,
    AFTER_TARGET_RESET,
    AFTER_NEXUS_RESET,
};

struct sweep {
    struct stop stop;
    struct unit *unit; /* paused; NULL for a task or a nexus */
    enum aftermath aftermath;
};

struct request {
    TAILQ_ENTRY(request) link;
    struct nexus *nexus;
    struct tmf *tmf; /* NULL once the session has ended */
    size_t started, ended;
    struct sweep sweeps[];
};

static void forget_on_unit(struct unit *unit, const struct nexus *only, enum forget_reason reason)
{
    struct itl_nexus *itl;

    TAILQ_FOREACH (itl, &unit->itls, link) {
        if (!only || itl->nexus == only)
            itl_forget(itl, reason);
    }
}

static void clean_up(const struct sweep *sweep, struct nexus *asker)
{
    switch (sweep->aftermath) {
    case AFTER_TASK:
        break;
    case AFTER_TASK_SET:
        forget_on_unit(sweep->unit, sweep->stop.scope.nexus, FORGET_TASK_SET);
        break;
    case AFTER_UNIT_RESET:
    case AFTER_TARGET_RESET:
        forget_on_unit(sweep->unit, NULL, FORGET_RESET);
        unit_reset(sweep->unit);
        unit_raise_attention(sweep->unit, NULL,
                             sweep->aftermath == AFTER_UNIT_RESET ? ASC_DEVICE_RESET
                                                                  : ASC_POWER_ON_OR_RESET);
        break;
    case AFTER_NEXUS_RESET:
        nexus_close_itls(asker);
        break;
    }
}

static void sweep_ended(struct stop *stop)
{
    struct sweep *sweep = CONTAINER_OF(stop, struct sweep, stop);
    struct request *request = stop->context;

    clean_up(sweep, request->nexus);
    if (sweep->unit) {
        unit_resume(sweep->unit);
        unit_unref(sweep->unit);
    }
    if (++request->ended < request->started)
        return;

    TAILQ_REMOVE(&request->nexus->server->requests, request, link);
    if (request->tmf)
        tmf_complete(request->tmf, TMF_COMPLETE);
    nexus_unref(request->nexus);
    free(request);
}

/* Rejects the function if it returns NULL. Otherwise start at least one sweep. */
static struct request *request_new(struct nexus *nexus, struct tmf *tmf, size_t max_sweeps)
{
    struct request *request = calloc(1, sizeof(*request) + max_sweeps * sizeof(struct sweep));

    if (!request) {
        tmf_complete(tmf, TMF_REJECTED);
        return NULL;
    }
    request->nexus = nexus_ref(nexus);
    request->tmf = tmf;
    TAILQ_INSERT_TAIL(&nexus->server->requests, request, link);
    return request;
}

static void start_sweep(struct request *request, struct unit *unit, struct scope scope,
                        enum aftermath aftermath)
{
    struct server *server = request->nexus->server;
    struct sweep *sweep = &request->sweeps[request->started++];

    if (unit) {
        scope.unit = sweep->unit = unit_ref(unit);
        unit_pause(unit);
    }
    sweep->aftermath = aftermath;
    sweep->stop.context = request;
    server_abort(server, &scope, request->nexus);
    stop_await(server, &sweep->stop, &scope, sweep_ended);
}

static void sweep_once(struct nexus *nexus, struct tmf *tmf, struct unit *unit, struct scope scope,
                       enum aftermath aftermath)
{
    struct request *request = request_new(nexus, tmf, 1);

    if (request)
        start_sweep(request, unit, scope, aftermath);
}

static bool any_command_in(const struct server *server, const struct scope *scope)
{
    const struct entry *entry;

    TAILQ_FOREACH (entry, &server->entries, link) {
        if (scope_includes(scope, entry))
            return true;
    }
    return false;
}

static void abort_task(struct nexus *nexus, struct tmf *tmf)
{
    const struct unit *unit = nexus_find_unit(nexus, tmf->lun);
    /* A command may still be stopping on a unit that the host has lost. */
    struct scope scope = { .nexus = nexus, .by_tag = true, .tag = tmf->task_tag };

    if (any_command_in(nexus->server, &scope))
        sweep_once(nexus, tmf, NULL, scope, AFTER_TASK);
    else
        tmf_complete(tmf, unit ? TMF_NO_TASK : TMF_NO_LUN);
}

static void refuse(const struct nexus *nexus, struct tmf *tmf)
{
    log_warning("refused a reset from %s: it would stop commands on a LUN that this host may not "
                "write to",
                nexus->info.initiator);
    tmf_complete(tmf, TMF_NOT_AUTHORISED);
}

static bool may_write_everywhere(const struct nexus *nexus)
{
    struct unit *unit = NULL;

    while ((unit = server_next_unit(nexus->server, unit))) {
        if (nexus_right_to(nexus, unit) != RIGHT_WRITE)
            return false;
    }
    return true;
}

/* Resets the units that the host may write to, and aborts its own commands on the others. */
static void reset_target(struct nexus *nexus, struct tmf *tmf)
{
    const struct inventory *inventory = &nexus->server->inventory;

    /* A cold reset also ends the sessions of all hosts. */
    if (!nexus->rights.admitted ||
        (tmf->function == TMF_COLD_RESET && !may_write_everywhere(nexus))) {
        refuse(nexus, tmf);
        return;
    }

    struct request *request = request_new(nexus, tmf, inventory->config->lun_count + 1);

    if (!request)
        return;
    log_info("%s resets the target", nexus->info.initiator);
    start_sweep(request, NULL, (struct scope){ .nexus = nexus }, AFTER_TASK);
    for (size_t number = 0; number < inventory->number_limit; number++) {
        struct unit *unit = inventory_unit_for(inventory, &nexus->rights, number);

        if (unit && nexus_right_to(nexus, unit) == RIGHT_WRITE)
            start_sweep(request, unit, (struct scope){ .thorough = true }, AFTER_TARGET_RESET);
    }
}

static void answer_query(const struct nexus *nexus, struct tmf *tmf, const struct unit *unit)
{
    const struct itl_nexus *itl = nexus_find_itl(nexus, unit->config->number);
    struct scope scope = { .nexus = nexus,
                           .unit = unit,
                           .by_tag = tmf->function == TMF_QUERY_TASK,
                           .tag = tmf->task_tag };
    bool found = tmf->function == TMF_QUERY_ASYNC_EVENT
                     ? !itl || itl->attention_count > 0 || nexus->luns_changed
                     : any_command_in(nexus->server, &scope);

    tmf_complete(tmf, found ? TMF_SUCCEEDED : TMF_COMPLETE);
}

static void manage_unit(struct nexus *nexus, struct tmf *tmf)
{
    struct unit *unit = nexus_find_unit(nexus, tmf->lun);
    bool affects_others = tmf->function == TMF_CLEAR_TASK_SET || tmf->function == TMF_LUN_RESET;

    if (!unit) {
        tmf_complete(tmf, TMF_NO_LUN);
    } else if (affects_others && nexus_right_to(nexus, unit) != RIGHT_WRITE) {
        refuse(nexus, tmf);
    } else if (tmf->function == TMF_ABORT_TASK_SET) {
        sweep_once(nexus, tmf, unit, (struct scope){ .nexus = nexus }, AFTER_TASK_SET);
    } else if (tmf->function == TMF_CLEAR_TASK_SET) {
        sweep_once(nexus, tmf, unit, (struct scope){ 0 }, AFTER_TASK_SET);
    } else if (tmf->function == TMF_LUN_RESET) {
        log_info("%s resets LUN %u", nexus->info.initiator, unit->config->number);
        sweep_once(nexus, tmf, unit, (struct scope){ .thorough = true }, AFTER_UNIT_RESET);
    } else {
        answer_query(nexus, tmf, unit);
    }
}

void nexus_manage(struct nexus *nexus, struct tmf *tmf)
{
    switch (tmf->function) {
    case TMF_ABORT_TASK:
        abort_task(nexus, tmf);
        break;
    case TMF_WARM_RESET:
    case TMF_COLD_RESET:
        reset_target(nexus, tmf);
        break;
    case TMF_NEXUS_RESET:
        sweep_once(nexus, tmf, NULL, (struct scope){ .nexus = nexus }, AFTER_NEXUS_RESET);
        break;
    case TMF_ABORT_TASK_SET:
    case TMF_CLEAR_TASK_SET:
    case TMF_LUN_RESET:
    case TMF_QUERY_TASK:
    case TMF_QUERY_TASK_SET:
    case TMF_QUERY_ASYNC_EVENT:
        manage_unit(nexus, tmf);
        break;
    default:
        tmf_complete(tmf, TMF_NOT_SUPPORTED);
    }
}

void nexus_disown_requests(struct nexus *nexus)
{
    struct request *request;

    TAILQ_FOREACH (request, &nexus->server->requests, link) {
        struct tmf *tmf = request->tmf;

        if (request->nexus == nexus && tmf) {
            request->tmf = NULL;
            tmf_complete(tmf, TMF_REJECTED);
        }
    }
}
