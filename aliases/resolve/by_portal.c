/* Finds the target at an address, provided that there is only one (descriptors E5h and EAh).
 *
 * SendTargets is asked each time, since a second target makes the address ambiguous from the
 * moment it exists. Only a burst of commands shares an answer, for up to a second. */
#include "aliases/resolve/lookup.h"

#define SOURCE "SendTargets"
#define BURST_NS NS_PER_S
#define BURST_LOOKUPS 8

struct portal_search {
    char target[ISCSI_NAME_SIZE]; /* empty until one is found */
};

static struct recent_portal *recent_slot(struct lookup *lookup)
{
    const struct netaddr *address = &lookup->locator.hint.address;
    size_t sum = (size_t)address->port + lookup->locator.port;
    for (size_t i = 0; i < sizeof(address->bytes); i++)
        sum += address->bytes[i];
    return &lookup->resolver->recent_portals[sum % RECENT_PORTALS];
}

static bool is_current(const struct recent_portal *recent, const struct lookup *lookup)
{
    return netaddr_equal(&recent->address, &lookup->locator.hint.address) &&
           recent->port == lookup->locator.port &&
           loop_now_ns(lookup->resolver->loop) - recent->since_ns < BURST_NS;
}

static void count_discovery(struct lookup *lookup, const char *target)
{
    struct recent_portal *recent = recent_slot(lookup);
    if (!is_current(recent, lookup) || !iscsi_name_equal(recent->target, target)) {
        *recent = (struct recent_portal){
            .address = lookup->locator.hint.address,
            .port = lookup->locator.port,
            .since_ns = loop_now_ns(lookup->resolver->loop),
        };
        text_copy(recent->target, sizeof(recent->target), target);
    }
    recent->times++;
}

static void open_target(struct lookup *lookup, const char *target)
{
    struct locator locator = lookup->locator;
    locator.kind = LOCATE_ISCSI;
    text_copy(locator.name, sizeof(locator.name), target);
    lookup_note(lookup, WEIGHT_NONE, SOURCE, "the only target there is %s", target);
    lookup_delegate(lookup, &locator, lookup_adopt);
}

static void add_target(struct lookup *lookup, const char *name)
{
    struct portal_search *search = lookup->state;
    if (search->target[0] == '\0')
        text_copy(search->target, sizeof(search->target), name);
    if (lookup->ended || iscsi_name_equal(search->target, name))
        return;
    lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                "the address has several targets, such as %s and %s; name one with an alias",
                search->target, name);
    lookup->result.error = -ENOTUNIQ;
    lookup_fail(lookup, "the address has several targets");
}

/* A portal also reports targets that are elsewhere. They can be told apart only if it knows itself
 * by the address that we used, and gives theirs as numbers. */
static void add_targets(struct lookup *lookup, const struct answer *answer)
{
    const struct remote_target *targets = answer->items;
    const struct netaddr *asked = &answer->subject.address;
    bool knows_itself = false;
    for (size_t i = 0; i < answer->count; i++)
        knows_itself |= netaddr_equal(&targets[i].portal.address, asked);
    for (size_t i = 0; i < answer->count; i++) {
        const struct netaddr *address = &targets[i].portal.address;
        if (!knows_itself || address->family == 0 || netaddr_is_wildcard(address) ||
            netaddr_equal(address, asked))
            add_target(lookup, targets[i].name);
    }
}

static void decide(struct lookup *lookup)
{
    struct portal_search *search = lookup->state;
    asker_cancel(&lookup->asker);
    timer_stop(&lookup->timer);
    if (search->target[0] == '\0')
        lookup_fail(lookup, "the address has no target");
    if (lookup->ended)
        return;
    count_discovery(lookup, search->target);
    open_target(lookup, search->target);
}

static void on_grace_over(struct timer *timer)
{
    decide(CONTAINER_OF(timer, struct lookup, timer));
}

/* Each initiator port may be shown other targets, so all are heard, unless one is dead. */
static void on_targets(struct asker *asker, const struct answer *answer)
{
    struct lookup *lookup = lookup_of(asker);
    if (answer->failure != REMOTE_OK)
        lookup_note(lookup, WEIGHT_LOCATION_FAILED, SOURCE, "%s", answer->errmsg.text);
    add_targets(lookup, answer);
    if (!asker_is_waiting(asker))
        decide(lookup);
    else if (answer->count > 0 && !timer_armed(&lookup->timer))
        timer_start(lookup->resolver->loop, &lookup->timer, DISCOVERY_GRACE_MS, on_grace_over);
}

static void start(struct lookup *lookup)
{
    const struct netaddr *address = &lookup->locator.hint.address;
    const struct recent_portal *recent = recent_slot(lookup);
    if (!lookup_admit(lookup, "address", address).array)
        lookup_fail(lookup, "the address may not be used");
    else if (is_current(recent, lookup) && recent->times >= BURST_LOOKUPS)
        open_target(lookup, recent->target);
    else
        lookup_check(lookup, resolver_ask_portal(lookup->resolver, address, lookup->locator.port,
                                                 &lookup->asker, on_targets));
}

const struct finder portal_finder = { .state_size = sizeof(struct portal_search), .start = start };
