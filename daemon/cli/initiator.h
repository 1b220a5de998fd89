/* What xcopyctl needs to be an initiator itself: a loop, an engine, and a way to each target. */
#pragma once

#include "aliases/resolver.h"
#include "copyengine/engine.h"
#include "daemon/cli/options.h"

#include <uv.h>

enum peer_role {
    PEER_SOURCE,
    PEER_DESTINATION,
    PEER_MANAGER,
    PEER_ROLES
};

struct client_session {
    struct loop *loop;
    struct buffer_pool *buffers;
    struct engine *engine;
    /* Optional. Told of the first SIGINT or SIGTERM; a second one ends the program. */
    void (*on_interrupt)(struct client_session *session);
    bool interrupted;

    char initiator[ISCSI_NAME_SIZE];
    uint32_t timeout_ms;
    struct chap chap[PEER_ROLES], mutual_chap[PEER_ROLES];
    uv_signal_t signals[2];
    struct resolver *resolvers[MAX_LISTED + 2];
    size_t resolver_count;
};

/* Reads the secrets. Returns EXIT_DONE, or reports why not and returns another exit status. */
int client_session_open(struct client_session *session, const struct options *options,
                        unsigned default_timeout_s);
/* Every device, look-up and copy must be gone. */
void client_session_close(struct client_session *session);

/* Whether this host could reach it with no configuration. */
bool is_self_contained(const struct locator *locator);
bool host_has_fibre_channel(void);
/* A resolver for that one target, so that no other is sent its secret or taken for it. The session
 * owns it. NULL when out of memory. */
struct resolver *client_session_reach(struct client_session *session, const struct locator *locator,
                                      enum peer_role role);
