/* Replaces the configuration of a running daemon, or leaves it exactly as it is. */
#pragma once

#include "daemon/services.h"
#include "transports/support/base.h"

struct reloader;

/* Zero it, then set @done. */
struct reload_wait {
    /* Runs once, later, unless the wait is cancelled or the reloader freed. @message says why the
     * old configuration stays, or else what the new one is and what of it needs a restart. */
    void (*done)(struct reload_wait *wait, bool applied, const char *message);

    TAILQ_ENTRY(reload_wait) link;
    struct reloader *reloader; /* NULL while not waiting */
    uint64_t reload;           /* which one it waits for */
};

/* @path is borrowed, and is NULL if there is no file. Returns NULL when out of memory. */
struct reloader *reloader_new(struct services *services, const char *path);
/* A request that comes during a reload starts another after it. @wait may be NULL. */
void reloader_request(struct reloader *reloader, struct reload_wait *wait);
/* The reload goes on. Harmless when not waiting. */
void reload_wait_cancel(struct reload_wait *wait);
/* Drops a reload that is under way, without waiting for it. Accepts NULL. */
void reloader_free(struct reloader *reloader);
