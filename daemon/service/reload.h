/* Replaces the configuration of a running daemon, or leaves it exactly as it is. */
#pragma once

#include "daemon/services.h"

struct reloader;

/* @path is borrowed, and is NULL if there is no file. Returns NULL when out of memory. */
struct reloader *reloader_new(struct services *services, const char *path);
/* A request that comes during a reload starts another after it. */
void reloader_request(struct reloader *reloader);
/* Drops a reload that is under way, without waiting for it. Accepts NULL. */
void reloader_free(struct reloader *reloader);
