/* A SCSI command in a task set, and the tables that dispatch, check and report commands. */
#pragma once

#include "daemon/server/unit.h"

struct command;

/* Which reservations of others shut a command out (SPC-4 5.13.1). */
enum access_class {
    ACCESS_ALWAYS, /* none: INQUIRY, REPORT LUNS, REQUEST SENSE; and those that check for themselves
                    */
    ACCESS_STATUS, /* only RESERVE(6) */
    ACCESS_READ,   /* also the exclusive access types */
    ACCESS_WRITE,  /* all */
};

struct transfer_lengths {
    size_t out, in;
};

struct command_type {
    const char *name;
    uint8_t opcode;
    bool has_action;
    uint16_t action;
    uint8_t cdb_len;
    uint8_t usage[CDB_MAX]; /* the bits that the CDB may set, but for opcode and action */
    enum access_class access;
    bool needs_disk;  /* not offered by a unit with no medium; fails while the disk is not ready */
    bool writes_disk; /* refused if the unit, or the host's right to it, is read-only */
    /* Optional. Checks the CDB and says what room the command needs in task->data_out and data_in,
     * each at most TASK_MAX_TRANSFER_BYTES. An outcome other than GOOD ends the command. */
    struct scsi_result (*measure)(const struct command *command, struct transfer_lengths *lengths);
    /* Ends with one command_finish(), command_finish_data() or command_reply(), now or later. */
    void (*run)(struct command *command);
};

enum forget_reason {
    FORGET_TASK_SET,
    FORGET_RESET,
    FORGET_NEXUS
};

struct command_family {
    const struct command_type *types;
    size_t count;
    /* Optional. Drops what the family keeps in @itl. Called once the commands that the event
     * aborts have ended, and with FORGET_NEXUS before the I_T_L nexus is freed. */
    void (*forget)(struct itl_nexus *itl, enum forget_reason reason);
};

extern const struct command_family alias_commands, xcopy_commands, copy_result_commands,
    token_commands, xor_commands, reservation_commands;

struct command {
    struct services *services;
    const struct command_type *type;
    struct task *task;  /* NULL once in the background */
    const uint8_t *cdb; /* the task's */
    struct itl_nexus *itl;
    struct nexus *nexus;
    struct unit *unit;     /* stays valid, even if a reload removes it */
    struct device *device; /* with needs_disk: the unit's disk, referenced for the command's life */

    /* Set by a run() that returns before it finishes. @abort is called at most once, never from
     * inside a call that the handler makes, and asks it to stop. The handler still finishes, once
     * no write of its can land; the server decides whether the host is told. */
    void (*abort)(struct command *command);
    void *context;
    bool aborted;
};

/* Each of these three frees @command. */
void command_finish(struct command *command, struct scsi_result result);
/* With the first @in_len bytes of task->data_in. */
void command_finish_data(struct command *command, struct scsi_result result, size_t in_len);
/* GOOD, with @data cut to @allocation_len; 05/55/03 if the builder failed. Releases @data. */
void command_reply(struct command *command, struct builder *data, size_t allocation_len);

/* Sends GOOD now, and lets the command run on until command_finish(). Only a reset, PREEMPT AND
 * ABORT, lost rights or shutdown abort it then. */
void command_to_background(struct command *command);
/* The same with any @result in place of GOOD. */
void command_answer_early(struct command *command, struct scsi_result result);

enum access_decision {
    USE_ALLOWED,
    USE_FORBIDDEN,
    USE_RESERVED,
    USE_WRITE_PROTECTED,
    USE_NO_MEMORY
};

/* Checks the host's rights to another unit, and its reservations. If allowed, the command is from
 * then on aborted when that unit is reset or removed, or the host is preempted or loses the right.
 */
enum access_decision command_use_unit(struct command *command, struct unit *unit, bool write);
/* The same for an array. */
enum access_decision command_use_array(struct command *command, const char *array, bool write);
/* Only asks. */
bool command_may_use_array(const struct command *command, const char *array, bool write);

/* Aborts every command but @preemptor, on its unit or using that unit, whose nexus @matches; calls
 * @ended, later, when all have finished. @matches is used only inside this call. */
void command_abort_others(struct command *preemptor,
                          bool (*matches)(void *context, const struct nexus *nexus), void *context,
                          void (*ended)(struct command *preemptor));

/* Whether the host may change the command's own unit, leaving reservations aside. */
bool command_may_write(const struct command *command);

/* How a failed request on the unit's own disk is reported to the host. */
struct scsi_result scsi_result_from_io(enum io_fault fault, const struct reply *reply);
/* Calls @visit for each command that @unit offers, in ascending order of opcode and action. */
void unit_each_command(const struct unit *unit,
                       void (*visit)(void *context, const struct command_type *type),
                       void *context);
