/* One negotiated NBD connection on the loop. It sends commands and reports their answers, and
 * neither retries nor reconnects. */
#pragma once

#include "transports/nbd/lost_writes.h"

#include <uv.h>

enum nbd_command_type {
    COMMAND_READ,
    COMMAND_WRITE,
    COMMAND_ZERO,
    COMMAND_TRIM,
    COMMAND_FLUSH,
    COMMAND_BLOCK_STATUS,
};

struct nbd_command {
    enum nbd_command_type type;
    uint64_t at, len;
    uint8_t *data;
    uint32_t flags;             /* LIBNBD_CMD_FLAG_* */
    nbd_extent_callback extent; /* must not call libnbd, whose lock it runs under */

    TAILQ_ENTRY(nbd_command) link; /* the owner's, while no connection has the command */
    struct nbd_connection *connection;
    int64_t cookie;
    uint64_t chunk_sum;
};

TAILQ_HEAD(nbd_command_list, nbd_command);

/* Both are called from the loop, and never from inside a call below. */
struct nbd_connection_events {
    /* @error is 0, or the server's errno. May send, but not close. */
    void (*answered)(struct nbd_connection *, struct nbd_command *command, int error);
    /* Must close the connection. */
    void (*broken)(struct nbd_connection *, const char *reason);
};

struct nbd_connection {
    void *owner;
    size_t command_count;
    uint64_t payload_bytes; /* of the commands in flight */

    const struct nbd_connection_events *events;
    struct loop *loop;
    struct nbd_handle *handle;
    struct nbd_lost_writes *lost_writes; /* holds our copy of the socket */
    uv_poll_t poll;
    int polled_for;
    struct deferred settle;
    struct nbd_command_list in_flight, answered;
    uint64_t active_ns;       /* when bytes last moved, or it stopped being idle */
    uint64_t oldest_since_ns; /* when the first of @in_flight became the first */
    enum nbd_loss loss;
    struct errmsg failure; /* empty while it works */
};

static inline bool nbd_command_writes(const struct nbd_command *command)
{
    return command->type == COMMAND_WRITE || command->type == COMMAND_ZERO ||
           command->type == COMMAND_TRIM;
}

/* Takes over the handle in @handshake, also if it returns NULL for lack of memory or descriptors.
 */
struct nbd_connection *nbd_connection_new(struct loop *loop, struct nbd_handshake *handshake,
                                          const struct nbd_connection_events *events, void *owner);
void nbd_connection_send(struct nbd_connection *connection, struct nbd_command *command);
/* Has the connection reported as broken, soon. */
void nbd_connection_break(struct nbd_connection *connection, const char *reason);
/* Breaks the connection if the server has kept a command for too long. */
void nbd_connection_check(struct nbd_connection *connection, uint32_t timeout_ms);
/* Frees it, and adds the commands with no answer to @unanswered. Their buffers are no longer used,
 * and those that write are recorded as lost writes. */
void nbd_connection_close(struct nbd_connection *connection, struct nbd_command_list *unanswered);
