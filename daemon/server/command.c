/* The path of a command: into the task set, through the checks that all commands share, to its
 * handler, and back to the host. Any check may end it, and an abort replaces its status. */
#include "daemon/server/internal.h"
#include "transports/support/log.h"

#include <assert.h>
#include <stdlib.h>

#define ASC_INVALID_MESSAGE 0x4900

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
    if (type->needs_disk && !unit->lun->device)
        return unit_readiness(unit);
    if (type->writes_disk && !command_may_write(command))
        return scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED);
    return scsi_good();
}

static struct scsi_result admit(struct command *command)
{
    if (command->attribute == TASK_ACA)
        return scsi_illegal_request(ASC_INVALID_MESSAGE);
    if (!command->type || !command->type->ignores_attentions) {
        uint16_t attention = itl_take_attention(command->itl);

        if (attention != ASC_NONE)
            return scsi_check_condition(KEY_UNIT_ATTENTION, attention);
    }

    struct scsi_result result = command_check_cdb(command);

    if (!command->type || !scsi_is_good(&result))
        return result;
    result = check_access(command);
    if (!scsi_is_good(&result))
        return result;
    if (command->type->needs_disk)
        command->device = device_ref(command->unit->lun->device);
    return command->type->measure ? command->type->measure(command) : result;
}

/* The abort status takes the place of the result. */
static void finish_aborted(struct command *command)
{
    command_finish(command, scsi_good());
}

static void run(struct task *task, const struct scsi_result *failure)
{
    struct command *command = task->owner;

    command->abort = NULL;
    if (command->aborted)
        finish_aborted(command);
    else if (failure)
        command_finish(command, *failure);
    else if (command->type->report)
        command_report(command, command->type->report);
    else
        command->type->run(command);
}

static void report_overlap(void *command)
{
    command_finish(command, scsi_check_condition(KEY_ABORTED_COMMAND, ASC_OVERLAPPED_COMMANDS));
}

/* The status tells the host that its other commands are over (SAM-5 5.10), so it waits for that. */
static void refuse_overlapped(struct command *command)
{
    struct command_filter filter = { .nexus = command->nexus, .no_preemptors = true };

    command->abort = NULL;
    server_await_aborted(command->nexus->server, &command->others, &filter, report_overlap,
                         command);
}

static void on_enabled(struct command *command)
{
    if (command->task->overlapped && !command->aborted) {
        refuse_overlapped(command);
        return;
    }

    struct scsi_result result = command->aborted ? scsi_good() : admit(command);

    if (!scsi_is_good(&result))
        command_finish(command, result);
    else if (command->out_len > 0 || command->in_len > 0)
        task_prepare(command->task, command->out_len, command->in_len, run);
    else
        run(command->task, NULL);
}

void nexus_command(void *context, struct task *task)
{
    struct nexus *nexus = context;
    struct server *server = nexus->server;
    struct unit *unit = nexus_find_unit(nexus, task->lun);

    if (task->overlapped) {
        log_warning("%s reused the tag of an unanswered command, so all its commands are aborted",
                    nexus->info.initiator);
        server_abort(server, &(struct command_filter){ .nexus = nexus }, nexus);
    }
    if (!unit) {
        server->index.table->answer_without_unit(nexus, task);
        return;
    }

    const struct command_type *type = unit_find_command(unit, task);
    bool goes_first = type && type->head_of_queue && task->attribute == TASK_SIMPLE;
    struct itl_nexus *itl = nexus_open_itl(nexus, unit);
    struct command *command = itl ? malloc(sizeof(*command)) : NULL;

    if (!command) {
        task_complete(task, &(struct reply){ .status = STATUS_BUSY }, 0);
        return;
    }
    *command = (struct command){
        .services = server->services,
        .table = server->index.table,
        .type = type,
        .task = task,
        .cdb = task->cdb,
        .itl = itl,
        .nexus = nexus,
        .unit = unit,
        .abort = finish_aborted,
        .tag = task->tag,
        .attribute = goes_first ? TASK_HEAD_OF_QUEUE : task->attribute,
    };
    itl->references++;
    task->owner = command;
    TAILQ_INSERT_TAIL(&server->commands, command, link);
    lun_check(unit->lun);
    task_set_enter(command, on_enabled);
}

struct scsi_result command_measure_list(struct command *command, size_t max_bytes)
{
    if (command_length(command) > max_bytes)
        return scsi_illegal_field(ASC_PARAMETER_LIST_LENGTH, FIELD_IN_CDB,
                                  command->type->length.at);
    command->out_len = command_length(command);
    return scsi_good();
}

void *command_new_state(struct command *command, size_t size)
{
    assert(!command->state);
    void *state = command->state = calloc(1, size);
    if (!state)
        command_finish(command, scsi_status_only(STATUS_BUSY));
    return state;
}

static bool wants_descriptor_sense(const struct unit *unit, const struct scsi_result *result)
{
    /* A host that has yet to hear of a reset or of new mode parameters cannot know D_SENSE. */
    if (result->key == KEY_UNIT_ATTENTION &&
        (is_reset_attention(result->code) || result->code == ASC_MODE_PARAMETERS_CHANGED))
        return false;
    return unit->mode.descriptor_sense ||
           (result->has_information && result->information > UINT32_MAX);
}

static void send_status(struct task *task, const struct unit *unit,
                        const struct scsi_result *result, size_t in_len)
{
    bool descriptor_format = wants_descriptor_sense(unit, result);
    struct reply reply = { .status = result->status };

    reply.sense_len = (uint8_t)scsi_encode_sense(result, descriptor_format, reply.sense);
    task_complete(task, &reply, in_len);
}

static void send_abort_status(const struct command *command)
{
    static const struct {
        uint8_t key;
        uint16_t code;
    } senses[] = {
        [ABORT_FOR_NO_UNIT] = { KEY_ILLEGAL_REQUEST, ASC_LUN_NOT_SUPPORTED },
        [ABORT_FOR_WRITE_PROTECTED] = { KEY_DATA_PROTECT, ASC_WRITE_PROTECTED },
        [ABORT_FOR_NO_COPY_TARGET] = { KEY_COPY_ABORTED, ASC_COPY_TARGET_NOT_REACHABLE },
    };

    if (command->abort_status == ABORT_SILENTLY) {
        task_drop(command->task);
        return;
    }

    struct scsi_result result = command->abort_status == ABORT_WITH_TASK_ABORTED
                                    ? scsi_status_only(STATUS_TASK_ABORTED)
                                    : scsi_check_condition(senses[command->abort_status].key,
                                                           senses[command->abort_status].code);

    send_status(command->task, command->unit, &result, 0);
}

/* Comes before the status, since sending that may bring in new commands or end the session. */
static void withdraw(struct command *command)
{
    TAILQ_REMOVE(&command->nexus->server->commands, command, link);
    command_leave_abort_waits(command);
    if (command->task)
        task_set_leave(command);
    lun_check(command->unit->lun);
}

static void command_free(struct command *command)
{
    device_unref(command->device);
    for (size_t i = 0; i < command->use_count; i++)
        unit_unref(command->uses[i].unit);
    free(command->uses);
    itl_unref(command->itl);
    free(command->state);
    free(command);
}

void command_finish_data(struct command *command, struct scsi_result result, size_t in_len)
{
    withdraw(command);
    if (command->task && command->aborted)
        send_abort_status(command);
    else if (command->task)
        send_status(command->task, command->unit, &result, in_len);
    command_free(command);
}

void command_finish(struct command *command, struct scsi_result result)
{
    command_finish_data(command, result, 0);
}

void command_report(struct command *command, command_report_fn *report)
{
    struct builder data = { 0 };
    struct scsi_result result = report(command, &data);

    if (!scsi_is_good(&result) || command->aborted || !command->task) {
        command_finish(command, result);
    } else if (data.failed) {
        command_finish(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
    } else {
        withdraw(command);
        task_reply(command->task,
                   (struct view){ data.data, min_u64(data.len, command_length(command)) });
        command_free(command);
    }
    builder_done(&data);
}

void command_answer_early(struct command *command, struct scsi_result result)
{
    struct task *task = command->task;

    /* Someone may be waiting for an aborted command as a member of its task set. */
    if (!task || command->aborted)
        return;
    task_set_leave(command);
    command->task = NULL;
    command->cdb = NULL;
    send_status(task, command->unit, &result, 0);
}
