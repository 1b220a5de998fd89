#include "aliases/resolve/name_cache.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define KEY_SIZE (ISCSI_NAME_SIZE + sizeof(struct endpoint_text))
/* Hints that take turns between two addresses of a name must not cost a write each. */
#define SAVES_PER_MINUTE 4

struct cached_name {
    char key[KEY_SIZE]; /* first, so that a key can stand for an entry in the tree */
    struct remembered_name where;
    bool persistent, unsaved;
    int64_t saving_minute;
    unsigned saves;
    TAILQ_ENTRY(cached_name) link;
};

static int compare_keys(const void *a, const void *b)
{
    return strcmp(a, b);
}

static void make_key(const char *name, const struct endpoint *hint, char key[KEY_SIZE])
{
    text_format(key, KEY_SIZE, "%s %s", name, hint ? endpoint_text(hint).text : "");
    text_lower(key);
}

void name_cache_init(struct name_cache *cache, const struct resolver_settings *settings)
{
    *cache = (struct name_cache){ .settings = settings };
    TAILQ_INIT(&cache->by_age);
}

void name_cache_done(struct name_cache *cache)
{
    tdestroy(cache->root, free);
}

static void remove_entry(struct name_cache *cache, struct cached_name *entry)
{
    if (entry->persistent && cache->settings->forget)
        cache->settings->forget(cache->settings->context, entry->where.name);
    tdelete(entry, &cache->root, compare_keys);
    TAILQ_REMOVE(&cache->by_age, entry, link);
    cache->count--;
    free(entry);
}

static struct cached_name *find_entry(struct name_cache *cache, const char *name,
                                      const struct endpoint *hint)
{
    char key[KEY_SIZE];
    make_key(name, hint, key);
    struct cached_name **found = (struct cached_name **)tfind(key, &cache->root, compare_keys);
    return found ? *found : NULL;
}

/* NULL when out of memory, which only means that the name is not remembered. */
static struct cached_name *add_entry(struct name_cache *cache, const char *name,
                                     const struct endpoint *hint)
{
    if (cache->count == NAME_CACHE_MAX_ENTRIES)
        remove_entry(cache, TAILQ_FIRST(&cache->by_age));
    struct cached_name *entry = calloc(1, sizeof(*entry));
    if (!entry)
        return NULL;
    make_key(name, hint, entry->key);
    if (!tsearch(entry, &cache->root, compare_keys)) {
        free(entry);
        return NULL;
    }
    text_copy(entry->where.name, sizeof(entry->where.name), name);
    entry->persistent = !hint;
    TAILQ_INSERT_TAIL(&cache->by_age, entry, link);
    cache->count++;
    return entry;
}

const struct remembered_name *name_cache_find(struct name_cache *cache, const char *name,
                                              const struct endpoint *hint)
{
    struct cached_name *entry = find_entry(cache, name, hint);
    if (!entry)
        return NULL;
    if (entry->where.expires_unix_s > time(NULL))
        return &entry->where;
    remove_entry(cache, entry);
    return NULL;
}

static void save(struct name_cache *cache, struct cached_name *entry, int64_t now_s)
{
    if (entry->saving_minute != now_s / 60) {
        entry->saving_minute = now_s / 60;
        entry->saves = 0;
    }
    if (entry->saves == SAVES_PER_MINUTE)
        return;
    entry->saves++;
    entry->unsaved = false;
    cache->settings->remember(cache->settings->context, &entry->where);
}

void name_cache_keep(struct name_cache *cache, const char *name, const struct endpoint *hint,
                     const struct netaddr *portal, bool elsewhere)
{
    struct cached_name *entry = find_entry(cache, name, hint);
    if (!entry)
        entry = add_entry(cache, name, hint);
    if (!entry)
        return;
    TAILQ_REMOVE(&cache->by_age, entry, link);
    TAILQ_INSERT_TAIL(&cache->by_age, entry, link);

    int64_t now_s = time(NULL);
    struct remembered_name *where = &entry->where;
    where->elsewhere = elsewhere;
    if (!netaddr_equal(&where->portal, portal) ||
        where->expires_unix_s < now_s + NAME_CACHE_LIFETIME_S / 2) {
        where->portal = *portal;
        where->expires_unix_s = now_s + NAME_CACHE_LIFETIME_S;
        entry->unsaved = true;
    }
    if (entry->unsaved && entry->persistent && cache->settings->remember)
        save(cache, entry, now_s);
}

void name_cache_drop(struct name_cache *cache, const char *name, const struct endpoint *hint,
                     const struct netaddr *portal)
{
    struct cached_name *entry = find_entry(cache, name, hint);
    if (entry && netaddr_equal(&entry->where.portal, portal))
        remove_entry(cache, entry);
}

void name_cache_drop_hints(struct name_cache *cache)
{
    struct cached_name *entry;
    struct cached_name *next;
    TAILQ_FOREACH_SAFE (entry, &cache->by_age, link, next)
        if (!entry->persistent)
            remove_entry(cache, entry);
}

void name_cache_recall(struct name_cache *cache, const struct remembered_name *name)
{
    if (!iscsi_name_valid(name->name) || find_entry(cache, name->name, NULL))
        return;
    struct cached_name *entry = add_entry(cache, name->name, NULL);
    if (entry)
        entry->where = *name;
}
