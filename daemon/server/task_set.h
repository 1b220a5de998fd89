/* A unit's one task set, which all hosts share (SAM-5 8). It keeps a command dormant until its task
 * attribute lets it run, and until nothing pauses the unit. */
#pragma once

#include "transports/support/loop.h"

struct command;
struct unit;

struct task_set {
    TAILQ_HEAD(, command) dormant;
    size_t enabled;
    size_t barriers; /* enabled commands that are ORDERED or HEAD OF QUEUE */
    unsigned pauses;
    struct deferred waker;
    void (*start)(struct command *);
};

/* Calls @enabled when the command may run, perhaps from inside this call, unless it has left. */
void task_set_enter(struct command *command, void (*enabled)(struct command *));
void task_set_leave(struct command *command);

/* New commands stay dormant until each pause is matched by a resume. */
void unit_pause(struct unit *unit);
void unit_resume(struct unit *unit);
