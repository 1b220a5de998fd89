/* A unit's one task set (SAM-5 8): which commands may run, by their attributes, and how they are
 * stopped. A command is dormant, then collects its data, then runs in its family's handler. */
#pragma once

#include "daemon/server/internal.h"

enum phase {
    PHASE_DORMANT,
    PHASE_COLLECTING,
    PHASE_RUNNING
};

/* What the host is told of an aborted command. */
enum abort_status {
    ABORT_STATUS_SILENCE, /* it asked for the abort, or is gone */
    ABORT_STATUS_TASK_ABORTED,
    ABORT_STATUS_NO_UNIT,
    ABORT_STATUS_WRITE_PROTECTED,
    ABORT_STATUS_NO_COPY_TARGET,
};

/* Another unit, or an array, that a command was allowed to use. */
struct use {
    struct unit *unit; /* NULL for an array */
    char array[ARRAY_NAME_SIZE];
    bool write;
};

/* A set of commands. Whether an aborted command is in it never changes. */
struct scope {
    const struct nexus *nexus; /* NULL for any, as is @unit */
    const struct unit *unit;
    bool by_tag;
    uint32_t tag;
    bool thorough;   /* also background commands, and those of other units that use @unit */
    bool no_waiters; /* leaves out the commands that may wait for others to end */
};

/* Waits for aborted commands to end. Zero it before use. */
struct stop {
    TAILQ_ENTRY(stop) link;
    struct scope scope;
    uint64_t last_abort;
    size_t pending;
    struct deferred notice;
    void (*ended)(struct stop *);
    void *context;
};

/* A command, with what only the server knows of it. */
struct entry {
    struct command command;
    TAILQ_ENTRY(entry) link, dormant_link, aborting_link;
    struct task *task; /* NULL once the host has had its status */
    uint32_t tag;
    enum task_attribute attribute;
    enum phase phase;

    uint64_t abort_number;
    enum abort_status abort_status;
    bool aborting;

    struct use *uses;
    size_t use_count;
    struct stop preemption; /* for the commands that this one has aborted */
    void (*preempted)(struct command *);
};

struct task_set {
    TAILQ_HEAD(, entry) dormant;
    size_t enabled;
    size_t barriers; /* enabled commands that are ORDERED or HEAD OF QUEUE */
    unsigned pauses;
    struct deferred waker;
};

static inline struct entry *entry_of(const struct command *command)
{
    return CONTAINER_OF(command, struct entry, command);
}

/* task_set.c */

/* NULL when out of memory. */
struct task_set *task_set_new(void);
void task_set_free(struct task_set *set);
void task_set_enter(struct entry *entry);
void task_set_leave(struct entry *entry);
/* Commands stay dormant until each pause is matched by a resume. */
void unit_pause(struct unit *unit);
void unit_resume(struct unit *unit);

/* command.c */

void nexus_command(struct nexus *nexus, struct task *task);
/* Checks an enabled command, and takes it to its handler. */
void entry_start(struct entry *entry);

/* abort.c */

bool scope_includes(const struct scope *scope, const struct entry *entry);
/* Never ends the command from inside this call. */
void entry_abort(struct entry *entry, enum abort_status abort_status);
/* The commands of @asker end in silence, and the others with TASK ABORTED. Returns their count. */
size_t server_abort(struct server *server, const struct scope *scope, const struct nexus *asker);
/* Calls @ended, later, once each command of @scope that has been aborted by now has ended. */
void stop_await(struct server *server, struct stop *stop, const struct scope *scope,
                void (*ended)(struct stop *));
/* For a command that is about to be freed. */
void entry_leave_stops(struct entry *entry);

/* uses.c */

bool entry_uses_unit(const struct entry *entry, const struct unit *unit);
void entry_drop_uses(struct entry *entry);
/* Aborts the commands that the present configuration would not allow. */
void server_enforce_rights(struct server *server);
