/* Data from the host: immediate, unsolicited and asked for by R2T. A PDU that is out of place
 * fails its command and leaves the session alone (RFC 7143 7.8, 7.9 and 11.4.7.2). */
#include "transports/target/task/transfer.h"

#define ASC_WRONG_AMOUNT_OF_DATA 0x0c0d

bool transfer_expect_unsolicited(struct transfer *transfer, const uint8_t *header)
{
    struct session *session = transfer->session;
    size_t immediate = pdu_data_len(header);
    size_t limit =
        min_u64(transfer->task.expected_out, session_setting(session, SETTING_FIRST_BURST));
    bool more = !(header[AT_FLAGS] & PDU_FINAL) && immediate < limit;

    transfer->owed_since_ms = session->target->clock_ms;
    transfer->sequence = (struct sequence){
        .open = more || immediate > 0,
        .transfer_tag = PDU_NO_TAG,
        .end = more ? limit : immediate,
    };
    if (immediate > 0)
        session->receiving = transfer;
    return immediate <= limit &&
           (immediate == 0 || session_setting(session, SETTING_IMMEDIATE_DATA)) &&
           !(more && session_setting(session, SETTING_INITIAL_R2T));
}

void transfer_solicit(struct transfer *transfer)
{
    struct session *session = transfer->session;
    uint8_t header[PDU_HEADER_LEN] = { PDU_R2T, PDU_FINAL };
    size_t len = min_u64(transfer->task.data_out_len - transfer->received,
                         session_setting(session, SETTING_MAX_BURST));

    /* One deadline for all the bursts, or a trickle could keep the buffer for hours. */
    if (transfer->data_sn == 0)
        transfer->owed_since_ms = session->target->clock_ms;
    transfer->sequence = (struct sequence){
        .open = true,
        .transfer_tag = session_new_transfer_tag(session),
        .end = transfer->received + len,
    };
    put_be(header + AT_LUN, 8, transfer->task.lun);
    put_be(header + AT_TAG, 4, transfer->task.tag);
    put_be(header + AT_TRANSFER_TAG, 4, transfer->sequence.transfer_tag);
    put_be(header + AT_DATA_SN, 4, transfer->data_sn++);
    put_be(header + AT_OFFSET, 4, transfer->received);
    put_be(header + AT_DESIRED_LEN, 4, len);
    sender_message(session, header, (struct view){ 0 });
}

static void fail(struct transfer *transfer, uint16_t code)
{
    transfer_fail(transfer, STATUS_CHECK_CONDITION, KEY_ABORTED_COMMAND, code);
}

struct transfer *transfer_find(const struct session *session, uint32_t tag)
{
    struct transfer *transfer;
    LIST_FOREACH (transfer, &session->transfers, link) {
        if (transfer->task.tag == tag)
            break;
    }
    return transfer;
}

void transfer_begin_data(struct session *session)
{
    const uint8_t *header = session->framer.header;
    uint32_t transfer_tag = get_be32(header + AT_TRANSFER_TAG);
    struct transfer *transfer = transfer_find(session, get_be32(header + AT_TAG));

    /* Data for an aborted task may have been under way. */
    if (!transfer)
        return;
    struct sequence *sequence = &transfer->sequence;
    if (!sequence->open || transfer_tag != sequence->transfer_tag) {
        fail(transfer,
             transfer_tag == PDU_NO_TAG ? ASC_UNEXPECTED_UNSOLICITED_DATA : ASC_DATA_PHASE_ERROR);
        transfer_advance(transfer);
        return;
    }
    if (get_be32(header + AT_DATA_SN) != sequence->data_sn++ ||
        get_be32(header + AT_OFFSET) != transfer->received)
        fail(transfer, ASC_PROTOCOL_CRC_ERROR);
    else if (!range_fits(transfer->received, pdu_data_len(header), sequence->end))
        fail(transfer, ASC_WRONG_AMOUNT_OF_DATA);
    session->receiving = transfer;
}

struct iovec transfer_room(struct transfer *transfer, size_t at)
{
    uint8_t *store = transfer->task.data_out;
    size_t len = transfer->task.data_out_len;

    if (transfer->failure.status != STATUS_GOOD || transfer->state > TRANSFER_COLLECTING)
        return (struct iovec){ 0 };
    if (transfer->state != TRANSFER_COLLECTING) {
        if (!transfer->early.data && !transfer_allot_early(transfer))
            transfer_turn_away(transfer);
        store = transfer->early.data;
        len = transfer->early.len;
    }
    at += transfer->received;
    return at < len ? (struct iovec){ store + at, len - at } : (struct iovec){ 0 };
}

void transfer_end_data(struct transfer *transfer, bool intact)
{
    const uint8_t *header = transfer->session->framer.header;
    struct sequence *sequence = &transfer->sequence;

    if (!intact)
        fail(transfer, ASC_PROTOCOL_CRC_ERROR);
    transfer->received += pdu_data_len(header);
    if (transfer->received >= sequence->end) {
        sequence->open = false;
    } else if (header[AT_FLAGS] & PDU_FINAL) {
        sequence->open = false;
        if (sequence->transfer_tag != PDU_NO_TAG)
            fail(transfer, ASC_WRONG_AMOUNT_OF_DATA);
    }
    transfer_advance(transfer);
}

bool transfers_overdue(const struct session *session)
{
    const struct target *target = session->target;
    const struct transfer *transfer;

    LIST_FOREACH (transfer, &session->transfers, link) {
        if (transfer->sequence.open &&
            target->clock_ms - transfer->owed_since_ms > target->limits.transfer_ms)
            return true;
    }
    return false;
}
