/* A unit's registrations and its persistent reservation, as a plain value (SPC-4 5.13). */
#pragma once

#include "transports/target/target.h"

#define REGISTRATIONS_MAX 1024
#define ANY_ISID UINT64_MAX
#define ANY_PORT 0

enum reservation_type {
    RESERVED_NOT = 0,
    RESERVED_WRITE = 1,
    RESERVED_ACCESS = 3,
    RESERVED_WRITE_REGISTRANTS_ONLY = 5,
    RESERVED_ACCESS_REGISTRANTS_ONLY = 6,
    RESERVED_WRITE_ALL_REGISTRANTS = 7,
    RESERVED_ACCESS_ALL_REGISTRANTS = 8,
};

/* One I_T nexus, or with ANY_ISID or ANY_PORT a group of them. */
struct registrant {
    uint64_t isid;
    uint16_t port;
    char name[ISCSI_NAME_SIZE];
};

struct registration {
    uint64_t key;
    bool holder;    /* never set under the all registrants types */
    bool all_ports; /* it was made with ALL_TG_PT */
    struct registrant who;
};

/* All zeros is empty. No two registrations overlap. */
struct registry {
    struct registration *entries;
    size_t count;
    enum reservation_type type;
    uint32_t generation;
    bool persists; /* APTPL */
    bool cannot_persist;
    bool survives_takeover; /* it is saved whole, even without APTPL */
    bool ignores_ports;     /* the draft's mode, which always persists */
};

/* The target ports that exist at this moment. */
struct port_set {
    const struct target_port *ports;
    size_t count;
};

static inline bool registry_is_saved(const struct registry *registry)
{
    return registry->persists || registry->survives_takeover;
}

bool reservation_type_valid(unsigned type);

static inline bool reservation_admits_registrants(enum reservation_type type)
{
    return type >= RESERVED_WRITE_REGISTRANTS_ONLY;
}

static inline bool reservation_is_shared(enum reservation_type type)
{
    return type >= RESERVED_WRITE_ALL_REGISTRANTS;
}

struct registrant registrant_of(const struct session_info *info);
bool registrants_overlap(const struct registrant *a, const struct registrant *b);

/* Returns false when out of memory. */
bool registry_copy(const struct registry *registry, struct registry *out);
void registry_done(struct registry *registry);

struct registration *registry_find(const struct registry *registry, const struct registrant *who);
/* NULL with no reservation, and with one that all registrants hold. */
struct registration *registry_holder(const struct registry *registry);
bool registry_held_by(const struct registry *registry, const struct registration *entry);
/* Whether no reservation keeps @entry from reading or writing; it is NULL for the unregistered. */
bool registry_admits(const struct registry *registry, const struct registration *entry, bool write);

/* Returns NULL if there is no room. These two invalidate pointers to entries. */
struct registration *registry_add(struct registry *registry, const struct registrant *who,
                                  uint64_t key);
/* Removes the entries whose key was set to zero, and a reservation that has lost its holders. */
void registry_purge(struct registry *registry);
/* With RESERVED_NOT, @holder is not used. */
void registry_reserve(struct registry *registry, struct registration *holder,
                      enum reservation_type type);
