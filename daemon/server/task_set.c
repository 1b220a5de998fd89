#include "daemon/server/command.h"

#include <assert.h>

/* For a command with no dormant one ahead of it. */
static bool may_enable(const struct task_set *set, const struct command *command)
{
    if (set->pauses > 0)
        return false;
    switch (command->attribute) {
    case TASK_HEAD_OF_QUEUE:
        return true;
    case TASK_ORDERED:
        return set->enabled == 0;
    default:
        return set->barriers == 0;
    }
}

static void enable(struct task_set *set, struct command *command)
{
    command->enabled = true;
    set->enabled++;
    if (command->attribute != TASK_SIMPLE)
        set->barriers++;
    set->start(command);
}

static void wake_first(struct deferred *call);

static void wake_later(struct task_set *set)
{
    struct command *first = TAILQ_FIRST(&set->dormant);

    if (first && may_enable(set, first))
        loop_defer(first->services->loop, &set->waker, wake_first);
}

/* One command to a call, since its end may be the end of the unit as well. */
static void wake_first(struct deferred *call)
{
    struct task_set *set = CONTAINER_OF(call, struct task_set, waker);
    struct command *first = TAILQ_FIRST(&set->dormant);

    if (!first || !may_enable(set, first))
        return;
    TAILQ_REMOVE(&set->dormant, first, dormant_link);
    wake_later(set);
    enable(set, first);
}

void task_set_enter(struct command *command, void (*enabled)(struct command *))
{
    struct task_set *set = &command->unit->task_set;
    bool first = command->attribute == TASK_HEAD_OF_QUEUE || TAILQ_EMPTY(&set->dormant);

    set->start = enabled;
    if (first && may_enable(set, command))
        enable(set, command);
    else if (first)
        TAILQ_INSERT_HEAD(&set->dormant, command, dormant_link);
    else
        TAILQ_INSERT_TAIL(&set->dormant, command, dormant_link);
}

void task_set_leave(struct command *command)
{
    struct task_set *set = &command->unit->task_set;

    if (!command->enabled) {
        TAILQ_REMOVE(&set->dormant, command, dormant_link);
    } else {
        set->enabled--;
        if (command->attribute != TASK_SIMPLE)
            set->barriers--;
    }
    wake_later(set);
}

void unit_pause(struct unit *unit)
{
    unit->task_set.pauses++;
}

void unit_resume(struct unit *unit)
{
    assert(unit->task_set.pauses > 0);
    unit->task_set.pauses--;
    wake_later(&unit->task_set);
}
