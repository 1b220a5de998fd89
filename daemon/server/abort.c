#include "daemon/server/internal.h"

#include <assert.h>

static bool uses_unit(const struct command *command, const struct unit *unit)
{
    for (size_t i = 0; i < command->use_count; i++) {
        if (command->uses[i].unit == unit)
            return true;
    }
    return false;
}

bool filter_selects(const struct command_filter *filter, const struct command *command)
{
    if (filter->nexus && command->nexus != filter->nexus)
        return false;
    if (filter->by_tag && command->tag != filter->tag)
        return false;
    if (!filter->thorough && !command->task)
        return false;
    if (filter->no_preemptors && command->type && command->type->preempts)
        return false;
    return !filter->unit || command->unit == filter->unit ||
           (filter->thorough && uses_unit(command, filter->unit));
}

static void tell_handler(struct deferred *call)
{
    struct command *command = CONTAINER_OF(call, struct command, abort_call);

    if (command->abort)
        command->abort(command);
}

void command_abort(struct command *command, enum abort_status status)
{
    if (!command->aborted || status == ABORT_SILENTLY)
        command->abort_status = status;
    if (command->aborted)
        return;
    command->aborted = true;
    command->abort_number = ++command->nexus->server->abort_count;
    loop_defer(command->services->loop, &command->abort_call, tell_handler);
}

void server_abort(struct server *server, const struct command_filter *filter,
                  const struct nexus *asker)
{
    struct command *command;

    TAILQ_FOREACH (command, &server->commands, link) {
        /* A host that resets one unit still expects the status of its commands to the others. */
        bool asked_for =
            command->nexus == asker && (!filter->unit || command->unit == filter->unit);

        if (filter_selects(filter, command))
            command_abort(command, asked_for ? ABORT_SILENTLY : ABORT_WITH_TASK_ABORTED);
    }
}

static bool waits_for(const struct abort_wait *wait, const struct command *command)
{
    return command->aborted && command->abort_number <= wait->last_abort &&
           filter_selects(&wait->filter, command);
}

void server_await_aborted(struct server *server, struct abort_wait *wait,
                          const struct command_filter *filter, void (*ended)(void *context),
                          void *context)
{
    struct command *command;

    assert(wait->commands.pending == 0);
    wait->filter = *filter;
    wait->last_abort = server->abort_count;
    TAILQ_FOREACH (command, &server->commands, link)
        wait->commands.pending += waits_for(wait, command);
    if (wait->commands.pending > 0)
        TAILQ_INSERT_TAIL(&server->abort_waits, wait, link);
    wait_group_await(&wait->commands, server->services->loop, ended, context);
}

void command_leave_abort_waits(struct command *command)
{
    struct server *server = command->nexus->server;
    struct abort_wait *wait, *next;

    assert(!command->others.commands.done);
    deferred_cancel(&command->abort_call);
    TAILQ_FOREACH_SAFE (wait, &server->abort_waits, link, next) {
        if (!waits_for(wait, command))
            continue;
        wait_group_leave(&wait->commands);
        if (wait->commands.pending == 0)
            TAILQ_REMOVE(&server->abort_waits, wait, link);
    }
}

void command_abort_others(struct command *preemptor,
                          bool (*matches)(void *context, const struct nexus *nexus), void *context,
                          void (*ended)(void *preemptor))
{
    struct server *server = preemptor->nexus->server;
    struct command_filter filter = { .unit = preemptor->unit, .thorough = true };
    struct command *command;

    assert(preemptor->type->preempts);
    TAILQ_FOREACH (command, &server->commands, link) {
        if (command != preemptor && filter_selects(&filter, command) &&
            matches(context, command->nexus))
            command_abort(command, ABORT_WITH_TASK_ABORTED);
    }
    /* Two hosts that preempt each other must not wait for each other. */
    filter.no_preemptors = true;
    server_await_aborted(server, &preemptor->others, &filter, ended, preemptor);
}
