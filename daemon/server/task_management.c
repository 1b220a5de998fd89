/* Task management functions (SAM-5 7).
 *
 * A function aborts commands in one or more steps, all at once: a target reset has a step for each
 * unit. When the commands of a step have ended, the step clears what the function clears. When all
 * steps have, the function is answered. A unit starts no new command during its step. */
#include "daemon/server/internal.h"
#include "transports/support/log.h"

#include <stdlib.h>

struct tmf_step {
    struct pending_tmf *pending;
    struct abort_wait wait;
    struct unit *unit; /* paused; NULL for a task or a nexus */
};

struct pending_tmf {
    TAILQ_ENTRY(pending_tmf) link;
    struct nexus *nexus;
    enum tmf_function function;
    struct tmf *tmf; /* NULL once the session has ended */
    size_t started, ended;
    struct tmf_step steps[];
};

static void clear_unit(const struct tmf_step *step)
{
    enum tmf_function function = step->pending->function;
    bool resets = function != TMF_ABORT_TASK_SET && function != TMF_CLEAR_TASK_SET;
    struct itl_nexus *itl;

    TAILQ_FOREACH (itl, &step->unit->itls, link) {
        if (!step->wait.filter.nexus || itl->nexus == step->wait.filter.nexus)
            itl_forget(itl, resets ? FORGET_RESET : FORGET_TASK_SET);
    }
    if (resets) {
        step->unit->mode = (struct mode_settings){ 0 };
        step->unit->reservations->reserver = NULL;
        unit_raise_attention(step->unit, NULL,
                             function == TMF_LUN_RESET ? ASC_DEVICE_RESET : ASC_POWER_ON_OR_RESET);
    }
}

static void step_ended(void *context)
{
    struct tmf_step *step = context;
    struct pending_tmf *pending = step->pending;

    if (pending->function == TMF_NEXUS_RESET)
        nexus_close_itls(pending->nexus);
    if (step->unit) {
        clear_unit(step);
        unit_resume(step->unit);
        unit_unref(step->unit);
    }
    if (++pending->ended < pending->started)
        return;

    TAILQ_REMOVE(&pending->nexus->server->tmfs, pending, link);
    if (pending->tmf)
        tmf_complete(pending->tmf, TMF_COMPLETE);
    nexus_unref(pending->nexus);
    free(pending);
}

static void start_step(struct pending_tmf *pending, struct unit *unit, struct command_filter filter)
{
    struct server *server = pending->nexus->server;
    struct tmf_step *step = &pending->steps[pending->started++];

    if (unit) {
        filter.unit = step->unit = unit_ref(unit);
        unit_pause(unit);
    }
    step->pending = pending;
    server_abort(server, &filter, pending->nexus);
    server_await_aborted(server, &step->wait, &filter, step_ended, step);
}

/* Starts the first step, and leaves room for @more_steps. NULL if it has rejected the function. */
static struct pending_tmf *start(struct nexus *nexus, struct tmf *tmf, struct unit *unit,
                                 struct command_filter filter, size_t more_steps)
{
    struct pending_tmf *pending =
        calloc(1, sizeof(*pending) + (1 + more_steps) * sizeof(struct tmf_step));

    if (!pending) {
        tmf_complete(tmf, TMF_REJECTED);
        return NULL;
    }
    pending->nexus = nexus_ref(nexus);
    pending->function = tmf->function;
    pending->tmf = tmf;
    TAILQ_INSERT_TAIL(&nexus->server->tmfs, pending, link);
    start_step(pending, unit, filter);
    return pending;
}

static bool any_command_in(const struct server *server, const struct command_filter *filter)
{
    const struct command *command;

    TAILQ_FOREACH (command, &server->commands, link) {
        if (filter_selects(filter, command))
            return true;
    }
    return false;
}

static void abort_task(struct nexus *nexus, struct tmf *tmf, const struct unit *unit)
{
    /* A command may still be stopping on a unit that the host has lost. */
    struct command_filter filter = { .nexus = nexus, .by_tag = true, .tag = tmf->task_tag };

    if (any_command_in(nexus->server, &filter))
        start(nexus, tmf, NULL, filter, 0);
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
    const struct unit_table *units = &nexus->server->units;

    /* A cold reset also ends the sessions of all hosts. */
    if (!nexus->rights.admitted ||
        (tmf->function == TMF_COLD_RESET && !may_write_everywhere(nexus))) {
        refuse(nexus, tmf);
        return;
    }

    struct pending_tmf *pending = start(nexus, tmf, NULL, (struct command_filter){ .nexus = nexus },
                                        units->config->lun_count);

    if (!pending)
        return;
    log_info("%s resets the target", nexus->info.initiator);
    for (size_t number = 0; number < units->number_limit; number++) {
        struct unit *unit = unit_table_visible(units, &nexus->rights, number);

        if (unit && nexus_right_to(nexus, unit) == RIGHT_WRITE)
            start_step(pending, unit, (struct command_filter){ .thorough = true });
    }
}

static void answer_query(const struct nexus *nexus, struct tmf *tmf, const struct unit *unit)
{
    const struct itl_nexus *itl = nexus_find_itl(nexus, unit->config->number);
    struct command_filter filter = { .nexus = nexus,
                                     .unit = unit,
                                     .by_tag = tmf->function == TMF_QUERY_TASK,
                                     .tag = tmf->task_tag };
    bool found = tmf->function == TMF_QUERY_ASYNC_EVENT
                     ? !itl || itl->attention_count > 0 || nexus->luns_changed
                     : any_command_in(nexus->server, &filter);

    tmf_complete(tmf, found ? TMF_SUCCEEDED : TMF_COMPLETE);
}

void nexus_manage(void *context, struct tmf *tmf)
{
    struct nexus *nexus = context;
    struct unit *unit = nexus_find_unit(nexus, tmf->lun);
    bool affects_others = tmf->function == TMF_CLEAR_TASK_SET || tmf->function == TMF_LUN_RESET;
    bool queries = tmf->function == TMF_QUERY_TASK || tmf->function == TMF_QUERY_TASK_SET ||
                   tmf->function == TMF_QUERY_ASYNC_EVENT;

    if (tmf->function == TMF_ABORT_TASK) {
        abort_task(nexus, tmf, unit);
    } else if (tmf->function == TMF_WARM_RESET || tmf->function == TMF_COLD_RESET) {
        reset_target(nexus, tmf);
    } else if (tmf->function == TMF_NEXUS_RESET) {
        start(nexus, tmf, NULL, (struct command_filter){ .nexus = nexus }, 0);
    } else if (!affects_others && !queries && tmf->function != TMF_ABORT_TASK_SET) {
        tmf_complete(tmf, TMF_NOT_SUPPORTED);
    } else if (!unit) {
        tmf_complete(tmf, TMF_NO_LUN);
    } else if (affects_others && nexus_right_to(nexus, unit) != RIGHT_WRITE) {
        refuse(nexus, tmf);
    } else if (tmf->function == TMF_ABORT_TASK_SET) {
        start(nexus, tmf, unit, (struct command_filter){ .nexus = nexus }, 0);
    } else if (tmf->function == TMF_CLEAR_TASK_SET) {
        start(nexus, tmf, unit, (struct command_filter){ 0 }, 0);
    } else if (tmf->function == TMF_LUN_RESET) {
        log_info("%s resets LUN %u", nexus->info.initiator, unit->config->number);
        start(nexus, tmf, unit, (struct command_filter){ .thorough = true }, 0);
    } else {
        answer_query(nexus, tmf, unit);
    }
}

void nexus_disown_tmfs(struct nexus *nexus)
{
    struct pending_tmf *pending;

    TAILQ_FOREACH (pending, &nexus->server->tmfs, link) {
        struct tmf *tmf = pending->tmf;

        if (pending->nexus == nexus && tmf) {
            pending->tmf = NULL;
            tmf_complete(tmf, TMF_REJECTED);
        }
    }
}
