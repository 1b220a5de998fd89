#include "aliases/resolve/name_cache.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define KEY_SIZE (ISCSI_NAME_SIZE + HOST_NAME_SIZE + 8)
/* Hints that take turns between two addresses of a name must not cost a write each. */
#define SAVES_PER_MINUTE 4

struct memory_entry {
    char key[KEY_SIZE]; /* first, so that a key can stand for an entry in the tree */
    struct remembered_name where;
    bool persistent, unsaved;
    int64_t saving_minute;
    unsigned saves;
    TAILQ_ENTRY(memory_entry) link;
};

static int compare_keys(const void *a, const void *b)
{
    return strcmp(a, b);
}

static void make_key(const char *name, const struct endpoint *hint, char key[KEY_SIZE])
{
    iscsi_name_fold(name, key);
    if (hint && hint->host[0] != '\0')
        text_append(key, KEY_SIZE, " %s:%u", hint->host, hint->address.port);
    else if (hint)
        text_append(key, KEY_SIZE, " %s", netaddr_text(&hint->address).text);
}

void memory_init(struct memory *memory, const struct resolver_settings *settings)
{
    *memory = (struct memory){ .settings = settings };
    TAILQ_INIT(&memory->by_age);
}

void memory_done(struct memory *memory)
{
    tdestroy(memory->root, free);
}

static void remove_entry(struct memory *memory, struct memory_entry *entry)
{
    if (entry->persistent && memory->settings->forget)
        memory->settings->forget(memory->settings->context, entry->where.name);
    tdelete(entry, &memory->root, compare_keys);
    TAILQ_REMOVE(&memory->by_age, entry, link);
    memory->count--;
    free(entry);
}

static struct memory_entry *find_entry(struct memory *memory, const char *name,
                                       const struct endpoint *hint)
{
    char key[KEY_SIZE];
    make_key(name, hint, key);
    struct memory_entry **found = (struct memory_entry **)tfind(key, &memory->root, compare_keys);
    return found ? *found : NULL;
}

/* NULL when out of memory, which only means that the name is not remembered. */
static struct memory_entry *add_entry(struct memory *memory, const char *name,
                                      const struct endpoint *hint)
{
    if (memory->count == MEMORY_MAX_ENTRIES)
        remove_entry(memory, TAILQ_FIRST(&memory->by_age));
    struct memory_entry *entry = calloc(1, sizeof(*entry));
    if (!entry)
        return NULL;
    make_key(name, hint, entry->key);
    if (!tsearch(entry, &memory->root, compare_keys)) {
        free(entry);
        return NULL;
    }
    text_copy(entry->where.name, sizeof(entry->where.name), name);
    entry->persistent = !hint;
    TAILQ_INSERT_TAIL(&memory->by_age, entry, link);
    memory->count++;
    return entry;
}

const struct remembered_name *memory_find(struct memory *memory, const char *name,
                                          const struct endpoint *hint)
{
    struct memory_entry *entry = find_entry(memory, name, hint);
    if (!entry)
        return NULL;
    if (entry->where.expires_unix_s > time(NULL))
        return &entry->where;
    remove_entry(memory, entry);
    return NULL;
}

static void save(struct memory *memory, struct memory_entry *entry, int64_t now_s)
{
    if (entry->saving_minute != now_s / 60) {
        entry->saving_minute = now_s / 60;
        entry->saves = 0;
    }
    if (entry->saves == SAVES_PER_MINUTE)
        return;
    entry->saves++;
    entry->unsaved = false;
    memory->settings->remember(memory->settings->context, &entry->where);
}

void memory_keep(struct memory *memory, const char *name, const struct endpoint *hint,
                 const struct netaddr *portal, bool elsewhere)
{
    struct memory_entry *entry = find_entry(memory, name, hint);
    if (!entry)
        entry = add_entry(memory, name, hint);
    if (!entry)
        return;
    TAILQ_REMOVE(&memory->by_age, entry, link);
    TAILQ_INSERT_TAIL(&memory->by_age, entry, link);

    int64_t now_s = time(NULL);
    struct remembered_name *where = &entry->where;
    where->elsewhere = elsewhere;
    if (!netaddr_equal(&where->portal, portal) ||
        where->expires_unix_s < now_s + MEMORY_LIFETIME_S / 2) {
        where->portal = *portal;
        where->expires_unix_s = now_s + MEMORY_LIFETIME_S;
        entry->unsaved = true;
    }
    if (entry->unsaved && entry->persistent && memory->settings->remember)
        save(memory, entry, now_s);
}

void memory_drop(struct memory *memory, const char *name, const struct endpoint *hint,
                 const struct netaddr *portal)
{
    struct memory_entry *entry = find_entry(memory, name, hint);
    if (entry && netaddr_equal(&entry->where.portal, portal))
        remove_entry(memory, entry);
}

void memory_drop_hints(struct memory *memory)
{
    struct memory_entry *entry;
    struct memory_entry *next;
    TAILQ_FOREACH_SAFE (entry, &memory->by_age, link, next)
        if (!entry->persistent)
            remove_entry(memory, entry);
}

void memory_recall(struct memory *memory, const struct remembered_name *name)
{
    if (!iscsi_name_valid(name->name) || find_entry(memory, name->name, NULL))
        return;
    struct memory_entry *entry = add_entry(memory, name->name, NULL);
    if (entry)
        entry->where = *name;
}
