/* Where iSCSI names were last found.
 *
 * An entry for a name alone is what the daemon keeps across restarts. An entry for a name and a
 * hint says where that hint led in the end, so that a host name or a stale address costs its
 * detour once, and not with every command. */
#pragma once

#include "aliases/resolver.h"

#define MEMORY_MAX_ENTRIES 4096
#define MEMORY_LIFETIME_S INT64_C(86400)

struct memory_entry;

struct memory {
    const struct resolver_settings *settings;
    void *root;
    TAILQ_HEAD(, memory_entry) by_age; /* the least recently used first */
    size_t count;
};

void memory_init(struct memory *memory, const struct resolver_settings *settings);
void memory_done(struct memory *memory);

/* In these, @hint may be NULL. */

/* The name in the result is spelt as the target spells it. Valid until the next call. */
const struct remembered_name *memory_find(struct memory *memory, const char *name,
                                          const struct endpoint *hint);
void memory_keep(struct memory *memory, const char *name, const struct endpoint *hint,
                 const struct netaddr *portal, bool elsewhere);
/* Does nothing if the entry leads elsewhere than @portal. */
void memory_drop(struct memory *memory, const char *name, const struct endpoint *hint,
                 const struct netaddr *portal);
/* For a new fabric, under which a hint may lead elsewhere. */
void memory_drop_hints(struct memory *memory);
void memory_recall(struct memory *memory, const struct remembered_name *name);
