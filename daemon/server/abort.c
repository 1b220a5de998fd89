/* Aborting marks commands at once and tells their handlers later, from the loop, so that no list
 * changes under the one who walks it. Whoever asked then waits until the handlers have finished. */
#include "daemon/server/task_set.h"

bool scope_includes(const struct scope *scope, const struct entry *entry)
{
    const struct command *command = &entry->command;

    if (scope->nexus && command->nexus != scope->nexus)
        return false;
    if (scope->by_tag && entry->tag != scope->tag)
        return false;
    if (!scope->thorough && !entry->task)
        return false;
    if (scope->no_waiters && command->type && command->type->opcode == OP_PR_OUT)
        return false;
    return !scope->unit || command->unit == scope->unit ||
           (scope->thorough && entry_uses_unit(entry, scope->unit));
}

static void reap(struct deferred *call)
{
    struct server *server = CONTAINER_OF(call, struct server, reaper);
    struct entry *entry;

    while ((entry = TAILQ_FIRST(&server->aborting))) {
        TAILQ_REMOVE(&server->aborting, entry, aborting_link);
        entry->aborting = false;
        if (entry->phase != PHASE_RUNNING)
            command_finish(&entry->command, scsi_good());
        else if (entry->command.abort)
            entry->command.abort(&entry->command);
    }
}

void entry_abort(struct entry *entry, enum abort_status abort_status)
{
    struct server *server = entry->command.nexus->server;

    if (!entry->command.aborted || abort_status == ABORT_STATUS_SILENCE)
        entry->abort_status = abort_status;
    if (entry->command.aborted)
        return;
    entry->command.aborted = true;
    entry->abort_number = ++server->abort_count;
    entry->aborting = true;
    TAILQ_INSERT_TAIL(&server->aborting, entry, aborting_link);
    loop_defer(server->services->loop, &server->reaper, reap);
}

size_t server_abort(struct server *server, const struct scope *scope, const struct nexus *asker)
{
    struct entry *entry;
    size_t count = 0;

    TAILQ_FOREACH (entry, &server->entries, link) {
        if (!scope_includes(scope, entry))
            continue;

        /* A host that resets one unit still expects the status of its commands to the others. */
        bool asked_for =
            entry->command.nexus == asker && (!scope->unit || entry->command.unit == scope->unit);

        entry_abort(entry, asked_for ? ABORT_STATUS_SILENCE : ABORT_STATUS_TASK_ABORTED);
        count++;
    }
    return count;
}

static bool stop_waits_for(const struct stop *stop, const struct entry *entry)
{
    return entry->command.aborted && entry->abort_number <= stop->last_abort &&
           scope_includes(&stop->scope, entry);
}

static void announce(struct deferred *call)
{
    struct stop *stop = CONTAINER_OF(call, struct stop, notice);

    stop->ended(stop);
}

void stop_await(struct server *server, struct stop *stop, const struct scope *scope,
                void (*ended)(struct stop *))
{
    struct entry *entry;

    stop->scope = *scope;
    stop->last_abort = server->abort_count;
    stop->ended = ended;
    TAILQ_FOREACH (entry, &server->entries, link)
        stop->pending += stop_waits_for(stop, entry);
    if (stop->pending > 0)
        TAILQ_INSERT_TAIL(&server->stops, stop, link);
    else
        loop_defer(server->services->loop, &stop->notice, announce);
}

void entry_leave_stops(struct entry *entry)
{
    struct server *server = entry->command.nexus->server;
    struct stop *stop, *next;

    if (entry->preemption.pending > 0)
        TAILQ_REMOVE(&server->stops, &entry->preemption, link);
    deferred_cancel(&entry->preemption.notice);
    if (!entry->command.aborted)
        return;

    if (entry->aborting)
        TAILQ_REMOVE(&server->aborting, entry, aborting_link);
    TAILQ_FOREACH_SAFE (stop, &server->stops, link, next) {
        if (stop_waits_for(stop, entry) && --stop->pending == 0) {
            TAILQ_REMOVE(&server->stops, stop, link);
            loop_defer(server->services->loop, &stop->notice, announce);
        }
    }
}

static void preemption_ended(struct stop *stop)
{
    struct entry *entry = CONTAINER_OF(stop, struct entry, preemption);

    entry->preempted(&entry->command);
}

void command_abort_others(struct command *preemptor,
                          bool (*matches)(void *context, const struct nexus *nexus), void *context,
                          void (*ended)(struct command *preemptor))
{
    struct server *server = preemptor->nexus->server;
    struct entry *own = entry_of(preemptor), *entry;
    struct scope scope = { .unit = preemptor->unit, .thorough = true };

    TAILQ_FOREACH (entry, &server->entries, link) {
        if (entry != own && scope_includes(&scope, entry) && matches(context, entry->command.nexus))
            entry_abort(entry, ABORT_STATUS_TASK_ABORTED);
    }
    /* Two hosts that preempt each other must not wait for each other. */
    scope.no_waiters = true;
    own->preempted = ended;
    stop_await(server, &own->preemption, &scope, preemption_ended);
}
