/* Commands in flight on one connection. Data moves straight between the socket and the caller's
 * buffer. libiscsi's parsed sense is not used, only the bytes. */
#include "transports/remote/link/iscsi.h"

#include <errno.h>
#include <stdlib.h>

/* libiscsi walks its lists for every PDU, so they must stay short. */
#define MAX_SENT 256

enum {
    PDU_SCSI_RESPONSE = 0x21,
    PDU_DATA_IN = 0x25,
    PDU_R2T = 0x31,
};

static void task_free(struct initiator_task *task)
{
    scsi_free_scsi_task(task->scsi);
    free(task);
}

static uint32_t tag_of(const uint8_t *header)
{
    return get_be32(header + 16);
}

static struct initiator_task *find_task(struct connection *connection, const uint8_t *header)
{
    struct initiator_task *task;
    TAILQ_FOREACH (task, &connection->sent, link)
        if (task->scsi->itt == tag_of(header))
            return task;
    return NULL;
}

/* libiscsi takes a read for complete whatever has arrived. */
static void count_data(struct initiator_task *task, const uint8_t *header)
{
    uint64_t at = get_be32(header + 40);
    if (task && at <= task->received_bytes)
        task->received_bytes = max_u64(task->received_bytes, at + get_be24(header + 5));
}

/* libiscsi queues all that is asked for. Without error recovery, nothing is asked for twice. */
static bool request_fits(struct initiator_task *task, const uint8_t *header)
{
    if (!task || !task->command->sends_data)
        return false;
    uint32_t len = get_be32(header + 44), whole_len = task->command->len_bytes;
    task->solicited_bytes += len;
    return range_fits(get_be32(header + 40), len, whole_len) && task->solicited_bytes <= whole_len;
}

bool tasks_admit(struct pdu_check *check, const uint8_t header[ISCSI_HEADER_LEN])
{
    struct connection *connection = CONTAINER_OF(check, struct connection, check);
    uint8_t opcode = header[0] & 0x3f;
    if (opcode == PDU_DATA_IN)
        count_data(find_task(connection, header), header);
    else if (opcode == PDU_R2T && !request_fits(find_task(connection, header), header))
        connection_fail(connection, REMOTE_NO_CONNECTION,
                        "the target asked for data that the command does not have");
    /* The status means nothing then (RFC 7143 11.4.3), but libiscsi would report it. */
    else if (opcode == PDU_SCSI_RESPONSE && header[2] != 0)
        connection_fail(connection, REMOTE_NO_CONNECTION, "the target reported a failure");
    return !connection->failed;
}

static void take_answer(const struct initiator_task *task, int status)
{
    struct link_command *command = task->command;
    const struct scsi_task *scsi = task->scsi;
    command->answered = true;
    command->overrun = scsi->residual_status == SCSI_RESIDUAL_OVERFLOW && scsi->residual > 0;
    command->moved_bytes = command->len_bytes;
    if (scsi->residual_status == SCSI_RESIDUAL_UNDERFLOW)
        command->moved_bytes -= (uint32_t)min_u64(scsi->residual, command->len_bytes);
    if (!command->sends_data)
        command->moved_bytes = (uint32_t)min_u64(command->moved_bytes, task->received_bytes);
    command->reply.status = status == SCSI_STATUS_CONDITION_MET ? STATUS_GOOD : (uint8_t)status;

    struct view rest = { scsi->datain.data, (size_t)scsi->datain.size }, length;
    if (status == SCSI_STATUS_CHECK_CONDITION && view_take(&rest, 2, &length)) {
        rest.len = min_u64(rest.len, get_be16(length.data));
        command->reply = reply_from(STATUS_CHECK_CONDITION, rest);
    }
}

static void on_answer(struct iscsi_context *context, int status, void *data, void *owner)
{
    (void)data;
    struct initiator_task *task = owner;
    struct connection *connection = task->connection;
    if (status < 0 || status > UINT8_MAX) {
        connection_fail(connection, REMOTE_NO_CONNECTION,
                        status == SCSI_STATUS_CANCELLED ? "the connection was lost"
                                                        : iscsi_get_error(context));
        return;
    }
    /* A libiscsi that reads by other means must not go unchecked. */
    if (tag_of(connection->check.header) != task->scsi->itt) {
        connection_fail(connection, REMOTE_NO_CONNECTION, "libiscsi read an answer unchecked");
        return;
    }
    take_answer(task, status);
    /* If the answer came early, libiscsi still has data queued for this task. It will find none
     * to send, which ends the connection. */
    task->scsi->iovector_out.niov = 0;
    TAILQ_REMOVE(&connection->sent, task, link);
    TAILQ_INSERT_TAIL(&connection->answered, task, link);
    connection->sent_count--;
}

static struct initiator_task *task_new(struct connection *connection, struct link_command *command)
{
    int direction = command->sends_data ? SCSI_XFER_WRITE : SCSI_XFER_READ;
    struct initiator_task *task = malloc(sizeof(*task));
    if (!task)
        return NULL;
    *task = (struct initiator_task){
        .connection = connection,
        .command = command,
        .scsi = scsi_create_task(command->cdb_len, command->cdb,
                                 command->len_bytes > 0 ? direction : SCSI_XFER_NONE,
                                 (int)command->len_bytes),
    };
    if (!task->scsi) {
        free(task);
        return NULL;
    }
    /* An empty vector for the other direction: without one, libiscsi would keep all the data that
     * a target cared to send. */
    *(command->sends_data ? &task->out : &task->in) =
        (struct scsi_iovec){ command->data, command->len_bytes };
    scsi_task_set_iov_in(task->scsi, &task->in, 1);
    scsi_task_set_iov_out(task->scsi, &task->out, 1);
    return task;
}

int tasks_send(struct channel *channel, struct link_command *command)
{
    struct connection *connection = connection_of(channel);
    struct initiator_task *task = task_new(connection, command);
    if (!task)
        return -ENOMEM;

    TAILQ_INSERT_TAIL(&connection->queued, task, link);
    connection_wake(connection);
    return 0;
}

void tasks_issue(struct connection *connection)
{
    struct initiator_task *task;
    while (!connection->failed && connection->sent_count < MAX_SENT &&
           (task = TAILQ_FIRST(&connection->queued))) {
        if (iscsi_scsi_command_async(connection->context, (int)(task->command->lun >> 48),
                                     task->scsi, on_answer, NULL, task) < 0) {
            connection_fail(connection, REMOTE_NO_MEMORY, iscsi_get_error(connection->context));
            return;
        }
        TAILQ_REMOVE(&connection->queued, task, link);
        TAILQ_INSERT_TAIL(&connection->sent, task, link);
        task->serial = connection->next_serial++;
        connection->sent_count++;
        connection->writes += task->command->sends_data;
    }
}

static void free_retired(struct connection *connection, uint64_t last_serial)
{
    struct initiator_task *task, *next;
    TAILQ_FOREACH_SAFE (task, &connection->retired, link, next) {
        if (task->serial > last_serial)
            break;
        TAILQ_REMOVE(&connection->retired, task, link);
        task_free(task);
    }
}

/* Queued data points at its task, so a write's task is kept until a command that was queued after
 * its end has been answered: by then all that was ahead has left the queue. */
static void retire(struct connection *connection, struct initiator_task *task, bool sent_data)
{
    free_retired(connection, task->serial);
    if (!sent_data) {
        task_free(task);
        return;
    }
    connection->writes--;
    task->serial = connection->next_serial;
    TAILQ_INSERT_TAIL(&connection->retired, task, link);
}

void tasks_deliver(struct connection *connection)
{
    struct initiator_task *task;
    while ((task = TAILQ_FIRST(&connection->answered))) {
        struct link_command *command = task->command;
        TAILQ_REMOVE(&connection->answered, task, link);
        retire(connection, task, command->sends_data);
        command->done(command);
    }
}

/* Time spent queued behind our own earlier commands is no fault of the device. */
bool tasks_age(struct connection *connection, uint32_t tick_ms, uint32_t device_timeout_ms)
{
    bool oldest = true, in_time = true;
    struct initiator_task *task;
    TAILQ_FOREACH (task, &connection->sent, link) {
        const struct link_command *command = task->command;
        if (!task->has_seen_tick) {
            /* It was there for only a part of this tick. */
            task->has_seen_tick = true;
            continue;
        }
        uint32_t limit_ms = command->timeout_ms ? command->timeout_ms : device_timeout_ms;
        if (command->timeout_ms || oldest)
            task->age_ms += tick_ms;
        if (!command->timeout_ms)
            oldest = false;
        if (command->hurried)
            task->hurried_ms += tick_ms;
        if (task->age_ms > limit_ms || task->hurried_ms > device_timeout_ms)
            in_time = false;
    }
    return in_time;
}

static void abandon_list(struct connection *connection, struct task_list *list)
{
    struct initiator_task *task;
    while ((task = TAILQ_FIRST(list))) {
        struct link_command *command = task->command;
        command->unsent = list == &connection->queued;
        command->waited_ms = (uint32_t)max_u64(task->age_ms, connection->silent_ms);
        TAILQ_REMOVE(list, task, link);
        task_free(task);
        command->done(command);
    }
}

void tasks_abandon(struct connection *connection)
{
    tasks_deliver(connection);
    abandon_list(connection, &connection->sent);
    abandon_list(connection, &connection->queued);
    free_retired(connection, UINT64_MAX);
}
