/* Where iSCSI names were last found.
 *
 * An entry for a name alone is what the daemon keeps across restarts. An entry for a name and a
 * hint says where that hint led in the end, so that a host name or a stale address costs its
 * detour once, and not with every command. */
#pragma once

#include "aliases/resolver.h"

#define NAME_CACHE_MAX_ENTRIES 4096
#define NAME_CACHE_LIFETIME_S INT64_C(86400)

struct cached_name;

struct name_cache {
    const struct resolver_settings *settings;
    void *root;
    TAILQ_HEAD(, cached_name) by_age; /* the least recently used first */
    size_t count;
};

void name_cache_init(struct name_cache *cache, const struct resolver_settings *settings);
void name_cache_done(struct name_cache *cache);

/* In these, @hint may be NULL. */

/* The name in the result is spelt as the target spells it. Valid until the next call. */
const struct remembered_name *name_cache_find(struct name_cache *cache, const char *name,
                                              const struct endpoint *hint);
void name_cache_keep(struct name_cache *cache, const char *name, const struct endpoint *hint,
                     const struct netaddr *portal, bool elsewhere);
/* Does nothing if the entry leads elsewhere than @portal. */
void name_cache_drop(struct name_cache *cache, const char *name, const struct endpoint *hint,
                     const struct netaddr *portal);
/* For a new fabric, under which a hint may lead elsewhere. */
void name_cache_drop_hints(struct name_cache *cache);
void name_cache_recall(struct name_cache *cache, const struct remembered_name *name);
