/* The inside of the resolver, for the finders: one for each kind of locator.
 *
 * A look-up is deferred to start(), waits there while the portals' host names are being resolved,
 * and is then its finder's. It has ended once its result is fixed: by the finder, by the deadline
 * or for lack of memory. On the loop's next turn the finder is stopped, the look-up is freed, and
 * the caller hears the result. Until then callbacks may still come, so finders check @ended.
 *
 * A reload may replace the fabric between any two events, so a finder keeps addresses and names,
 * never a pointer into the fabric, and asks again who owns an address just before it connects. */
#pragma once

#include "aliases/resolve/designator_cache.h"
#include "aliases/resolve/name_cache.h"
#include "aliases/resolve/route_list.h"

#define RECENT_PORTALS 16
/* How long the other paths to an array may take to answer SendTargets, once one has. */
#define DISCOVERY_GRACE_MS 1000

/* The only target at a portal, as discovered lately. */
struct recent_portal {
    struct netaddr address;
    uint16_t port;
    char target[ISCSI_NAME_SIZE];
    uint64_t since_ns;
    unsigned times;
};

struct resolver {
    struct loop *loop;
    struct resolver_settings settings;
    struct sources sources;
    struct coverage coverage;
    struct driver_env driver_env;
    struct name_cache names;
    struct routes routes; /* scratch, for one call into the pool */
    struct recent_portal recent_portals[RECENT_PORTALS];
    struct designator_cache designators;

    struct asker portal_names;
    struct timer warm_up;
    bool warming_up;
    TAILQ_HEAD(, lookup) waiting; /* see lookup_wait() */
    bool needs_recheck;           /* sessions may be left from an earlier fabric */
};

struct finder {
    size_t state_size;
    void (*start)(struct lookup *lookup);
    /* Optional: cancels what the finder started, other than its questions, @timer and @opening. */
    void (*stop)(struct lookup *lookup);
};

extern const struct finder name_finder, portal_finder, fc_finder, designator_finder, driver_finder;

/* Of all that is noted, the first of the greatest weight explains a failure. */
enum weight {
    WEIGHT_NONE,
    WEIGHT_SOURCE_FAILED,   /* a name service did not answer */
    WEIGHT_LOCATION_FAILED, /* an address or a port may not be used, or led nowhere */
    WEIGHT_REFUSED,         /* the target is there, and turned us away */
    WEIGHT_DECISIVE,
};

struct lookup {
    struct resolver *resolver;
    struct lookup_request request;
    struct locator locator;
    /* Set for a look-up that another has delegated to: only the hint is tried. */
    struct lookup *parent;
    void (*parent_hears)(struct lookup *parent, const struct lookup_result *result);
    struct lookup *child;

    const struct finder *finder; /* set once it has started */
    struct asker asker;
    struct timer timer;             /* the finder's */
    struct remote_request *opening; /* likewise, if it has one at a time */
    struct timer deadline;
    struct deferred step;
    TAILQ_ENTRY(lookup) link;
    void (*resume)(struct deferred *step); /* set while it is on the waiting list */

    bool ended; /* the result is fixed, and on its way */
    enum weight weight;
    struct lookup_result result;

    void *state;        /* the finder's, zeroed; it points to @room */
    max_align_t room[]; /* for that, and then for the path of @locator */
};

static inline struct lookup *lookup_of(struct asker *asker)
{
    return CONTAINER_OF(asker, struct lookup, asker);
}

static inline const struct fabric *lookup_fabric(const struct lookup *lookup)
{
    return lookup->resolver->coverage.fabric;
}

bool lookup_may_use(const struct lookup *lookup, const struct array *array);
/* The owner of @address if this look-up may connect to it. Otherwise none, and a note says why. */
struct owner lookup_owner(struct lookup *lookup, const char *source, const struct netaddr *address);
/* The same, if an iSCSI port also leads there. */
struct owner lookup_admit(struct lookup *lookup, const char *source, const struct netaddr *address);
PRINTF_LIKE(4)
void lookup_note(struct lookup *lookup, enum weight weight, const char *source, const char *format,
                 ...);
/* Takes note of an answer from DNS, a failure with @weight. Returns the count of addresses. */
size_t lookup_note_dns(struct lookup *lookup, const struct answer *answer, enum weight weight);

/* The first of these to be called decides. The look-up lives until the loop's next turn. */

/* Succeeds with the device in @opened, which it takes over, or fails for the reason there. */
void lookup_conclude(struct lookup *lookup, const char *source, const struct remote_result *opened);
/* Takes over the device in @result. */
void lookup_adopt(struct lookup *lookup, const struct lookup_result *result);
/* @otherwise is the reason if nothing of weight was noted. */
void lookup_fail(struct lookup *lookup, const char *otherwise);
/* Fails the look-up if @error is negative, which can only mean that memory ran out. */
void lookup_check(struct lookup *lookup, int error);

/* Looks up @locator for the same caller, at its hint only. One at a time. */
void lookup_delegate(struct lookup *lookup, const struct locator *locator,
                     void (*heard)(struct lookup *, const struct lookup_result *));
/* Sends SendTargets to @address through each initiator port that may reach it, or through @port
 * unless that is 0. Returns the count of questions, or -ENOMEM. */
int resolver_ask_portal(struct resolver *resolver, const struct netaddr *address, uint16_t port,
                        struct asker *asker, answer_fn *answered);

/* Defers @resume, with the look-up's @step, at the next lookups_wake(). That comes when the
 * portals' names are known, a scan ends or the fabric is replaced, so @resume must check what it
 * waits for. */
void lookup_wait(struct lookup *lookup, void (*resume)(struct deferred *step));
/* Harmless on one that is not waiting. */
void lookup_stop_waiting(struct lookup *lookup);
void lookups_wake(struct resolver *resolver);
