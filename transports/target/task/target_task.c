/* A task's way from its command PDU, through the server, to its response.
 *
 *   NEW         The server has the command, and has not asked for its data yet.
 *   WAITING     It called task_prepare(), and there is no buffer yet.
 *   COLLECTING  The host's data is arriving: immediate, unsolicited, or asked for by R2T.
 *   READY       The server has been given the data, or the reason why it will not come.
 *   ANSWERED    The server has let go. The response is queued once the host owes no more data.
 *
 * The server may answer or drop a task in any state before the last. */
#include "transports/target/task/target_task.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define ASC_WRONG_AMOUNT_OF_DATA 0x0c0d

static struct target_task *target_task_of(struct task *scsi)
{
    return CONTAINER_OF(scsi, struct target_task, scsi);
}

void target_task_free(struct target_task *task)
{
    target_task_release_memory(task);
    free(task);
}

static void detach(struct target_task *task)
{
    if (task->session->receiving == task)
        task->session->receiving = NULL;
    LIST_REMOVE(task, link);
}

void target_task_discard(struct target_task *task)
{
    struct session *session = task->session;
    detach(task);
    target_task_free(task);
    window_free_slot(session);
    sender_flush_soon(session);
}

void target_tasks_abandon(struct session *session)
{
    struct target_task *task = LIST_FIRST(&session->tasks);

    session->receiving = NULL;
    target_tasks_stop_granting(session);
    while (task) {
        struct target_task *next = LIST_NEXT(task, link);
        if (task->state == TASK_ANSWERED)
            target_task_discard(task);
        task = next;
    }
}

/* Only the first failure counts. */
static void fail(struct target_task *task, struct scsi_result failure)
{
    if (scsi_is_good(&task->failure))
        task->failure = failure;
}

/* SAM keeps TASK SET FULL for a host that has another command there to wait for. */
static uint8_t refusal_status(const struct session *session)
{
    return session->window.slots_used > 1 ? STATUS_TASK_SET_FULL : STATUS_BUSY;
}

void target_task_lacks_memory(struct target_task *task)
{
    fail(task, scsi_status_only(refusal_status(task->session)));
}

/* Opens the unsolicited sequence, if any. Returns false if the host may not send it. */
static bool expect_unsolicited(struct target_task *task, const uint8_t *header)
{
    struct session *session = task->session;
    size_t immediate = pdu_data_len(header);
    size_t limit = min_u64(task->scsi.expected_out, session_setting(session, SETTING_FIRST_BURST));
    bool more = !(header[AT_FLAGS] & PDU_FINAL) && immediate < limit;

    task->owed_since_ms = session->target->clock_ms;
    task->sequence = (struct sequence){
        .open = more || immediate > 0,
        .transfer_tag = PDU_NO_TAG,
        .end = more ? limit : immediate,
    };
    if (immediate > 0)
        session->receiving = task;
    return immediate <= limit &&
           (immediate == 0 || session_setting(session, SETTING_IMMEDIATE_DATA)) &&
           !(more && session_setting(session, SETTING_INITIAL_R2T));
}

static void solicit(struct target_task *task)
{
    struct session *session = task->session;
    uint8_t header[PDU_HEADER_LEN] = { PDU_R2T, PDU_FINAL };
    size_t len = min_u64(task->scsi.data_out_len - task->received,
                         session_setting(session, SETTING_MAX_BURST));

    /* One deadline for all the bursts, or a trickle could keep the buffer for hours. */
    if (task->data_sn == 0)
        task->owed_since_ms = session->target->clock_ms;
    task->sequence = (struct sequence){
        .open = true,
        .transfer_tag = session_new_transfer_tag(session),
        .end = task->received + len,
    };
    put_be(header + AT_LUN, 8, task->scsi.lun);
    put_be(header + AT_TAG, 4, task->scsi.tag);
    put_be(header + AT_TRANSFER_TAG, 4, task->sequence.transfer_tag);
    put_be(header + AT_DATA_SN, 4, task->data_sn++);
    put_be(header + AT_OFFSET, 4, task->received);
    put_be(header + AT_DESIRED_LEN, 4, len);
    sender_message(session, header, (struct view){ 0 });
}

/* The newest with that tag, or NULL. */
static struct target_task *find_by_tag(const struct session *session, uint32_t tag)
{
    struct target_task *task;
    LIST_FOREACH (task, &session->tasks, link) {
        if (task->scsi.tag == tag)
            break;
    }
    return task;
}

static void report_failure(struct target_task *task)
{
    struct scsi_result failure = task->failure; /* the server may free the task first */
    target_task_stop_waiting(task);
    task->state = TASK_READY;
    task->out_len = 0;
    task->ready(&task->scsi, &failure);
}

void target_task_advance(struct target_task *task)
{
    bool running = task->session->phase == PHASE_RUNNING;

    if (task->state == TASK_ANSWERED) {
        if (!running) {
            target_task_discard(task);
        } else if (!task->sequence.open) {
            /* Not before: the host may still be sending from the task (RFC 7143 11.4.2). */
            detach(task);
            target_task_respond(task);
        }
        return;
    }
    if (!running || !task->ready || task->state == TASK_READY)
        return;
    if (task->failure.status != STATUS_GOOD) {
        report_failure(task);
    } else if (task->state == TASK_COLLECTING && !task->sequence.open) {
        if (task->received < task->scsi.data_out_len) {
            solicit(task);
            return;
        }
        task->state = TASK_READY;
        task->ready(&task->scsi, NULL);
    }
}

static void answer(struct target_task *task, const struct reply *reply, size_t in_len)
{
    assert(task->state != TASK_ANSWERED);
    target_task_stop_waiting(task);
    task->state = TASK_ANSWERED;
    task->in_len = in_len;
    task->status = reply->status;
    if (reply->sense_len > 0) {
        size_t len = min_u64(reply->sense_len, SENSE_MAX);
        put_be(task->sense_segment, 2, len);
        memcpy(task->sense_segment + 2, reply->sense, len);
        task->sense_segment_len = 2 + len;
    }
    target_task_advance(task);
}

static void refuse(struct target_task *task, struct scsi_result result)
{
    struct reply reply = reply_from_result(result);
    answer(task, &reply, 0);
}

void target_task_begin_command(struct session *session)
{
    const uint8_t *header = session->framer.header;
    struct task parsed;

    int error = pdu_parse_command(
        header, (struct view){ header + PDU_HEADER_LEN, pdu_ahs_len(header) }, &parsed);
    if (error == -EBADMSG) {
        sender_reject(session, REJECT_INVALID_FIELD);
        return;
    }
    if (!window_take_slot(session, header))
        return;
    struct target_task *task = calloc(1, sizeof *task);
    if (!task) {
        session_fail(session, "out of memory");
        return;
    }
    task->scsi = parsed;
    task->scsi.overlapped = find_by_tag(session, parsed.tag) != NULL;
    task->session = session;
    task->writes = header[AT_FLAGS] & PDU_WRITE;
    task->reads = header[AT_FLAGS] & PDU_READ;
    LIST_INSERT_HEAD(&session->tasks, task, link);

    if (!expect_unsolicited(task, header)) {
        refuse(task, scsi_check_condition(KEY_ABORTED_COMMAND, ASC_UNEXPECTED_UNSOLICITED_DATA));
    } else if (error) {
        refuse(task, scsi_illegal_request(ASC_INVALID_FIELD_IN_CDB));
    } else {
        session->with_server++;
        session->target->ops->command(session->nexus, &task->scsi);
    }
}

/* A Data-Out PDU that is out of place fails its command and leaves the session alone (RFC 7143
 * 7.8, 7.9 and 11.4.7.2). */
static void fail_data(struct target_task *task, uint16_t code)
{
    fail(task, scsi_check_condition(KEY_ABORTED_COMMAND, code));
}

void target_task_begin_data(struct session *session)
{
    const uint8_t *header = session->framer.header;
    uint32_t transfer_tag = get_be32(header + AT_TRANSFER_TAG);
    struct target_task *task = find_by_tag(session, get_be32(header + AT_TAG));

    /* Data for an aborted task may have been under way. */
    if (!task)
        return;
    struct sequence *sequence = &task->sequence;
    if (!sequence->open || transfer_tag != sequence->transfer_tag) {
        fail_data(task, transfer_tag == PDU_NO_TAG ? ASC_UNEXPECTED_UNSOLICITED_DATA
                                                   : ASC_DATA_PHASE_ERROR);
        target_task_advance(task);
        return;
    }
    if (get_be32(header + AT_DATA_SN) != sequence->data_sn++ ||
        get_be32(header + AT_OFFSET) != task->received)
        fail_data(task, ASC_PROTOCOL_CRC_ERROR);
    else if (!range_fits(task->received, pdu_data_len(header), sequence->end))
        fail_data(task, ASC_WRONG_AMOUNT_OF_DATA);
    session->receiving = task;
}

struct iovec target_task_room(struct target_task *task, size_t at)
{
    uint8_t *store = task->scsi.data_out;
    size_t len = task->scsi.data_out_len;

    if (task->failure.status != STATUS_GOOD || task->state > TASK_COLLECTING)
        return (struct iovec){ 0 };
    if (task->state != TASK_COLLECTING) {
        if (!task->early.data && !target_task_allocate_early(task))
            target_task_lacks_memory(task);
        store = task->early.data;
        len = task->early.len;
    }
    at += task->received;
    return at < len ? (struct iovec){ store + at, len - at } : (struct iovec){ 0 };
}

void target_task_end_data(struct target_task *task, bool intact)
{
    const uint8_t *header = task->session->framer.header;
    struct sequence *sequence = &task->sequence;

    if (!intact)
        fail_data(task, ASC_PROTOCOL_CRC_ERROR);
    task->received += pdu_data_len(header);
    if (task->received >= sequence->end) {
        sequence->open = false;
    } else if (header[AT_FLAGS] & PDU_FINAL) {
        sequence->open = false;
        if (sequence->transfer_tag != PDU_NO_TAG)
            fail_data(task, ASC_WRONG_AMOUNT_OF_DATA);
    }
    target_task_advance(task);
}

bool target_tasks_overdue(const struct session *session)
{
    const struct target *target = session->target;
    const struct target_task *task;

    LIST_FOREACH (task, &session->tasks, link) {
        if (task->sequence.open &&
            target->clock_ms - task->owed_since_ms > target->limits.transfer_ms)
            return true;
    }
    return false;
}

void task_prepare(struct task *task, size_t out_len, size_t in_len,
                  void (*ready)(struct task *task, const struct scsi_result *failure))
{
    struct target_task *self = target_task_of(task);

    assert(!self->ready);
    assert(out_len <= TASK_MAX_TRANSFER_BYTES && in_len <= TASK_MAX_TRANSFER_BYTES);
    self->ready = ready;
    self->out_len = out_len;
    self->in_len = in_len;
    task->data_out_len = min_u64(out_len, task->expected_out);
    /* A host that marks a write as a read would take the residual for a short read, and go on. */
    if (out_len > 0 && !self->writes && task->expected_in > 0)
        fail(self, scsi_illegal_request(ASC_INVALID_FIELD_IN_IU));
    if (self->failure.status != STATUS_GOOD)
        target_task_advance(self);
    else if (self->session->phase == PHASE_RUNNING)
        target_task_find_memory(self);
}

void task_complete(struct task *task, const struct reply *reply, size_t in_len)
{
    struct target_task *self = target_task_of(task);

    assert(in_len == 0 || (task->data_in && in_len <= self->in_len));
    session_handed_back(self->session);
    answer(self, reply, in_len);
}

void task_reply(struct task *task, struct view data)
{
    static const struct reply good = { .status = STATUS_GOOD };
    struct target_task *self = target_task_of(task);
    size_t len = min_u64(data.len, task->expected_in);

    session_handed_back(self->session);
    if (len == 0 || target_task_keep_reply(self, (struct view){ data.data, len }))
        answer(self, &good, data.len);
    else
        refuse(self, scsi_status_only(refusal_status(self->session)));
}

void task_drop(struct task *task)
{
    struct target_task *self = target_task_of(task);
    session_handed_back(self->session);
    target_task_stop_waiting(self);
    target_task_discard(self);
}
