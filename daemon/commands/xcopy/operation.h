/* What all third-party commands share: turning the devices that a host names into open devices
 * within its rights, running the engine on them, aborting, and the history record.
 *
 * An operation is the start of its command's state, so it is freed with the command. A handler
 * makes it, binds its operands, runs the engine any number of times, one run after another, and
 * finishes it. Stopping only shortens the bind or the run that is under way. */
#pragma once

#include "aliases/locator.h"
#include "copyengine/plan.h"
#include "daemon/server/command.h"
#include "daemon/state/history.h"

struct operation;

/* One device that a command names. Zero it, then set one way to name it, and @write. */
struct operand {
    struct view descriptor; /* a CSCD descriptor that passed cscd_check() */
    bool by_alias;          /* or an alias value, with LUN 0 implied */
    uint64_t alias;
    struct unit *unit; /* or one of our own units */
    bool write;
    bool also_read; /* for the history */
    bool unused;    /* skip it */

    struct device *device; /* the result, referenced until operation_finish() */
    bool exported;         /* it is the disk of one of our units, by whatever route it was named */
    struct lun *written_directly; /* a reference; it counts this among its direct writers */
    char name[DEVICE_NAME_SIZE];
};

struct bind_failure {
    size_t operand;
    /* 0A/0D/02 for a device that is absent or forbidden; 0A/0D/01 with the status in @forwarded for
     * one that is reserved or write-protected; 0A/2F/02 if aborted. It has no field pointer. */
    struct scsi_result result;
    struct errmsg errmsg;
};

struct operation {
    struct command *command;
    struct operand *operands;
    size_t operand_count;
    struct copy *copy;             /* while the engine runs */
    struct copy_progress progress; /* of the last run, once it has ended */
    bool stopping;
    struct copy_options
        options;      /* for each run; a handler may set the priority, FUA and deadline */
    size_t reply_len; /* of task->data_in, for operation_finish() to return */

    struct listed_copy *listed; /* see copy_results.h */

    struct binding *binding;
    struct record *record;
    struct deferred refusal;
    void (*ran)(struct operation *, const struct copy_result *);
};

static inline bool operand_uses_alias(const struct operand *operand)
{
    return !operand->unused && (operand->by_alias || (operand->descriptor.len > 0 &&
                                                      operand->descriptor.data[0] == CSCD_ALIAS));
}

/* As command_new_state(), for a state of @size bytes that starts with its operation. It sets
 * command->abort to stop the operation. A lack of memory is INSUFFICIENT RESOURCES, not BUSY. */
void *operation_new(struct command *command, size_t size);
/* @operands are filled in, and borrowed until operation_finish(). Settles command->uses_aliases. */
void operation_set_operands(struct operation *operation, struct operand *operands, size_t count);
/* Authorises every operand that can be checked without a connection, and only then opens them.
 * @bound runs once, with NULL on success; from inside this call only when out of memory. */
void operation_bind(struct operation *operation,
                    void (*bound)(struct operation *, const struct bind_failure *));
/* Ends the look-ups, for operation_stop(). */
void binding_stop(struct binding *binding);

/* Starts the history record, naming the operands, bound or not. Optional. */
void operation_record(struct operation *operation, const char *kind, uint64_t bytes_total);
/* Runs the engine; @ran runs once, later. */
void operation_run(struct operation *operation, const struct transfer *transfers, size_t count,
                   void (*ran)(struct operation *, const struct copy_result *));
/* The same for any plan. */
void operation_run_plan(struct operation *operation, struct plan *plan,
                        void (*ran)(struct operation *, const struct copy_result *));
/* Ends a bind or a run early; its callback still runs. This is what command->abort does. */
void operation_stop(struct operation *operation);
/* Ends the record, as failed or cancelled if there is a @reason, lets go of the devices, and
 * finishes the command. No bind or run may be under way. */
void operation_finish(struct operation *operation, struct scsi_result result, const char *reason);
