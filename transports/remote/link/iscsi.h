/* The state of one libiscsi context, shared by the files that make up the iSCSI link.
 *
 * libiscsi's callbacks only take notes. We act on them once iscsi_service() has returned, so the
 * context is never destroyed, nor our callers run, from inside the library. */
#pragma once

#include "transports/remote/link/link.h"
#include "transports/remote/link/pdu_check.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <uv.h>

struct initiator_task {
    TAILQ_ENTRY(initiator_task) link;
    struct connection *connection;
    struct link_command *command;
    struct scsi_task *scsi;
    struct scsi_iovec in, out;
    uint64_t serial;
    uint64_t received_bytes; /* the unbroken run from the start */
    uint64_t solicited_bytes;
    bool has_seen_tick;
    uint32_t age_ms, hurried_ms;
};

TAILQ_HEAD(task_list, initiator_task);

enum connection_phase {
    PHASE_CONNECTING,
    PHASE_LOGGING_IN,
    PHASE_WORKING
};

struct connection {
    struct channel channel;
    struct iscsi_context *context; /* NULL once it is discarded */
    int fd;
    struct pdu_check check;
    uv_poll_t poll;
    int polled_events;
    struct deferred flush;
    enum connection_phase phase;
    bool failed; /* link->failure says why */

    struct timer clock;
    uint32_t tick_ms, silent_ms;
    bool pinged;

    size_t awaited_bytes;
    bool login_ended, passed_security, challenged_target, target_proved_itself;

    struct task_list queued, sent, answered, retired; /* a task goes through them in this order */
    unsigned sent_count;
    uint64_t next_serial;
    unsigned writes;
};

/* iscsi_login.c */
bool login_configure(struct iscsi_context *context, struct link *link);
bool login_connect(struct connection *connection);
/* Whether libiscsi may read what has arrived. */
bool login_vet_reply(struct connection *connection);
/* Fails the connection if what has arrived cannot be from an iSCSI target. */
bool login_meets_other_protocol(struct connection *connection);
/* Returns true once the connection is fit for work. */
bool login_advance(struct connection *connection);

/* iscsi_tasks.c */
int tasks_send(struct channel *channel, struct link_command *command);
/* Hands queued tasks to libiscsi, as far as there is room. */
void tasks_issue(struct connection *connection);
/* For the connection's PDU check. Fails the connection if libiscsi would be misled by this PDU. */
bool tasks_admit(struct pdu_check *check, const uint8_t header[ISCSI_HEADER_LEN]);
void tasks_deliver(struct connection *connection);
/* Returns false if one is overdue. */
bool tasks_age(struct connection *connection, uint32_t tick_ms, uint32_t device_timeout_ms);
/* Only once the context is gone. */
void tasks_abandon(struct connection *connection);

/* iscsi.c */
/* Notes the first fault. The connection ends before control returns to the loop. */
void connection_fail(struct connection *connection, enum remote_failure kind, const char *why);
/* Something was queued in libiscsi. */
void connection_wake(struct connection *connection);

static inline struct connection *connection_of(struct channel *channel)
{
    return CONTAINER_OF(channel, struct connection, channel);
}
