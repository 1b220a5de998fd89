#include "daemon/server/reservations/registry.h"

#include <stdlib.h>
#include <string.h>

bool reservation_type_valid(unsigned type)
{
    return type == RESERVED_WRITE || type == RESERVED_ACCESS ||
           (type >= RESERVED_WRITE_REGISTRANTS_ONLY && type <= RESERVED_ACCESS_ALL_REGISTRANTS);
}

struct registrant registrant_of(const struct session_info *info)
{
    struct registrant who = { .isid = get_be(info->isid, sizeof info->isid), .port = info->port };
    memcpy(who.name, info->initiator, sizeof who.name);
    return who;
}

bool registrants_overlap(const struct registrant *a, const struct registrant *b)
{
    return (a->isid == b->isid || a->isid == ANY_ISID || b->isid == ANY_ISID) &&
           (a->port == b->port || a->port == ANY_PORT || b->port == ANY_PORT) &&
           iscsi_name_equal(a->name, b->name);
}

bool registry_copy(const struct registry *registry, struct registry *out)
{
    struct registration *entries = calloc(registry->count + 1, sizeof *entries);
    if (!entries)
        return false;
    if (registry->count > 0)
        memcpy(entries, registry->entries, registry->count * sizeof *entries);
    *out = *registry;
    out->entries = entries;
    return true;
}

void registry_done(struct registry *registry)
{
    free(registry->entries);
    *registry = (struct registry){ 0 };
}

struct registration *registry_find(const struct registry *registry, const struct registrant *who)
{
    for (size_t i = 0; i < registry->count; i++) {
        if (registrants_overlap(&registry->entries[i].who, who))
            return &registry->entries[i];
    }
    return NULL;
}

struct registration *registry_holder(const struct registry *registry)
{
    for (size_t i = 0; i < registry->count; i++) {
        if (registry->entries[i].holder)
            return &registry->entries[i];
    }
    return NULL;
}

bool registry_held_by(const struct registry *registry, const struct registration *entry)
{
    return entry && (entry->holder || reservation_is_shared(registry->type));
}

bool registry_admits(const struct registry *registry, const struct registration *entry, bool write)
{
    enum reservation_type type = registry->type;
    bool anyone_reads = type == RESERVED_WRITE || type == RESERVED_WRITE_REGISTRANTS_ONLY ||
                        type == RESERVED_WRITE_ALL_REGISTRANTS;
    return type == RESERVED_NOT || (anyone_reads && !write) ||
           (entry && (entry->holder || reservation_admits_registrants(type)));
}

struct registration *registry_add(struct registry *registry, const struct registrant *who,
                                  uint64_t key)
{
    if (registry->count == REGISTRATIONS_MAX)
        return NULL;
    struct registration *grown =
        reallocarray(registry->entries, registry->count + 1, sizeof *grown);
    if (!grown)
        return NULL;
    registry->entries = grown;
    struct registration *entry = &registry->entries[registry->count++];
    *entry = (struct registration){ .key = key, .who = *who };
    return entry;
}

void registry_purge(struct registry *registry)
{
    size_t kept = 0;
    for (size_t i = 0; i < registry->count; i++) {
        if (registry->entries[i].key != 0)
            registry->entries[kept++] = registry->entries[i];
    }
    registry->count = kept;
    if (reservation_is_shared(registry->type) ? kept == 0 : !registry_holder(registry))
        registry->type = RESERVED_NOT;
}

void registry_reserve(struct registry *registry, struct registration *holder,
                      enum reservation_type type)
{
    for (size_t i = 0; i < registry->count; i++)
        registry->entries[i].holder = false;
    registry->type = type;
    if (type != RESERVED_NOT && !reservation_is_shared(type))
        holder->holder = true;
}
