/* The iSCSI target (RFC 7143; error recovery level 0, one connection per session), and the
 * boundary between it and the device server, which knows nothing of PDUs. */
#pragma once

#include "transports/remote/remote.h"
#include "transports/support/buffers.h"

#define CDB_MAX 64
/* The most data that one command moves in each direction. */
#define TASK_MAX_TRANSFER_BYTES (8 * MIB)

struct target;
struct session;

enum task_attribute {
    TASK_SIMPLE,
    TASK_ORDERED,
    TASK_HEAD_OF_QUEUE,
    TASK_ACA
};

/* The server's from its command() callback until it calls exactly one of task_complete(),
 * task_reply() and task_drop(), which it may do from inside any callback. */
struct task {
    uint64_t lun;
    uint32_t tag;
    bool overlapped; /* an unanswered command of the session has the same tag */
    enum task_attribute attribute;
    uint8_t cdb[CDB_MAX]; /* zero-filled */
    size_t cdb_len;       /* as carried: 16 for every shorter CDB */
    uint32_t expected_out, expected_in;

    /* Set by task_prepare(), and page-aligned. */
    uint8_t *data_out;
    size_t data_out_len; /* less than was asked for if the host expected to send less */
    uint8_t *data_in;

    void *owner; /* the server's own */
};

enum tmf_function {
    TMF_ABORT_TASK = 1,
    TMF_ABORT_TASK_SET = 2,
    TMF_CLEAR_ACA = 3,
    TMF_CLEAR_TASK_SET = 4,
    TMF_LUN_RESET = 5,
    TMF_WARM_RESET = 6,
    TMF_COLD_RESET = 7,
    TMF_QUERY_TASK = 9,
    TMF_QUERY_TASK_SET = 10,
    TMF_NEXUS_RESET = 11,
    TMF_QUERY_ASYNC_EVENT = 12,
};

enum tmf_response {
    TMF_COMPLETE = 0,
    TMF_NO_TASK = 1,
    TMF_NO_LUN = 2,
    TMF_NOT_SUPPORTED = 5,
    TMF_NOT_AUTHORISED = 6,
    TMF_SUCCEEDED = 7,
    TMF_REJECTED = 255,
};

/* The server's from its manage() callback until it calls tmf_complete(). */
struct tmf {
    enum tmf_function function;
    uint64_t lun;
    uint32_t task_tag;
};

struct session_info {
    char initiator[ISCSI_NAME_SIZE];
    uint8_t isid[6];
    uint16_t port; /* the relative target port, which is also the portal group tag */
    struct netaddr peer;
};

/* All but admit() are called from the loop, never from inside a function of this header. */
struct target_ops {
    /* Whether the initiator may log in at all. Fills in the secrets that apply to it. */
    bool (*admit)(void *server, const struct session_info *info, struct chap *chap,
                  struct chap *mutual_chap);
    /* A normal session is logged in. Returns its nexus, or NULL when out of resources. */
    void *(*nexus_open)(void *server, struct session *session, const struct session_info *info);
    /* The session has ended. The server ends its tasks and TMFs, then calls session_release();
     * a logout's response, or a login that reinstates the session, waits for that. */
    void (*nexus_lost)(void *nexus);
    /* In CmdSN order. */
    void (*command)(void *nexus, struct task *task);
    void (*manage)(void *nexus, struct tmf *tmf);
};

struct target_port {
    uint16_t id;
    struct netaddr listen;
};

struct target_limits {
    size_t connections;
    uint32_t login_ms;
    uint32_t transfer_ms; /* for a host to send the data of a command, or to read a response */
    size_t reserve_bytes; /* memory outside the buffer pool, for data that cannot wait for it */
};

#define TARGET_DEFAULT_LIMITS                                                                   \
    {                                                                                           \
        .connections = 1024, .login_ms = 15000, .transfer_ms = 30000, .reserve_bytes = 64 * MIB \
    }

/* NULL when out of memory. */
struct target *target_new(struct loop *loop, struct buffer_pool *buffers, const char *name,
                          const struct target_ops *ops, void *server);
void target_set_limits(struct target *target, const struct target_limits *limits);
/* Makes these the ports, or on failure changes nothing. Sessions on a port that goes are closed. */
int target_set_ports(struct target *target, const struct target_port *ports, size_t count,
                     struct errmsg *errmsg);
/* Asks admit() again for every session, and closes those that it now refuses or has other secrets
 * for. */
void target_readmit(struct target *target);
/* Closes every port and session, frees @target, and calls @closed, later. */
void target_close(struct target *target, void (*closed)(void *context), void *context);

void session_release(struct session *session);

/* Finds room for @in_len bytes of reply, and collects the first @out_len bytes that the host sends;
 * @out_len is the length by the CDB, and sets the residual. At most once for a task. @ready may run
 * from inside this call; with @failure set, the server ends the task with it. If the session ends
 * first, or the task is dropped, @ready does not run. */
void task_prepare(struct task *task, size_t out_len, size_t in_len,
                  void (*ready)(struct task *task, const struct scsi_result *failure));
/* Sends @in_len bytes of data_in, cut to what the host expects, and the status. */
void task_complete(struct task *task, const struct reply *reply, size_t in_len);
/* Sends a copy of @data and GOOD. Needs no task_prepare(), so it never waits for the budget. */
void task_reply(struct task *task, struct view data);
/* Ends an aborted task without a status. */
void task_drop(struct task *task);

void tmf_complete(struct tmf *tmf, enum tmf_response response);
