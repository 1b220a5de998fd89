/* What the devices of a pool share.
 *
 *   pool -> target -> session -> nexus <- path <- device
 *
 * A session is one way into a target; it outlives its connections, and keeps its ISID. A nexus is
 * one LUN through one session, with what a probe found there. A device has a path for each of its
 * routes, and does its I/O through one whose nexus is ready. */
#pragma once

#include "transports/remote/link/link.h"
#include "transports/remote/scsi/probe.h"
#include "transports/remote/scsi/refusals.h"

#define TARGET_BUCKETS 1024
#define NEXUS_BUCKETS 64
/* The sessions that may run side by side along one route. The primary one, with index 0, does
 * all but bulk I/O. */
#define SESSIONS_PER_ROUTE 4
#define MAX_LOGIN_PATHS 16

struct remote_request {
    void (*abandon)(struct remote_request *);
};

struct remote_pool {
    struct loop *loop;
    struct remote_settings settings;
    LIST_HEAD(, known_target) targets[TARGET_BUCKETS];
    TAILQ_HEAD(, initiator_session) idle; /* the longest unused first */
    size_t idle_count;
    uint32_t discoveries;
    unsigned reinstatements;   /* that are pending */
    uint64_t takeover_ends_ns; /* until when a predecessor's write may be on its way */
};

/* One iSCSI name or WWPN in one subsystem. */
struct known_target {
    LIST_ENTRY(known_target) link;
    struct remote_pool *pool;
    LIST_HEAD(, initiator_session) sessions; /* never empty; their routes hold the name */
};

/* The two ends of a login that may reinstate a session. */
struct login_path {
    struct netaddr portal;
    char interface[INTERFACE_NAME_SIZE];
};

/* See reinstatement.c. */
struct reinstatement {
    bool pending;
    bool inherited;         /* the old session was a predecessor's */
    bool awaits_target;     /* so no round begins until some session with the target is up */
    struct netaddr address; /* of the lost connection */
    int portal_group;
    bool peer_let_go, other_group_is_up;
    struct write_range range; /* of the lost writes, on any LUN */
    struct timer expiry;

    struct login_path paths[MAX_LOGIN_PATHS]; /* those of this round */
    size_t path_count, next_path;
    bool logging_in;
    struct route route; /* the session's, but for the interface */
    struct link link;
    struct timer pause;
};

enum session_state {
    SESSION_DOWN,
    SESSION_WANTED, /* it connects once the login for its reinstatement has ended */
    SESSION_CONNECTING,
    SESSION_UP
};

struct initiator_session {
    LIST_ENTRY(initiator_session) in_target;
    struct known_target *target;
    struct route route;
    unsigned index; /* among the sessions along its route */
    enum session_state state;
    struct link link;
    struct reinstatement reinstatement;
    LIST_HEAD(, initiator_nexus) nexuses[NEXUS_BUCKETS];

    unsigned paths;
    unsigned commands_in_flight;
    uint64_t bytes_in_flight;
    bool moved_tape;
    bool used; /* since the idle timer last fired */
    struct timer idle_timer;
    TAILQ_ENTRY(initiator_session) in_idle;
    bool is_idle;
};

enum nexus_state {
    NEXUS_UNKNOWN,
    NEXUS_PREPARING,
    NEXUS_READY
};

struct initiator_nexus {
    LIST_ENTRY(initiator_nexus) link;
    struct initiator_session *session;
    uint64_t lun;
    LIST_HEAD(, path) paths;
    enum nexus_state state;
    uint64_t epoch; /* rises each time that it becomes ready */
    struct unit_facts facts;
    struct refusals refusals;
    uint32_t proven_blocks;    /* the longest READ or WRITE that has worked */
    bool resize_announced;     /* since the last probe */
    uint64_t announced_blocks; /* what the first probe after such word found */
    uint64_t probed_ns, heard_ns;
    unsigned commands_in_flight;
    bool known_on_this_connection;
    bool moved_tape; /* remembered for as long as the session, to tell a reset from a first login */
    struct remote_result failure;

    struct probe_query *query; /* if set, this nexus is one path's own, and lasts for that query */
    struct probe *probe;
    struct probe_listener listener;
    bool may_reconnect;
    uint64_t standby_until_ns;
};

enum path_event {
    PATH_CHANGED,     /* its nexus, or what lost writes hold back: look again */
    PATH_FAILED,      /* nexus_prepare() came to nothing; see nexus->failure */
    PATH_INTERRUPTED, /* the unit may have lost its cache */
};

struct path {
    LIST_ENTRY(path) link;
    struct initiator_nexus *nexus;
    struct probe_query *query; /* to send in place of a probe; usually NULL */
    /* May take notes and defer a call, and nothing else. */
    void (*notify)(struct path *, enum path_event event);
};

/* pool.c */
/* Finds or makes the session; NULL when out of memory. Follow it with session_review(). */
struct initiator_session *pool_session(struct remote_pool *pool, const struct route *route,
                                       unsigned index);
void pool_remove(struct initiator_session *session);
/* Walks the targets of one array that bear the name of @target, itself included; begin with NULL.
 * One box may be known to us as several, by addresses that its array does not list. */
const struct known_target *pool_next_of_same_name(const struct known_target *target,
                                                  const struct known_target *after);

/* initiator_session.c */
void session_init(struct initiator_session *session, uint32_t isid);
void session_connect(struct initiator_session *session);
/* Call it when what uses the session has changed. One that nothing needs is freed later. */
void session_review(struct initiator_session *session);
void session_free(struct initiator_session *session);

/* reinstatement.c */
/* For a new session, whose ISID a predecessor may have used. */
void reinstatement_inherit(struct initiator_session *session);
void reinstatement_after_up(struct initiator_session *session);
void reinstatement_after_down(struct initiator_session *session, bool was_up);
void reinstatement_stop(struct initiator_session *session);
/* Whether a lost write to @target may still land within @range. */
bool lost_writes_overlap(const struct known_target *target, struct write_range range);
/* Whether a write of the daemon that we took over from may still land there. */
bool predecessor_may_write(const struct known_target *target);

/* initiator_nexus.c */
/* Set path->notify and path->query first. Connects to nothing. Returns 0 or -ENOMEM. */
int path_attach(struct path *path, struct remote_pool *pool, const struct route *route,
                unsigned index, uint64_t lun);
/* Harmless on a path that is not attached. */
void path_detach(struct path *path);
/* Connects and probes as needed. Its paths hear of the result, perhaps from inside this call. */
void nexus_prepare(struct initiator_nexus *nexus);
/* Not every array announces that another disk has taken a LUN's place; tgt does not. A busy disk
 * shows it by failing in between, and this has a quiet one probed again. */
void nexus_distrust_if_quiet(struct initiator_nexus *nexus);
/* Takes note of what an answer says about the unit or the path. */
void nexus_note_answer(struct initiator_nexus *nexus, enum disposition disposition);
/* Call it after REPORT LUNS too, which clears the unit attention that would have told us. */
void nexuses_forget(struct initiator_session *session);
void nexuses_session_up(struct initiator_session *session);
void nexuses_session_down(struct initiator_session *session, bool was_up);
void nexuses_notify(struct initiator_session *session);
void nexuses_free(struct initiator_session *session);
