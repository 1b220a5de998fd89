#include "daemon/server/wait_group.h"

#include <assert.h>

static void call_waiter(struct deferred *call)
{
    struct wait_group *group = CONTAINER_OF(call, struct wait_group, call);
    void (*done)(void *context) = group->done;

    group->done = NULL;
    done(group->context);
}

void wait_group_leave(struct wait_group *group)
{
    assert(group->pending > 0);
    if (--group->pending == 0 && group->done)
        loop_defer(group->loop, &group->call, call_waiter);
}

void wait_group_await(struct wait_group *group, struct loop *loop, void (*done)(void *context),
                      void *context)
{
    assert(!group->done);
    group->loop = loop;
    group->done = done;
    group->context = context;
    if (group->pending == 0)
        loop_defer(loop, &group->call, call_waiter);
}

void wait_group_cancel(struct wait_group *group)
{
    group->done = NULL;
    deferred_cancel(&group->call);
}
