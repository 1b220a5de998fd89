#include "transports/target/session/session.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* One session's turn on the loop. */
#define BATCH_BYTES MIB

struct message {
    struct outgoing outgoing;
    struct sender *sender;
    uint8_t header[PDU_HEADER_LEN];
    size_t data_len;
    uint8_t data[];
};

static void flush_deferred(struct deferred *call)
{
    sender_flush(CONTAINER_OF(call, struct session, sender.flushing));
}

void sender_flush_soon(struct session *session)
{
    if (session->phase != PHASE_CLOSED && !(session->events & UV_WRITABLE))
        loop_defer(session->target->loop, &session->sender.flushing, flush_deferred);
}

void sender_queue(struct session *session, struct outgoing *outgoing)
{
    struct sender *sender = &session->sender;
    if (session->phase == PHASE_CLOSED) {
        outgoing->release(outgoing);
        return;
    }
    outgoing->queued_ms = session->target->clock_ms;
    TAILQ_INSERT_TAIL(&sender->queue, outgoing, link);
    if (!sender->unframed)
        sender->unframed = outgoing;
    sender_flush_soon(session);
}

static bool frame_message(struct outgoing *outgoing, struct frame *frame)
{
    const struct message *message = CONTAINER_OF(outgoing, struct message, outgoing);
    memcpy(frame->head, message->header, PDU_HEADER_LEN);
    frame->data = (struct view){ message->data, message->data_len };
    return true;
}

static void release_message(struct outgoing *outgoing)
{
    struct message *message = CONTAINER_OF(outgoing, struct message, outgoing);
    message->sender->message_bytes -= sizeof *message + message->data_len;
    free(message);
}

void sender_message(struct session *session, const uint8_t header[PDU_HEADER_LEN], struct view data)
{
    struct message *message = malloc(sizeof *message + data.len);
    if (!message) {
        session_fail(session, "out of memory");
        return;
    }
    message->outgoing = (struct outgoing){ .next = frame_message,
                                           .release = release_message,
                                           .frees_slot = pdu_opcode(header) == PDU_TMF_RESPONSE };
    message->sender = &session->sender;
    memcpy(message->header, header, PDU_HEADER_LEN);
    message->data_len = data.len;
    if (data.len > 0)
        memcpy(message->data, data.data, data.len);
    session->sender.message_bytes += sizeof *message + data.len;
    sender_queue(session, &message->outgoing);
}

void sender_reject(struct session *session, enum reject_reason reason)
{
    uint8_t header[PDU_HEADER_LEN] = { PDU_REJECT, PDU_FINAL, (uint8_t)reason };
    put_be(header + AT_TAG, 4, PDU_NO_TAG);
    sender_message(session, header, (struct view){ session->framer.header, PDU_HEADER_LEN });
}

static void put_sequence_numbers(struct session *session, uint8_t *header)
{
    uint8_t opcode = pdu_opcode(header);
    bool only_data = opcode == PDU_DATA_IN && !(header[AT_FLAGS] & PDU_HAS_STATUS);
    bool unasked =
        opcode == PDU_R2T || (opcode == PDU_NOP_IN && get_be32(header + AT_TAG) == PDU_NO_TAG);

    if (!only_data)
        put_be(header + AT_STAT_SN, 4, session->sender.stat_sn);
    if (!only_data && !unasked)
        session->sender.stat_sn++;
    put_be(header + AT_EXP_CMD_SN, 4, session->window.exp_cmd_sn);
    put_be(header + AT_MAX_CMD_SN, 4, window_announce(session));
}

static void seal(struct session *session, struct frame *frame)
{
    bool digests = pdu_opcode(frame->head) != PDU_LOGIN_RESPONSE;

    put_be(frame->head + AT_DATA_LEN, 3, frame->data.len);
    put_sequence_numbers(session, frame->head);
    frame->head_len = PDU_HEADER_LEN;
    frame->tail_len = (uint8_t)pdu_padding(frame->data.len);
    if (digests && session->framer.header_digest) {
        pdu_digest_put(frame->head + PDU_HEADER_LEN,
                       pdu_digest_add(PDU_DIGEST_START, frame->head, PDU_HEADER_LEN));
        frame->head_len += PDU_DIGEST_LEN;
    }
    if (digests && session->framer.data_digest && frame->data.len > 0) {
        uint32_t digest = pdu_digest_add(PDU_DIGEST_START, frame->data.data, frame->data.len);
        pdu_digest_put(frame->tail + frame->tail_len,
                       pdu_digest_add(digest, frame->tail, frame->tail_len));
        frame->tail_len += PDU_DIGEST_LEN;
    }
}

static void frame_batch(struct session *session)
{
    struct sender *sender = &session->sender;
    size_t bytes = 0;

    sender->first_frame = sender->frame_count = 0;
    while (sender->unframed && sender->frame_count < SENDER_BATCH_FRAMES && bytes < BATCH_BYTES) {
        struct outgoing *outgoing = sender->unframed;
        struct frame *frame = &sender->frames[sender->frame_count++];
        *frame = (struct frame){ 0 };
        if (outgoing->next(outgoing, frame)) {
            frame->last_of = outgoing;
            sender->unframed = TAILQ_NEXT(outgoing, link);
            if (outgoing->frees_slot)
                window_free_slot(session);
        }
        seal(session, frame);
        bytes += frame->data.len;
    }
}

static size_t list_unsent(const struct sender *sender, struct iovec *out)
{
    size_t count = 0, skip = sender->first_sent;
    for (size_t i = sender->first_frame; i < sender->frame_count; i++) {
        const struct frame *frame = &sender->frames[i];
        const struct view parts[] = { { frame->head, frame->head_len },
                                      frame->data,
                                      { frame->tail, frame->tail_len } };
        for (const struct view *part = parts; part < parts + COUNT_OF(parts); part++) {
            if (part->len > skip)
                out[count++] = (struct iovec){ (void *)(part->data + skip), part->len - skip };
            skip -= min_u64(skip, part->len);
        }
    }
    return count;
}

static void retire(struct sender *sender, struct outgoing *outgoing)
{
    TAILQ_REMOVE(&sender->queue, outgoing, link);
    outgoing->release(outgoing);
}

static void note_sent(struct sender *sender, size_t len)
{
    sender->first_sent += len;
    for (; sender->first_frame < sender->frame_count; sender->first_frame++) {
        const struct frame *frame = &sender->frames[sender->first_frame];
        size_t frame_len = frame->head_len + frame->data.len + frame->tail_len;
        if (sender->first_sent < frame_len)
            return;
        sender->first_sent -= frame_len;
        if (frame->last_of)
            retire(sender, frame->last_of);
    }
}

static void send_batch(struct session *session)
{
    struct sender *sender = &session->sender;
    struct iovec parts[3 * SENDER_BATCH_FRAMES];

    if (sender->first_frame == sender->frame_count)
        frame_batch(session);
    struct msghdr message = { .msg_iov = parts, .msg_iovlen = list_unsent(sender, parts) };
    ssize_t sent = sendmsg(session->fd, &message, MSG_NOSIGNAL);
    if (sent >= 0)
        note_sent(sender, (size_t)sent);
    else if (errno != EAGAIN && errno != EINTR)
        session_lost(session, strerror(errno));
}

void sender_flush(struct session *session)
{
    struct sender *sender = &session->sender;

    if (session->phase == PHASE_RUNNING && sender_is_idle(sender))
        window_reopen(session);
    deferred_cancel(&sender->flushing);
    if (session->phase != PHASE_CLOSED && !sender_is_idle(sender))
        send_batch(session);
    if (session->phase == PHASE_DRAINING && sender_is_idle(sender))
        session_close(session);
    connection_watch(session);
}

void sender_discard(struct session *session)
{
    struct sender *sender = &session->sender;
    struct outgoing *outgoing, *next;

    deferred_cancel(&sender->flushing);
    TAILQ_FOREACH_SAFE (outgoing, &sender->queue, link, next)
        retire(sender, outgoing);
    sender->unframed = NULL;
}
