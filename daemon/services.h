/* The long-lived parts of the daemon, for the modules that need more than one of them. */
#pragma once

#include <stddef.h>

struct services {
    struct loop *loop;
    struct buffer_pool *buffers;
    struct config *config; /* replaced by a reload: take a reference to keep it */
    struct state *state;
    struct resolver *resolver;
    struct engine *engine;
    struct history *history;
    struct tokens *tokens;
    struct lun_table *luns;
    struct snapshot_table *snapshots;
    struct server *server;
    struct jobs *jobs;
    struct reloader *reloader;
    size_t inspections; /* under way for xcopyctl; each may hold a device */
};
