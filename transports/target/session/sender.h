/* A session's queue of PDUs to send. They get their sequence numbers and digests only as they go
 * out, many to a system call, with the payload taken from where it lies. */
#pragma once

#include "transports/target/pdu.h"

#define SENDER_BATCH_FRAMES 64

struct outgoing;

struct frame {
    uint8_t head[PDU_HEADER_LEN + PDU_DIGEST_LEN];
    uint8_t tail[3 + PDU_DIGEST_LEN];
    uint8_t head_len, tail_len;
    struct view data;
    struct outgoing *last_of;
};

/* One or more PDUs, embedded in what they answer. */
struct outgoing {
    /* Fills in the zeroed @frame's header and data. Returns true for the last PDU. */
    bool (*next)(struct outgoing *outgoing, struct frame *frame);
    /* Once it is sent, or never will be. */
    void (*release)(struct outgoing *outgoing);
    bool frees_slot; /* in the CmdSN window */

    TAILQ_ENTRY(outgoing) link;
    uint64_t queued_ms;
};

struct sender {
    TAILQ_HEAD(, outgoing) queue;
    struct outgoing *unframed; /* the first that has PDUs left to frame */
    struct frame frames[SENDER_BATCH_FRAMES];
    size_t first_frame, frame_count;
    size_t first_sent; /* bytes of the first frame */
    size_t message_bytes;
    uint32_t stat_sn;
    struct deferred flushing;
};

void sender_queue(struct session *session, struct outgoing *outgoing);
/* Queues a copy of one PDU. Closes the session when out of memory. */
void sender_message(struct session *session, const uint8_t header[PDU_HEADER_LEN],
                    struct view data);
/* Answers the PDU that is being received with a Reject. */
void sender_reject(struct session *session, enum reject_reason reason);

void sender_flush(struct session *session);
void sender_flush_soon(struct session *session);
void sender_discard(struct session *session);

static inline bool sender_is_idle(const struct sender *sender)
{
    return TAILQ_EMPTY(&sender->queue);
}
