/* One session and its only connection, as the files of the target share it.
 *
 * A session that ends is only marked at first. Its socket, its tasks and its nexus are dealt with
 * later, from the loop, so any function may close a session and go on using it. */
#pragma once

#include "transports/target/framer.h"
#include "transports/target/login/login.h"
#include "transports/target/session/sender.h"
#include "transports/target/target_state.h"

#include <uv.h>

/* How many commands a host may have unanswered. */
#define SESSION_WINDOW 128

struct target_task;

enum session_phase {
    PHASE_LOGIN,
    PHASE_REINSTATING, /* the last login response waits for an earlier session to be released */
    PHASE_RUNNING,
    PHASE_LOGGING_OUT, /* the response waits for this session to be released */
    PHASE_DRAINING,    /* closes once all is sent */
    PHASE_CLOSED,
};

struct window {
    uint32_t exp_cmd_sn, max_cmd_sn;
    uint32_t slots_used; /* by commands and TMFs whose response has not begun to go out */
};

struct text_exchange {
    uint32_t tag, transfer_tag;
    struct builder request, answer;
    size_t answer_sent;
};

/* What the layer above does for a session, which itself knows no PDU but those of the login. */
struct session_ops {
    struct framer_ops framer;
    /* It has left PHASE_RUNNING, or never will get there. May be called more than once. */
    void (*ending)(struct session *session);
    /* Whether the host has owed a command's data for too long. */
    bool (*is_owed_data)(const struct session *session);
};

struct session {
    const struct session_ops *ops;
    TAILQ_ENTRY(session) link;
    struct target *target;
    struct target_port port;
    enum session_phase phase;
    uint64_t since_ms; /* the connection was made or, after login, last brought a PDU */
    struct deferred settling;

    int fd;
    uv_poll_t poll;
    int events;
    bool poll_closed;
    size_t last_segment_len; /* the best guess at the next one's */

    struct framer framer;
    const struct pdu_handler *handler; /* of the PDU being received; NULL to skip it */
    uint8_t *segment;                  /* its data, unless that goes to @receiving */
    struct target_task *receiving;

    struct sender sender;
    struct login login;
    struct window window;
    struct text_exchange text;
    uint32_t last_transfer_tag, logout_tag;

    void *nexus;                    /* until the server releases it */
    bool nexus_told;                /* that it is lost */
    LIST_HEAD(, target_task) tasks; /* newest first, until their response is queued */
    size_t with_server;             /* tasks and TMFs */

    TAILQ_HEAD(, target_task) waiting; /* for a buffer; only the first waits at the pool */
    struct buffer_wait wait;
    struct deferred granting;
    size_t buffer_bytes, reserve_bytes;
};

static inline uint32_t session_setting(const struct session *session, enum key_id id)
{
    return session->login.negotiation.settings[id];
}

static inline uint32_t session_new_transfer_tag(struct session *session)
{
    session->last_transfer_tag = (session->last_transfer_tag + 1) % PDU_NO_TAG;
    return session->last_transfer_tag;
}

/* session.c */

/* On failure the caller keeps @fd. */
bool session_new(struct target *target, const struct target_port *port, int fd,
                 const struct netaddr *peer, const struct session_ops *ops);
void session_close(struct session *session);
/* The same, and they log why: we end it, or the host or the network did. */
void session_fail(struct session *session, const char *why);
void session_lost(struct session *session, const char *why);
/* Moves to PHASE_LOGGING_OUT or PHASE_DRAINING. */
void session_wind_down(struct session *session, enum session_phase phase);
/* The server has ended one of its tasks or TMFs. */
void session_handed_back(struct session *session);
void session_check_deadlines(struct session *session);
/* "iqn.2026-12.org.example:host at 192.0.2.1:49152". */
struct errmsg session_describe(const struct session *session);

/* connection.c */

bool connection_open(struct session *session, int fd);
/* Polls for what the session can use at this moment. */
void connection_watch(struct session *session);

/* window.c */

/* Whether the request in @header is the next in order; one that is not is ignored. */
bool window_admits(struct session *session, const uint8_t *header);
/* Counts it as received. */
void window_advance(struct session *session, const uint8_t *header);
/* Does both for a request that keeps a slot until its response goes out. */
bool window_take_slot(struct session *session, const uint8_t *header);
void window_free_slot(struct session *session);
/* The MaxCmdSN for a PDU that goes out now. */
uint32_t window_announce(struct session *session);
/* Sends a NOP-In if only that would tell the host that it may send again. */
void window_reopen(struct session *session);

/* login_phase.c */

void session_take_login(struct session *session, struct view data);
/* Lets in a login that was waiting for @released. */
void session_admit_successor(const struct session *released);

/* text_request.c */

void text_take_request(struct session *session, struct view data);
void text_exchange_done(struct text_exchange *exchange);
