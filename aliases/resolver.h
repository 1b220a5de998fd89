/* Turns any name into an open device, connecting only where the fabric and the caller may.
 * resolver_lookup() is the one way to open a device, in the daemon and in xcopyctl. */
#pragma once

#include "aliases/fabric.h"
#include "aliases/locator.h"

#include <errno.h>

struct resolver;
struct lookup;

/* Where a name was last found. The daemon keeps these across restarts. */
struct remembered_name {
    char name[ISCSI_NAME_SIZE];
    struct netaddr portal;
    int64_t expires_unix_s;
    bool elsewhere; /* than in the subsystem of the hint that led there */
};

struct resolver_settings {
    uint16_t isid_qualifier; /* see struct remote_settings */
    bool takes_over;         /* likewise */
    const char *sysfs;       /* NULL for /sys; borrowed */
    /* Optional. Told when a name is learnt, renewed or dropped, and not on every look-up. */
    void (*remember)(void *context, const struct remembered_name *name);
    void (*forget)(void *context, const char *name);
    void *context;
};

/* Takes its own reference to @fabric. */
struct resolver *resolver_new(struct loop *loop, struct fabric *fabric,
                              const struct resolver_settings *settings);
/* Devices that are open keep working while the new fabric covers them. */
void resolver_set_fabric(struct resolver *resolver, struct fabric *fabric);
void resolver_recall(struct resolver *resolver, const struct remembered_name *name);
/* Every look-up and device must be gone. */
void resolver_free(struct resolver *resolver);

struct lookup_result {
    struct device *device; /* the callee's to unref; NULL on failure */
    struct errmsg errmsg;
    /* On failure: -EAGAIN if the cause may pass by itself, -ENOTUNIQ if more than one device fits,
     * -EBUSY if a reservation or a lock keeps us out, or as for device_opened_fn. */
    int error;
    uint16_t port;
    char path[128]; /* the portal or the SG device in use */
};

struct lookup_request {
    const struct locator *locator; /* copied, with its path */
    struct open_options options;
    /* Optional. Lends the device of an exported LUN to use instead. It is asked about the name,
     * with no @found, and then about the device that was found. Returns 0, -ENOENT to go on, or
     * another error with which the look-up fails. */
    int (*find_lun)(void *context, const struct locator *locator, const struct device *found,
                    struct device **out, struct errmsg *errmsg);
    /* Asked before any connection is made on this look-up's behalf, and before a pooled device is
     * handed over. NULL allows every array. */
    bool (*may_use)(void *context, const char *array);
    /* Optional: arrays that the caller may read, though @may_use refuses them. They are searched
     * for a designator too, so that a write meant for one never lands on its twin elsewhere. */
    bool (*may_see)(void *context, const char *array);
    /* Optional: each source that was tried, and its answer. */
    void (*trace)(void *context, const char *source, const char *answer);
    void (*done)(void *context, const struct lookup_result *result);
    void *context;
};

/* NULL when out of memory. Otherwise @done runs once, later, in bounded time. */
struct lookup *resolver_lookup(struct resolver *resolver, const struct lookup_request *request);
/* No callback runs after this. Not to be called from the look-up's own callbacks. */
void lookup_abandon(struct lookup *lookup);

/* A target that a portal offers. */
struct offered_target {
    struct locator locator; /* with the host as it was given, unless the target is elsewhere */
    struct netaddr address;
    struct builder luns;  /* a uint64_t for each */
    struct errmsg errmsg; /* empty unless its LUNs could not be listed */
};

struct enumeration;
/* @errmsg is NULL if the portal answered. All is valid during the call. */
typedef void enumerated_fn(void *context, const struct offered_target *targets, size_t count,
                           const struct errmsg *errmsg);

/* Lists the targets at @host and their LUNs, with the rights to every array. NULL when out of
 * memory. Otherwise @done runs once, later, unless it is abandoned first. */
struct enumeration *resolver_enumerate(struct resolver *resolver, const struct endpoint *host,
                                       enumerated_fn *done, void *context);
void enumeration_abandon(struct enumeration *enumeration);
