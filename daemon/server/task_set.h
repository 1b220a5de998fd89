/* A unit's one task set, which all hosts share (SAM-5 8). It keeps a command dormant until its task
 * attribute lets it run, and until nothing pauses the unit. */
#pragma once

#include "daemon/server/command.h"

/* NULL when out of memory. */
struct task_set *task_set_new(void);
/* It must be empty. Accepts NULL. */
void task_set_free(struct task_set *set);

/* Calls @enabled when the command may run, perhaps from inside this call, unless it has left. */
void task_set_enter(struct command *command, void (*enabled)(struct command *));
void task_set_leave(struct command *command);

/* New commands stay dormant until each pause is matched by a resume. */
void unit_pause(struct unit *unit);
void unit_resume(struct unit *unit);
