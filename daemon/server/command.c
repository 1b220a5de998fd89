/* The path of a command: into the task set, through the checks that all commands share, to its
 * handler, and back to the host. Any check may end it, and an abort replaces its status. */
#include "daemon/commands/primary/primary.h"
#include "daemon/commands/reservations/reservations.h"
#include "daemon/server/backing.h"
#include "daemon/server/task_set.h"
#include "transports/support/log.h"

#include <stdlib.h>

/* These three work whatever else is pending, so that a host can always find out what is there. */
static bool ignores_attentions(uint8_t opcode)
{
    return opcode == OP_INQUIRY || opcode == OP_REPORT_LUNS || opcode == OP_REQUEST_SENSE;
}

static enum task_attribute attribute_of(const struct task *task)
{
    bool implicitly_first = task->cdb[0] == OP_INQUIRY || task->cdb[0] == OP_REPORT_LUNS;

    return implicitly_first && task->attribute == TASK_SIMPLE ? TASK_HEAD_OF_QUEUE
                                                              : task->attribute;
}

void nexus_command(struct nexus *nexus, struct task *task)
{
    struct unit *unit = nexus_find_unit(nexus, task->lun);

    if (task->overlapped) {
        log_warning("%s reused the tag of an unanswered command, so all its commands are aborted",
                    nexus->info.initiator);
        server_abort(nexus->server, &(struct scope){ .nexus = nexus }, nexus);
    }
    if (!unit) {
        absent_unit_answer(nexus, task);
        return;
    }

    struct itl_nexus *itl = nexus_open_itl(nexus, unit);
    struct entry *entry = itl ? calloc(1, sizeof(*entry)) : NULL;

    if (!entry) {
        task_complete(task, &(struct reply){ .status = STATUS_BUSY }, 0);
        return;
    }
    itl->references++;
    entry->command.services = nexus->server->services;
    entry->command.task = entry->task = task;
    entry->command.cdb = task->cdb;
    entry->command.itl = itl;
    entry->command.nexus = nexus;
    entry->command.unit = unit;
    entry->tag = task->tag;
    entry->attribute = attribute_of(task);
    task->owner = entry;
    TAILQ_INSERT_TAIL(&nexus->server->entries, entry, link);
    unit_check_disk(unit);
    task_set_enter(entry);
}

bool command_may_write(const struct command *command)
{
    return command->itl->right == RIGHT_WRITE && !unit_is_write_protected(command->unit);
}

static struct scsi_result check_access(const struct command *command)
{
    const struct command_type *type = command->type;
    const struct unit *unit = command->unit;

    if (!reservations_allow(unit->reservations, command->nexus, type->access))
        return scsi_status_only(STATUS_RESERVATION_CONFLICT);
    if (type->needs_disk && !unit->device)
        return unit_readiness(unit);
    if (type->writes_disk && !command_may_write(command))
        return scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED);
    return scsi_good();
}

static struct scsi_result admit(struct entry *entry, struct transfer_lengths *lengths)
{
    struct command *command = &entry->command;
    struct unit *unit = command->unit;

    if (entry->attribute == TASK_ACA)
        return scsi_illegal_request(ASC_INVALID_MESSAGE);
    if (!ignores_attentions(command->cdb[0])) {
        uint16_t attention = itl_take_attention(command->itl);

        if (attention != ASC_NONE)
            return scsi_check_condition(KEY_UNIT_ATTENTION, attention);
    }

    struct scsi_result result = command_table_find(&unit->server->table, entry->task,
                                                   unit_has_medium(unit), &command->type);

    if (scsi_is_good(&result))
        result = check_access(command);
    if (!scsi_is_good(&result))
        return result;
    if (command->type->needs_disk)
        command->device = device_ref(unit->device);
    return command->type->measure ? command->type->measure(command, lengths) : result;
}

static void run(struct task *task, const struct scsi_result *failure)
{
    struct entry *entry = task->owner;

    if (failure || entry->command.aborted) {
        command_finish(&entry->command, failure ? *failure : scsi_good());
        return;
    }
    entry->phase = PHASE_RUNNING;
    entry->command.type->run(&entry->command);
}

static void report_overlap(struct stop *stop)
{
    struct entry *entry = CONTAINER_OF(stop, struct entry, preemption);

    command_finish(&entry->command,
                   scsi_check_condition(KEY_ABORTED_COMMAND, ASC_OVERLAPPED_COMMANDS));
}

/* The status tells the host that its other commands are over (SAM-5 5.10), so it waits for that. */
static void refuse_overlapped(struct entry *entry)
{
    struct nexus *nexus = entry->command.nexus;

    entry->phase = PHASE_RUNNING;
    stop_await(nexus->server, &entry->preemption,
               &(struct scope){ .nexus = nexus, .no_waiters = true }, report_overlap);
}

void entry_start(struct entry *entry)
{
    if (entry->task->overlapped && !entry->command.aborted) {
        refuse_overlapped(entry);
        return;
    }

    struct transfer_lengths lengths = { 0 };
    struct scsi_result result = entry->command.aborted ? scsi_good() : admit(entry, &lengths);

    if (!scsi_is_good(&result))
        command_finish(&entry->command, result);
    else if (lengths.out > 0 || lengths.in > 0)
        task_prepare(entry->task, lengths.out, lengths.in, run);
    else
        run(entry->task, NULL);
}

static bool wants_descriptor_sense(const struct unit *unit, const struct scsi_result *result)
{
    /* A host that has yet to hear of a reset or of new mode parameters cannot know D_SENSE. */
    if (result->key == KEY_UNIT_ATTENTION &&
        (is_reset_attention(result->code) || result->code == ASC_MODE_PARAMETERS_CHANGED))
        return false;
    return unit->descriptor_sense || (result->has_information && result->information > UINT32_MAX);
}

static void send_status(struct task *task, const struct unit *unit,
                        const struct scsi_result *result, size_t in_len)
{
    bool descriptor_format = wants_descriptor_sense(unit, result);
    struct reply reply = { .status = result->status };

    reply.sense_len = (uint8_t)scsi_encode_sense(result, descriptor_format, reply.sense);
    task_complete(task, &reply, in_len);
}

static void send_abort_status(const struct entry *entry)
{
    static const struct {
        uint8_t key;
        uint16_t code;
    } senses[] = {
        [ABORT_STATUS_NO_UNIT] = { KEY_ILLEGAL_REQUEST, ASC_LUN_NOT_SUPPORTED },
        [ABORT_STATUS_WRITE_PROTECTED] = { KEY_DATA_PROTECT, ASC_WRITE_PROTECTED },
        [ABORT_STATUS_NO_COPY_TARGET] = { KEY_COPY_ABORTED, ASC_COPY_TARGET_NOT_REACHABLE },
    };

    if (entry->abort_status == ABORT_STATUS_SILENCE) {
        task_drop(entry->task);
        return;
    }

    struct scsi_result result = entry->abort_status == ABORT_STATUS_TASK_ABORTED
                                    ? scsi_status_only(STATUS_TASK_ABORTED)
                                    : scsi_check_condition(senses[entry->abort_status].key,
                                                           senses[entry->abort_status].code);

    send_status(entry->task, entry->command.unit, &result, 0);
}

/* Comes before the status, since sending that may bring in new commands or end the session. */
static void withdraw(struct entry *entry)
{
    TAILQ_REMOVE(&entry->command.nexus->server->entries, entry, link);
    entry_leave_stops(entry);
    if (entry->task)
        task_set_leave(entry);
    unit_check_disk(entry->command.unit);
}

static void entry_free(struct entry *entry)
{
    device_unref(entry->command.device);
    entry_drop_uses(entry);
    itl_unref(entry->command.itl);
    free(entry);
}

void command_finish_data(struct command *command, struct scsi_result result, size_t in_len)
{
    struct entry *entry = entry_of(command);

    withdraw(entry);
    if (entry->task && command->aborted)
        send_abort_status(entry);
    else if (entry->task)
        send_status(entry->task, command->unit, &result, in_len);
    entry_free(entry);
}

void command_finish(struct command *command, struct scsi_result result)
{
    command_finish_data(command, result, 0);
}

void command_reply(struct command *command, struct builder *data, size_t allocation_len)
{
    struct entry *entry = entry_of(command);
    struct builder reply = *data; /* it may be part of the handler's state */

    *data = (struct builder){ 0 };
    if (reply.failed || command->aborted || !entry->task) {
        command_finish(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
    } else {
        withdraw(entry);
        task_reply(entry->task, (struct view){ reply.data, min_u64(reply.len, allocation_len) });
        entry_free(entry);
    }
    builder_done(&reply);
}

void command_answer_early(struct command *command, struct scsi_result result)
{
    struct entry *entry = entry_of(command);
    struct task *task = entry->task;

    command->task = NULL;
    /* Someone may be waiting for an aborted command as a member of its task set. */
    if (!task || command->aborted)
        return;
    task_set_leave(entry);
    entry->task = NULL;
    command->cdb = NULL;
    send_status(task, command->unit, &result, 0);
}

void command_to_background(struct command *command)
{
    command_answer_early(command, scsi_good());
}
