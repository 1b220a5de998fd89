/* Aborting commands, and waiting until they have ended.
 *
 * An abort marks a command at once and tells its handler later, from the loop, so no list changes
 * under the code that walks it. The command ends when its handler finishes it, which is when none
 * of its writes can land any more. Whoever must not answer before then waits for it. */
#pragma once

#include "daemon/server/wait_group.h"

struct command;
struct server;

/* What the host is told of an aborted command, whatever its handler reports. */
enum abort_status {
    ABORT_SILENTLY, /* it asked for the abort, or is gone */
    ABORT_WITH_TASK_ABORTED,
    ABORT_FOR_NO_UNIT,
    ABORT_FOR_WRITE_PROTECTED,
    ABORT_FOR_NO_COPY_TARGET,
};

/* Selects commands. Whether it selects an aborted command never changes. */
struct command_filter {
    const struct nexus *nexus; /* NULL for any, as is @unit */
    const struct unit *unit;
    bool by_tag;
    uint32_t tag;
    bool thorough;      /* also background commands, and those of other units that use @unit */
    bool no_preemptors; /* leaves out the commands that may themselves wait for others to end */
};

/* Zero it before use. It cannot be cancelled. */
struct abort_wait {
    TAILQ_ENTRY(abort_wait) link;
    struct command_filter filter;
    uint64_t last_abort;
    struct wait_group commands;
};

bool filter_selects(const struct command_filter *filter, const struct command *command);
/* Never ends the command from inside this call. */
void command_abort(struct command *command, enum abort_status status);
/* The commands of @asker end in silence, and the others with TASK ABORTED. */
void server_abort(struct server *server, const struct command_filter *filter,
                  const struct nexus *asker);
/* Calls @ended, later, once each selected command that has been aborted by now has ended. */
void server_await_aborted(struct server *server, struct abort_wait *wait,
                          const struct command_filter *filter, void (*ended)(void *context),
                          void *context);
/* For a command that is about to be freed. */
void command_leave_abort_waits(struct command *command);
