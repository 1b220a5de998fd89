/* A SCSI command in the device server, and what a handler may ask of the server.
 *
 * The server knows no command. It is handed a table of them (daemon/commands/command_table.c), and
 * takes each command that a host sends through these states:
 *
 *   dormant     in its unit's task set, until its task attribute lets it run
 *   enabled     the checks that its row asks for, then measure(), then the wait for its data
 *   running     in run(), and afterwards until the handler finishes it
 *   background  still running, though the host has had its status
 *
 * The server owns the command and frees it when it is finished, which happens exactly once: by the
 * server before run() is called, and by the handler from then on. */
#pragma once

#include "daemon/server/unit.h"

/* The service action, in byte 1 of a CDB of fixed length. */
#define SERVICE_ACTION_MASK 0x1f

/* For rows: a command that has a service action, and fields of a CDB that may hold any value. */
#define WITH_ACTION(opcode_, action_) .opcode = (opcode_), .has_action = true, .action = (action_)
#define ANY_2 0xff, 0xff
#define ANY_4 ANY_2, ANY_2
#define ANY_8 ANY_4, ANY_4

/* Appends the data of a reply. Unless the result is GOOD, none of it is sent. */
typedef struct scsi_result command_report_fn(struct command *command, struct builder *data);

/* One row of the table. */
struct command_type {
    const char *name;
    uint8_t opcode;
    bool has_action; /* see WITH_ACTION() */
    uint16_t action;
    uint8_t cdb_len;        /* a row need state it only for OP_VARIABLE_LENGTH */
    uint8_t usage[CDB_MAX]; /* the bits that the CDB may set, but for opcode and action */
    /* Where the CDB has its allocation length or its parameter list length, if it has one. These
     * bytes may hold any value, whatever @usage says. */
    struct wire_field length;

    enum access_class access;
    bool needs_disk;  /* not offered by a unit with no medium; fails while the disk is not ready */
    bool writes_disk; /* refused if the unit, or the host's right to it, is read-only */
    bool ignores_attentions; /* runs while a unit attention is pending */
    bool head_of_queue;      /* is HEAD OF QUEUE even if the host says SIMPLE */
    bool preempts;           /* may call command_abort_others() */
    /* Optional. Checks the CDB, and sets the command's @out_len and @in_len. A result other than
     * GOOD ends the command. */
    struct scsi_result (*measure)(struct command *command);
    /* Ends with one command_finish(), command_finish_data() or command_report(), now or later. */
    void (*run)(struct command *command);
    /* In place of @run, for a command that answers at once from memory. */
    command_report_fn *report;
};

enum forget_reason {
    FORGET_TASK_SET,
    FORGET_RESET,
    FORGET_NEXUS
};

/* Rows that belong together, and the care of what those commands keep between calls. */
struct command_set {
    const struct command_type *types;
    size_t count;
    /* Optional. Drops what the set keeps in @itl. Called once the commands that the event aborts
     * have ended, and with FORGET_NEXUS before the I_T_L nexus is freed. */
    void (*forget)(struct itl_nexus *itl, enum forget_reason reason);
    /* Optional. @unit is letting go of its disk. */
    void (*forget_disk)(struct services *services, const struct unit *unit);
};

struct command_table {
    const struct command_set *const *sets; /* ends with NULL */
    const struct vpd_page *vpd_pages;      /* for INQUIRY; the server does not look at them */
    /* Ends a task that is addressed to a LUN at which the host finds no unit. */
    void (*answer_without_unit)(struct nexus *nexus, struct task *task);
};

/* Another unit, or an array, that a command was allowed to use. */
struct device_use {
    struct unit *unit; /* NULL for an array */
    char array[ARRAY_NAME_SIZE];
    bool write;
};

struct command {
    struct services *services;
    const struct command_table *table;
    const struct command_type *type; /* never NULL for a handler */
    struct task *task;               /* NULL in the background */
    const uint8_t *cdb;              /* the task's */
    struct itl_nexus *itl;
    struct nexus *nexus;
    struct unit *unit;     /* stays valid, even if a reload removes it */
    struct device *device; /* with needs_disk: the unit's disk, referenced for the command's life */

    /* The room that it needs in task->data_out and data_in, each at most TASK_MAX_TRANSFER_BYTES.
     */
    size_t out_len, in_len;

    /* Set by a run() that returns before it finishes. @abort is called at most once, never from
     * inside a call that the handler makes, and asks it to stop. The handler still finishes, once
     * no write of its can land; the server decides whether the host is told. */
    void (*abort)(struct command *command);
    void *state; /* see command_new_state() */
    bool aborted;
    /* It names a device by an alias of its I_T_L nexus, or its list is still to come and may.
     * measure() sets it, so that the aliases stay as they are while the data is on its way. */
    bool uses_aliases;

    /* The rest is the server's own. */
    TAILQ_ENTRY(command) link, dormant_link;
    uint32_t tag;
    enum task_attribute attribute;
    bool enabled;
    struct device_use *uses;
    size_t use_count;
    uint64_t abort_number; /* counts the server's aborts, so that a wait leaves out later ones */
    enum abort_status abort_status;
    struct deferred abort_call;
    struct abort_wait others; /* for the commands that this one has aborted */
};

/* The value of the CDB's @length field; with none, there is no limit. */
static inline uint32_t command_length(const struct command *command)
{
    struct wire_field field = command->type->length;
    return field.width > 0 ? (uint32_t)get_field(command->cdb, field) : UINT32_MAX;
}

/* Asks for the whole parameter list, unless the CDB says that it is longer than @max_bytes. */
struct scsi_result command_measure_list(struct command *command, size_t max_bytes);

/* The bytes that the host has sent. They may be fewer than measure() asked for. */
static inline struct view command_data_out(const struct command *command)
{
    return (struct view){ command->task->data_out, command->task->data_out_len };
}

/* Gives the handler @size zeroed bytes, also as command->state, that are freed with the command.
 * Once for each command. If it returns NULL, it has finished the command with BUSY. */
void *command_new_state(struct command *command, size_t size);

/* Each of these three frees @command, and its state. */
void command_finish(struct command *command, struct scsi_result result);
/* With the first @in_len bytes of task->data_in. */
void command_finish_data(struct command *command, struct scsi_result result, size_t in_len);
/* With what @report appends, cut to command_length(); 05/55/03 if memory runs out. */
void command_report(struct command *command, command_report_fn *report);

/* Sends @result now, and lets the command run on until command_finish(). Only a reset, PREEMPT AND
 * ABORT, lost rights or shutdown abort it then. Does nothing to an aborted command. */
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

/* Whether any command of @itl has @uses_aliases set. */
bool itl_aliases_in_use(const struct itl_nexus *itl);

/* Aborts every command but @preemptor, on its unit or using that unit, whose nexus @matches; calls
 * @ended, later, when all have finished. @matches is used only inside this call. */
void command_abort_others(struct command *preemptor,
                          bool (*matches)(void *context, const struct nexus *nexus), void *context,
                          void (*ended)(void *preemptor));

/* Whether the host may change the command's own unit, leaving reservations aside. */
bool command_may_write(const struct command *command);

/* How a failed request on the unit's own disk is reported to the host. */
struct scsi_result scsi_result_from_io(enum io_fault fault, const struct reply *reply);

/* Iterates over the commands that @unit offers, in ascending order of opcode and action: NULL gives
 * the first, and follows the last. Their @usage includes the opcode and the action. */
const struct command_type *unit_next_command(const struct unit *unit,
                                             const struct command_type *type);
