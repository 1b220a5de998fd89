/* The target's side of a task: the data that moves for it, its memory and its response.
 *
 * The server gets a command as soon as its header is there, and as a rule has found it a buffer
 * before the first byte of data is read. The socket is never left unread for want of a buffer,
 * since the data that would free one may be next in the stream. So what arrives early is kept in
 * the reserve, and if that is spent the command ends with TASK SET FULL. */
#pragma once

#include "transports/target/session/session.h"

#define PAGE_BYTES (4 * KIB)

enum target_task_state {
    TASK_NEW,
    TASK_WAITING, /* for a buffer */
    TASK_COLLECTING,
    TASK_READY,
    TASK_ANSWERED, /* no longer the server's; the response waits for an open sequence */
};

/* The Data-Out PDUs that the host owes: unsolicited ones, or those for one R2T. */
struct sequence {
    bool open;
    uint32_t transfer_tag, data_sn;
    size_t end;
};

/* Memory from the heap, and how much of it counts against the reserve. */
struct heap_buffer {
    uint8_t *data;
    size_t len, charged;
};

struct target_task {
    struct task scsi; /* the part that the server sees */
    struct session *session;
    LIST_ENTRY(target_task) link;
    TAILQ_ENTRY(target_task) wait_link;
    enum target_task_state state;
    bool writes, reads; /* the command's flags */
    void (*ready)(struct task *task, const struct scsi_result *failure);
    struct scsi_result failure; /* GOOD while there is none */

    size_t out_len, in_len; /* by the CDB */
    struct buffer *buffer;
    struct heap_buffer early; /* unsolicited data that came before the buffer */
    struct heap_buffer own;   /* in place of @buffer */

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

/* target_task.c */

void target_task_begin_command(struct session *session);
/* Takes whatever step has become possible. The task may be gone afterwards. */
void target_task_advance(struct target_task *task);
/* Fails it with TASK SET FULL or BUSY. */
void target_task_lacks_memory(struct target_task *task);
/* Ends one that the server does not hold, without a response. */
void target_task_discard(struct target_task *task);
void target_task_free(struct target_task *task);
/* The session is ending: drops the tasks that only wait for its data. */
void target_tasks_abandon(struct session *session);
/* A Data-Out PDU: its header, the room for the bytes from @at on, and its end. */
void target_task_begin_data(struct session *session);
struct iovec target_task_room(struct target_task *task, size_t at);
void target_task_end_data(struct target_task *task, bool intact);
/* Whether the host has owed data for too long. */
bool target_tasks_overdue(const struct session *session);

/* task_memory.c */

/* Moves the task to TASK_COLLECTING, now or later, and advances it. */
void target_task_find_memory(struct target_task *task);
void target_task_stop_waiting(struct target_task *task);
void target_task_release_memory(struct target_task *task);
bool target_task_allocate_early(struct target_task *task);
/* Makes a copy of @data the task's data_in. */
bool target_task_keep_reply(struct target_task *task, struct view data);
void target_tasks_stop_granting(struct session *session);

/* response.c */

/* Queues the data and the status, and frees the task once they are sent. */
void target_task_respond(struct target_task *task);

/* tmf.c */

void tmf_take_request(struct session *session, struct view data);
