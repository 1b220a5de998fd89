/* The target's side of a task: the data that moves for it, its memory and its response.
 *
 * The server gets a command as soon as its header is there, and as a rule has found it a buffer
 * before the first byte of data is read. The socket is never left unread for want of a buffer,
 * since the data that would free one may be next in the stream. So what arrives early is kept in
 * the reserve, and if that is spent the command ends with TASK SET FULL. */
#pragma once

#include "transports/target/session/session.h"

#define PAGE_BYTES (4 * KIB)

enum transfer_state {
    TRANSFER_NEW,
    TRANSFER_WAITING, /* for a buffer */
    TRANSFER_COLLECTING,
    TRANSFER_READY,
    TRANSFER_ANSWERED, /* no longer the server's; the response waits for an open sequence */
};

/* The Data-Out PDUs that the host owes: unsolicited ones, or those for one R2T. */
struct sequence {
    bool open;
    uint32_t transfer_tag, data_sn;
    size_t end;
};

/* Memory from the heap, and how much of it counts against the reserve. */
struct allotment {
    uint8_t *data;
    size_t len, charged;
};

struct transfer {
    struct task task;
    struct session *session;
    LIST_ENTRY(transfer) link;
    TAILQ_ENTRY(transfer) wait_link;
    enum transfer_state state;
    bool writes, reads; /* the command's flags */
    void (*ready)(struct task *task, const struct scsi_result *failure);
    struct {
        uint8_t status; /* GOOD while there is none */
        uint8_t key;
        uint16_t code;
    } failure;

    size_t out_len, in_len; /* by the CDB */
    struct buffer *buffer;
    struct allotment early; /* unsolicited data that came before the buffer */
    struct allotment own;   /* in place of @buffer */

    struct sequence sequence;
    size_t received;
    uint64_t owed_since_ms;
    uint32_t data_sn; /* numbers both R2T and Data-In PDUs */

    struct outgoing outgoing;
    size_t sent;
    uint8_t status;
    size_t sense_segment_len;
    uint8_t sense_segment[2 + SENSE_MAX];
};

/* transfer.c */

void transfer_begin_command(struct session *session);
/* Takes whatever step has become possible. The transfer may be gone afterwards. */
void transfer_advance(struct transfer *transfer);
/* Only the first failure counts. @key and @code are for CHECK CONDITION. */
void transfer_fail(struct transfer *transfer, uint8_t status, uint8_t key, uint16_t code);
/* For lack of memory. */
void transfer_turn_away(struct transfer *transfer);
/* Ends one that the server does not hold, without a response. */
void transfer_discard(struct transfer *transfer);
void transfer_free(struct transfer *transfer);
void transfers_abandon(struct session *session);

/* data_out.c */

/* Opens the unsolicited sequence, if any. Returns false if the host may not send it. */
bool transfer_expect_unsolicited(struct transfer *transfer, const uint8_t *header);
void transfer_solicit(struct transfer *transfer);
/* The newest with that tag, or NULL. */
struct transfer *transfer_find(const struct session *session, uint32_t tag);
void transfer_begin_data(struct session *session);
struct iovec transfer_room(struct transfer *transfer, size_t at);
void transfer_end_data(struct transfer *transfer, bool intact);
bool transfers_overdue(const struct session *session);

/* memory.c */

/* Moves the transfer to TRANSFER_COLLECTING, now or later, and advances it. */
void transfer_find_memory(struct transfer *transfer);
void transfer_stop_waiting(struct transfer *transfer);
void transfer_release_memory(struct transfer *transfer);
bool transfer_allot_early(struct transfer *transfer);
/* Makes a copy of @data the task's data_in. */
bool transfer_keep_reply(struct transfer *transfer, struct view data);
void memory_stop_granting(struct session *session);
bool reserve_is_low(const struct target *target);

/* response.c */

/* Queues the data and the status, and frees the transfer once they are sent. */
void transfer_respond(struct transfer *transfer);

/* management.c */

void management_take_request(struct session *session, struct view data);
