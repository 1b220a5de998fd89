#include "daemon/server/task_set.h"

#include <stdlib.h>

struct task_set *task_set_new(void)
{
    struct task_set *set = calloc(1, sizeof(*set));

    if (set)
        TAILQ_INIT(&set->dormant);
    return set;
}

void task_set_free(struct task_set *set)
{
    if (set)
        deferred_cancel(&set->waker);
    free(set);
}

/* For a command with no dormant one ahead of it. */
static bool may_enable(const struct task_set *set, const struct entry *entry)
{
    if (set->pauses > 0)
        return false;
    switch (entry->attribute) {
    case TASK_HEAD_OF_QUEUE:
        return true;
    case TASK_ORDERED:
        return set->enabled == 0;
    default:
        return set->barriers == 0;
    }
}

static void enable(struct task_set *set, struct entry *entry)
{
    entry->phase = PHASE_COLLECTING;
    set->enabled++;
    if (entry->attribute != TASK_SIMPLE)
        set->barriers++;
    entry_start(entry);
}

static void wake_first(struct deferred *call);

static void wake_later(struct task_set *set)
{
    struct entry *first = TAILQ_FIRST(&set->dormant);

    if (first && may_enable(set, first))
        loop_defer(first->command.services->loop, &set->waker, wake_first);
}

/* One command to a call, since its end may be the end of the unit as well. */
static void wake_first(struct deferred *call)
{
    struct task_set *set = CONTAINER_OF(call, struct task_set, waker);
    struct entry *first = TAILQ_FIRST(&set->dormant);

    if (!first || !may_enable(set, first))
        return;
    TAILQ_REMOVE(&set->dormant, first, dormant_link);
    wake_later(set);
    enable(set, first);
}

void task_set_enter(struct entry *entry)
{
    struct task_set *set = entry->command.unit->task_set;
    bool first = entry->attribute == TASK_HEAD_OF_QUEUE || TAILQ_EMPTY(&set->dormant);

    if (first && may_enable(set, entry))
        enable(set, entry);
    else if (first)
        TAILQ_INSERT_HEAD(&set->dormant, entry, dormant_link);
    else
        TAILQ_INSERT_TAIL(&set->dormant, entry, dormant_link);
}

void task_set_leave(struct entry *entry)
{
    struct task_set *set = entry->command.unit->task_set;

    if (entry->phase == PHASE_DORMANT) {
        TAILQ_REMOVE(&set->dormant, entry, dormant_link);
    } else {
        set->enabled--;
        if (entry->attribute != TASK_SIMPLE)
            set->barriers--;
    }
    wake_later(set);
}

void unit_pause(struct unit *unit)
{
    unit->task_set->pauses++;
}

void unit_resume(struct unit *unit)
{
    unit->task_set->pauses--;
    wake_later(unit->task_set);
}
