/* A finished task's Data-In PDUs, status and residuals (RFC 7143 11.4 and 11.7). */
#include "transports/target/task/target_task.h"

static size_t bytes_to_send(const struct target_task *task)
{
    return min_u64(task->in_len, task->scsi.expected_in);
}

static bool is_bidirectional(const struct target_task *task)
{
    return task->reads && task->writes;
}

static void put_residual(uint8_t *header, enum pdu_field field, size_t expected, size_t wanted)
{
    bool read_half = field == AT_READ_RESIDUAL;
    if (wanted > expected) {
        header[AT_FLAGS] |= read_half ? PDU_READ_OVERFLOW : PDU_OVERFLOW;
        put_be(header + field, 4, wanted - expected);
    } else if (wanted < expected) {
        header[AT_FLAGS] |= read_half ? PDU_READ_UNDERFLOW : PDU_UNDERFLOW;
        put_be(header + field, 4, expected - wanted);
    }
}

static void put_status(const struct target_task *task, uint8_t *header)
{
    const struct task *scsi = &task->scsi;

    header[AT_STATUS] = task->status;
    if (task->writes || (scsi->expected_in == 0 && task->in_len == 0))
        put_residual(header, AT_RESIDUAL, scsi->expected_out, task->out_len);
    else
        put_residual(header, AT_RESIDUAL, scsi->expected_in, task->in_len);
    if (is_bidirectional(task))
        put_residual(header, AT_READ_RESIDUAL, scsi->expected_in, task->in_len);
}

/* Returns whether the PDU carries the status too. */
static bool frame_data(struct target_task *task, struct frame *frame)
{
    size_t burst = session_setting(task->session, SETTING_MAX_BURST);
    size_t burst_end = min_u64(round_down(task->sent, burst) + burst, bytes_to_send(task));
    size_t len =
        min_u64(burst_end - task->sent, session_setting(task->session, SETTING_HOST_MAX_SEGMENT));
    uint8_t *header = frame->head;

    header[0] = PDU_DATA_IN;
    put_be(header + AT_TRANSFER_TAG, 4, PDU_NO_TAG);
    put_be(header + AT_DATA_SN, 4, task->data_sn++);
    put_be(header + AT_OFFSET, 4, task->sent);
    frame->data = (struct view){ task->scsi.data_in + task->sent, len };
    task->sent += len;
    if (task->sent == burst_end)
        header[AT_FLAGS] = PDU_FINAL;
    if (task->sent < bytes_to_send(task) || task->status != STATUS_GOOD ||
        task->sense_segment_len > 0 || is_bidirectional(task))
        return false;
    header[AT_FLAGS] |= PDU_HAS_STATUS;
    put_status(task, header);
    return true;
}

static bool frame_next(struct outgoing *outgoing, struct frame *frame)
{
    struct target_task *task = CONTAINER_OF(outgoing, struct target_task, outgoing);
    uint8_t *header = frame->head;

    put_be(header + AT_TAG, 4, task->scsi.tag);
    if (task->sent < bytes_to_send(task))
        return frame_data(task, frame);
    header[0] = PDU_RESPONSE;
    header[AT_FLAGS] = PDU_FINAL;
    put_be(header + AT_DATA_SN, 4, task->data_sn);
    put_status(task, header);
    frame->data = (struct view){ task->sense_segment, task->sense_segment_len };
    return true;
}

static void release(struct outgoing *outgoing)
{
    target_task_free(CONTAINER_OF(outgoing, struct target_task, outgoing));
}

void target_task_respond(struct target_task *task)
{
    if (bytes_to_send(task) == 0)
        target_task_release_memory(task);
    task->outgoing =
        (struct outgoing){ .next = frame_next, .release = release, .frees_slot = true };
    sender_queue(task->session, &task->outgoing);
}
