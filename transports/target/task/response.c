/* A finished task's Data-In PDUs, status and residuals (RFC 7143 11.4 and 11.7). */
#include "transports/target/task/transfer.h"

static size_t bytes_to_send(const struct transfer *transfer)
{
    return min_u64(transfer->in_len, transfer->task.expected_in);
}

static bool is_bidirectional(const struct transfer *transfer)
{
    return transfer->reads && transfer->writes;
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

static void put_status(const struct transfer *transfer, uint8_t *header)
{
    const struct task *task = &transfer->task;

    header[AT_STATUS] = transfer->status;
    if (transfer->writes || (task->expected_in == 0 && transfer->in_len == 0))
        put_residual(header, AT_RESIDUAL, task->expected_out, transfer->out_len);
    else
        put_residual(header, AT_RESIDUAL, task->expected_in, transfer->in_len);
    if (is_bidirectional(transfer))
        put_residual(header, AT_READ_RESIDUAL, task->expected_in, transfer->in_len);
}

/* Returns whether the PDU carries the status too. */
static bool frame_data(struct transfer *transfer, struct frame *frame)
{
    size_t burst = session_setting(transfer->session, SETTING_MAX_BURST);
    size_t burst_end = min_u64(round_down(transfer->sent, burst) + burst, bytes_to_send(transfer));
    size_t len = min_u64(burst_end - transfer->sent,
                         session_setting(transfer->session, SETTING_HOST_MAX_SEGMENT));
    uint8_t *header = frame->head;

    header[0] = PDU_DATA_IN;
    put_be(header + AT_TRANSFER_TAG, 4, PDU_NO_TAG);
    put_be(header + AT_DATA_SN, 4, transfer->data_sn++);
    put_be(header + AT_OFFSET, 4, transfer->sent);
    frame->data = (struct view){ transfer->task.data_in + transfer->sent, len };
    transfer->sent += len;
    if (transfer->sent == burst_end)
        header[AT_FLAGS] = PDU_FINAL;
    if (transfer->sent < bytes_to_send(transfer) || transfer->status != STATUS_GOOD ||
        transfer->sense_segment_len > 0 || is_bidirectional(transfer))
        return false;
    header[AT_FLAGS] |= PDU_HAS_STATUS;
    put_status(transfer, header);
    return true;
}

static bool frame_next(struct outgoing *outgoing, struct frame *frame)
{
    struct transfer *transfer = CONTAINER_OF(outgoing, struct transfer, outgoing);
    uint8_t *header = frame->head;

    put_be(header + AT_TAG, 4, transfer->task.tag);
    if (transfer->sent < bytes_to_send(transfer))
        return frame_data(transfer, frame);
    header[0] = PDU_RESPONSE;
    header[AT_FLAGS] = PDU_FINAL;
    put_be(header + AT_DATA_SN, 4, transfer->data_sn);
    put_status(transfer, header);
    frame->data = (struct view){ transfer->sense_segment, transfer->sense_segment_len };
    return true;
}

static void release(struct outgoing *outgoing)
{
    transfer_free(CONTAINER_OF(outgoing, struct transfer, outgoing));
}

void transfer_respond(struct transfer *transfer)
{
    if (bytes_to_send(transfer) == 0)
        transfer_release_memory(transfer);
    transfer->outgoing =
        (struct outgoing){ .next = frame_next, .release = release, .frees_slot = true };
    sender_queue(transfer->session, &transfer->outgoing);
}
