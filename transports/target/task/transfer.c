/* A task's way from its command PDU, through the server, to its response. */
#include "transports/target/task/transfer.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

static struct transfer *transfer_of(struct task *task)
{
    return CONTAINER_OF(task, struct transfer, task);
}

void transfer_free(struct transfer *transfer)
{
    transfer_release_memory(transfer);
    free(transfer);
}

static void detach(struct transfer *transfer)
{
    if (transfer->session->receiving == transfer)
        transfer->session->receiving = NULL;
    LIST_REMOVE(transfer, link);
}

void transfer_discard(struct transfer *transfer)
{
    struct session *session = transfer->session;
    detach(transfer);
    transfer_free(transfer);
    window_free_slot(session);
    sender_flush_soon(session);
}

void transfers_abandon(struct session *session)
{
    struct transfer *transfer = LIST_FIRST(&session->transfers);

    session->receiving = NULL;
    memory_stop_granting(session);
    while (transfer) {
        struct transfer *next = LIST_NEXT(transfer, link);
        if (transfer->state == TRANSFER_ANSWERED)
            transfer_discard(transfer);
        transfer = next;
    }
}

void transfer_fail(struct transfer *transfer, uint8_t status, uint8_t key, uint16_t code)
{
    if (transfer->failure.status != STATUS_GOOD)
        return;
    transfer->failure.status = status;
    transfer->failure.key = key;
    transfer->failure.code = code;
}

/* SAM keeps TASK SET FULL for a host that has another command there to wait for. */
static uint8_t refusal_status(const struct session *session)
{
    return session->window.slots_used > 1 ? STATUS_TASK_SET_FULL : STATUS_BUSY;
}

void transfer_turn_away(struct transfer *transfer)
{
    transfer_fail(transfer, refusal_status(transfer->session), KEY_NO_SENSE, ASC_NONE);
}

static void report_failure(struct transfer *transfer)
{
    struct scsi_result failure =
        transfer->failure.status == STATUS_CHECK_CONDITION
            ? scsi_check_condition(transfer->failure.key, transfer->failure.code)
            : scsi_status_only(transfer->failure.status);
    transfer_stop_waiting(transfer);
    transfer->state = TRANSFER_READY;
    transfer->out_len = 0;
    transfer->ready(&transfer->task, &failure);
}

void transfer_advance(struct transfer *transfer)
{
    bool running = transfer->session->phase == PHASE_RUNNING;

    if (transfer->state == TRANSFER_ANSWERED) {
        if (!running) {
            transfer_discard(transfer);
        } else if (!transfer->sequence.open) {
            /* Not before: the host may still be sending from the task (RFC 7143 11.4.2). */
            detach(transfer);
            transfer_respond(transfer);
        }
        return;
    }
    if (!running || !transfer->ready || transfer->state == TRANSFER_READY)
        return;
    if (transfer->failure.status != STATUS_GOOD) {
        report_failure(transfer);
    } else if (transfer->state == TRANSFER_COLLECTING && !transfer->sequence.open) {
        if (transfer->received < transfer->task.data_out_len) {
            transfer_solicit(transfer);
            return;
        }
        transfer->state = TRANSFER_READY;
        transfer->ready(&transfer->task, NULL);
    }
}

static void answer(struct transfer *transfer, const struct reply *reply, size_t in_len)
{
    transfer_stop_waiting(transfer);
    transfer->state = TRANSFER_ANSWERED;
    transfer->in_len = in_len;
    transfer->status = reply->status;
    if (reply->sense_len > 0) {
        size_t len = min_u64(reply->sense_len, SENSE_MAX);
        put_be(transfer->sense_segment, 2, len);
        memcpy(transfer->sense_segment + 2, reply->sense, len);
        transfer->sense_segment_len = 2 + len;
    }
    transfer_advance(transfer);
}

static void refuse(struct transfer *transfer, struct scsi_result result)
{
    struct reply reply = reply_from_result(result);
    answer(transfer, &reply, 0);
}

void transfer_begin_command(struct session *session)
{
    const uint8_t *header = session->framer.header;
    struct task task;

    int error = pdu_parse_command(
        header, (struct view){ header + PDU_HEADER_LEN, pdu_ahs_len(header) }, &task);
    if (error == -EBADMSG) {
        sender_reject(session, REJECT_INVALID_FIELD);
        return;
    }
    if (!window_take_slot(session, header))
        return;
    struct transfer *transfer = calloc(1, sizeof *transfer);
    if (!transfer) {
        session_fail(session, "out of memory");
        return;
    }
    transfer->task = task;
    transfer->task.overlapped = transfer_find(session, task.tag) != NULL;
    transfer->session = session;
    transfer->writes = header[AT_FLAGS] & PDU_WRITE;
    transfer->reads = header[AT_FLAGS] & PDU_READ;
    LIST_INSERT_HEAD(&session->transfers, transfer, link);

    if (!transfer_expect_unsolicited(transfer, header)) {
        refuse(transfer,
               scsi_check_condition(KEY_ABORTED_COMMAND, ASC_UNEXPECTED_UNSOLICITED_DATA));
    } else if (error) {
        refuse(transfer, scsi_illegal_request(ASC_INVALID_FIELD_IN_CDB));
    } else {
        session->server_holds++;
        session->target->ops->command(session->nexus, &transfer->task);
    }
}

void task_prepare(struct task *task, size_t out_len, size_t in_len,
                  void (*ready)(struct task *task, const struct scsi_result *failure))
{
    struct transfer *transfer = transfer_of(task);

    assert(!transfer->ready);
    assert(out_len <= TASK_MAX_TRANSFER_BYTES && in_len <= TASK_MAX_TRANSFER_BYTES);
    transfer->ready = ready;
    transfer->out_len = out_len;
    transfer->in_len = in_len;
    task->data_out_len = min_u64(out_len, task->expected_out);
    /* A host that marks a write as a read would take the residual for a short read, and go on. */
    if (out_len > 0 && !transfer->writes && task->expected_in > 0)
        transfer_fail(transfer, STATUS_CHECK_CONDITION, KEY_ILLEGAL_REQUEST,
                      ASC_INVALID_FIELD_IN_IU);
    if (transfer->failure.status != STATUS_GOOD)
        transfer_advance(transfer);
    else if (transfer->session->phase == PHASE_RUNNING)
        transfer_find_memory(transfer);
}

void task_complete(struct task *task, const struct reply *reply, size_t in_len)
{
    struct transfer *transfer = transfer_of(task);

    assert(in_len == 0 || (task->data_in && in_len <= transfer->in_len));
    session_handed_back(transfer->session);
    answer(transfer, reply, in_len);
}

void task_reply(struct task *task, struct view data)
{
    static const struct reply good = { .status = STATUS_GOOD };
    struct transfer *transfer = transfer_of(task);
    size_t len = min_u64(data.len, task->expected_in);

    session_handed_back(transfer->session);
    if (len == 0 || transfer_keep_reply(transfer, (struct view){ data.data, len }))
        answer(transfer, &good, data.len);
    else
        refuse(transfer, scsi_status_only(refusal_status(transfer->session)));
}

void task_drop(struct task *task)
{
    struct transfer *transfer = transfer_of(task);
    session_handed_back(transfer->session);
    transfer_stop_waiting(transfer);
    transfer_discard(transfer);
}
