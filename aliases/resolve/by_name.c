/* Finds an iSCSI target by its name.
 *
 * The sources start in stages, the cheapest first. The next stage starts when the ones before have
 * nothing left to try, or have had their head start, so that a dead source holds up nothing for
 * long. Each address that a source offers becomes an attempt to log in, if the fabric and the
 * caller allow it. The first attempt that reaches the target decides, even if the LUN is missing.
 *
 * An address that a person typed is meant. Then only its own subsystem is logged in to, and those
 * to which that refers us. The other sources just help to say where the target is instead.
 */
#include "aliases/resolve/lookup.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define HEAD_START_MS 1500
#define MAX_TARGETS_NAMED 4
/* LIO says this of a name that it does not have, too. */
#define LOGIN_SERVICE_UNAVAILABLE 0x0301
#define MAX_ATTEMPTS 64
#define MAX_MEANT 16
/* What one look-up does on the word of name servers and targets is bounded. */
#define MAX_OFFERS 256

enum source {
    FROM_SHORTCUT,
    FROM_HINT,
    FROM_CACHE,
    FROM_PORTAL, /* the portal that has just answered SendTargets */
    FROM_SEND_TARGETS,
    FROM_ISNS,
    FROM_REDIRECT,
};

static const char *const source_names[] = {
    [FROM_SHORTCUT] = "remembered",      [FROM_HINT] = "hint", [FROM_CACHE] = "remembered",
    [FROM_PORTAL] = "SendTargets",       [FROM_ISNS] = "iSNS", [FROM_REDIRECT] = "redirect",
    [FROM_SEND_TARGETS] = "SendTargets",
};

struct login_attempt {
    struct lookup *lookup;
    enum source source;
    char name[ISCSI_NAME_SIZE]; /* some targets insist on their own use of capitals */
    struct netaddr address;
    char subsystem[ARRAY_NAME_SIZE];
    struct remote_request *request; /* NULL once it has failed */
};

struct name_search {
    size_t next_stage;
    struct login_attempt *attempts[MAX_ATTEMPTS];
    size_t attempt_count, open_attempts, offers;
    char meant[MAX_MEANT][ARRAY_NAME_SIZE]; /* the subsystems that the hint stands for */
    size_t meant_count;
    struct errmsg elsewhere;
    bool was_denied;      /* some portal said that it has no such target */
    struct errmsg remedy; /* from what a portal lists */
    bool hint_barred;     /* for this caller or port, so where it led instead is not for others */
};

static void advance(struct lookup *lookup);
static void on_opened(void *context, const struct remote_result *result);
static void on_targets(struct asker *asker, const struct answer *answer);

static struct name_search *search_of(struct lookup *lookup)
{
    return lookup->state;
}

/* An attempt goes through all the portals of its subsystem. Another is worth while only if the
 * first may be hanging on a dead portal. */
static bool is_redundant(const struct name_search *search, const struct login_attempt *next)
{
    for (size_t i = 0; i < search->attempt_count; i++) {
        const struct login_attempt *earlier = search->attempts[i];
        if (strcmp(earlier->subsystem, next->subsystem) == 0 &&
            strcmp(earlier->name, next->name) == 0 &&
            (netaddr_equal(&earlier->address, &next->address) || next->source != FROM_PORTAL ||
             (earlier->request && earlier->source == FROM_PORTAL)))
            return true;
    }
    return false;
}

static int start_attempt(struct lookup *lookup, const struct login_attempt *next)
{
    struct resolver *resolver = lookup->resolver;
    struct name_search *search = search_of(lookup);
    struct login_attempt *attempt = malloc(sizeof(*attempt));
    if (!attempt)
        return -ENOMEM;
    *attempt = *next;
    search->attempts[search->attempt_count++] = attempt;
    routes_to_subsystem(&resolver->routes, &resolver->coverage, &attempt->address, attempt->name,
                        lookup->locator.port);
    for (size_t i = 0; i < resolver->routes.count; i++)
        resolver->routes.each[i].header_digest = lookup->locator.header_digest;
    attempt->request = remote_open(resolver->sources.pool, resolver->routes.each,
                                   resolver->routes.count, lookup->locator.lun, on_opened, attempt);
    if (!attempt->request)
        return -ENOMEM;
    search->open_attempts++;
    return 0;
}

static bool is_meant(struct lookup *lookup, const struct netaddr *address)
{
    const struct name_search *search = search_of(lookup);
    struct owner owner = coverage_owner(&lookup->resolver->coverage, address);
    char subsystem[ARRAY_NAME_SIZE];
    subsystem_name(&owner, address, subsystem);
    for (size_t i = 0; i < search->meant_count; i++)
        if (strcmp(search->meant[i], subsystem) == 0)
            return true;
    return false;
}

static void note_meant(struct lookup *lookup, const struct netaddr *address)
{
    struct name_search *search = search_of(lookup);
    struct owner owner = coverage_owner(&lookup->resolver->coverage, address);
    if (search->meant_count < MAX_MEANT && !is_meant(lookup, address))
        subsystem_name(&owner, address, search->meant[search->meant_count++]);
}

static void try_address(struct lookup *lookup, enum source source, const char *name,
                        const struct netaddr *address)
{
    struct name_search *search = search_of(lookup);
    if (lookup->ended || search->attempt_count == MAX_ATTEMPTS || ++search->offers > MAX_OFFERS)
        return;
    if (source == FROM_HINT)
        note_meant(lookup, address);
    if (lookup->locator.hint_is_meant && !is_meant(lookup, address)) {
        const struct array *array = coverage_owner(&lookup->resolver->coverage, address).array;
        errmsg_set(&search->elsewhere, 0, "a target of this name is at %s%s%s",
                   netaddr_text(address).text, array ? ", in array " : "",
                   array ? array->name : "");
        lookup_note(lookup, WEIGHT_NONE, source_names[source], "%s", search->elsewhere.text);
        return;
    }
    struct owner owner = lookup_admit(lookup, source_names[source], address);
    if (!owner.array) {
        if (source == FROM_HINT && coverage_owner(&lookup->resolver->coverage, address).array)
            search->hint_barred = true;
        return;
    }
    struct login_attempt next = { .lookup = lookup, .source = source, .address = *address };
    text_copy(next.name, sizeof(next.name), name);
    subsystem_name(&owner, address, next.subsystem);
    if (!is_redundant(search, &next))
        lookup_check(lookup, start_attempt(lookup, &next));
}

static void ask_portal(struct lookup *lookup, const struct netaddr *address)
{
    struct owner owner = coverage_owner(&lookup->resolver->coverage, address);
    if (!lookup->ended && owner.array && lookup_may_use(lookup, owner.array))
        lookup_check(lookup, resolver_ask_portal(lookup->resolver, address, lookup->locator.port,
                                                 &lookup->asker, on_targets));
}

static const struct endpoint *hint_of(const struct lookup *lookup)
{
    return locator_has_hint(&lookup->locator) ? &lookup->locator.hint : NULL;
}

static void remember(struct lookup *lookup, const struct login_attempt *attempt,
                     const struct route *route)
{
    struct name_cache *cache = &lookup->resolver->names;
    const struct endpoint *hint = hint_of(lookup);
    name_cache_keep(cache, route->target, NULL, &route->portal, false);
    if (!hint || lookup->parent || search_of(lookup)->hint_barred)
        return;
    if (attempt->source != FROM_HINT || hint->host[0] != '\0')
        name_cache_keep(cache, route->target, hint, &attempt->address,
                        !is_meant(lookup, &attempt->address));
}

static void forget(struct lookup *lookup, const struct netaddr *portal)
{
    struct name_cache *cache = &lookup->resolver->names;
    name_cache_drop(cache, lookup->locator.name, NULL, portal);
    if (hint_of(lookup))
        name_cache_drop(cache, lookup->locator.name, hint_of(lookup), portal);
}

static void pass_over(struct lookup *lookup, const struct login_attempt *attempt,
                      const struct remote_result *result)
{
    enum weight weight =
        result->failure == REMOTE_REFUSED ? WEIGHT_REFUSED : WEIGHT_LOCATION_FAILED;
    lookup_note(lookup, weight, source_names[attempt->source], "%s", result->errmsg.text);
    forget(lookup, &attempt->address);
    bool denied =
        result->failure == REMOTE_NO_TARGET || result->login_status == LOGIN_SERVICE_UNAVAILABLE;
    search_of(lookup)->was_denied |= denied;
    if (result->failure == REMOTE_REDIRECTED && is_meant(lookup, &attempt->address))
        note_meant(lookup, &result->redirect);
    if (result->failure == REMOTE_REDIRECTED)
        try_address(lookup, FROM_REDIRECT, attempt->name, &result->redirect);
    /* The portal may know the name in other capitals, or at another address. Listed portals are
     * asked in a later stage. */
    if (denied && attempt->source == FROM_HINT && !lookup->parent &&
        !coverage_owner(&lookup->resolver->coverage, &attempt->address).listed)
        ask_portal(lookup, &attempt->address);
}

static void on_opened(void *context, const struct remote_result *result)
{
    struct login_attempt *attempt = context;
    struct lookup *lookup = attempt->lookup;
    attempt->request = NULL;
    search_of(lookup)->open_attempts--;
    if (result->device && !lookup->ended)
        remember(lookup, attempt, result->route);
    if (result->device || result->failure == REMOTE_NO_UNIT || result->failure == REMOTE_BAD_UNIT ||
        result->failure == REMOTE_NO_MEMORY)
        lookup_conclude(lookup, source_names[attempt->source], result);
    else
        pass_over(lookup, attempt, result);
    advance(lookup);
}

static void try_addresses(struct lookup *lookup, enum source source, const struct answer *answer)
{
    const struct netaddr *addresses = answer->items;
    size_t count = lookup_note_dns(lookup, answer, WEIGHT_LOCATION_FAILED);
    for (size_t i = 0; i < count; i++)
        try_address(lookup, source, lookup->locator.name, &addresses[i]);
    advance(lookup);
}

static void on_hint_resolved(struct asker *asker, const struct answer *answer)
{
    try_addresses(lookup_of(asker), FROM_HINT, answer);
}

static void on_offer_resolved(struct asker *asker, const struct answer *answer)
{
    try_addresses(lookup_of(asker), FROM_SEND_TARGETS, answer);
}

static void on_portal_resolved(struct asker *asker, const struct answer *answer)
{
    struct lookup *lookup = lookup_of(asker);
    const struct netaddr *addresses = answer->items;
    size_t count = lookup_note_dns(lookup, answer, WEIGHT_SOURCE_FAILED);
    for (size_t i = 0; i < count; i++)
        ask_portal(lookup, &addresses[i]);
    advance(lookup);
}

static void try_offer(struct lookup *lookup, enum source source, const struct remote_target *offer)
{
    if (offer->portal.address.family != 0)
        try_address(lookup, source, offer->name, &offer->portal.address);
    else if (offer->portal.host[0] != '\0' && ++search_of(lookup)->offers <= MAX_OFFERS)
        lookup_check(lookup, ask_dns(&lookup->resolver->sources, &offer->portal, false,
                                     &lookup->asker, on_offer_resolved));
}

/* Returns the first entry of @answer for our name, or NULL, with a note either way. */
static const struct remote_target *find_offer(struct lookup *lookup, enum source source,
                                              const struct answer *answer)
{
    const struct remote_target *offers = answer->items;
    const char *label = source_names[source];
    struct netaddr_text address = netaddr_text(&answer->subject.address);
    const char *server = answer->subject.host[0] != '\0' ? answer->subject.host : address.text;
    for (size_t i = 0; i < answer->count; i++) {
        if (iscsi_name_equal(offers[i].name, lookup->locator.name)) {
            lookup_note(lookup, WEIGHT_NONE, label, "%s knows the name", server);
            return &offers[i];
        }
    }
    if (answer->failure == REMOTE_OK)
        lookup_note(lookup, WEIGHT_NONE, label, "%s does not know the name", server);
    else if (source == FROM_ISNS)
        lookup_note(lookup, WEIGHT_SOURCE_FAILED, label, "%s: %s", server, answer->errmsg.text);
    else
        lookup_note(lookup, WEIGHT_SOURCE_FAILED, label, "%s", answer->errmsg.text);
    return NULL;
}

static void try_offers(struct lookup *lookup, enum source source, const struct answer *answer)
{
    const struct remote_target *offers = answer->items;
    bool refers = source == FROM_SEND_TARGETS && is_meant(lookup, &answer->subject.address);
    for (size_t i = 0; i < answer->count; i++) {
        if (!iscsi_name_equal(offers[i].name, lookup->locator.name))
            continue;
        if (refers && offers[i].portal.address.family != 0)
            note_meant(lookup, &offers[i].portal.address);
        try_offer(lookup, source, &offers[i]);
    }
}

/* tgt and istgt refuse an initiator as they do a wrong name, and hide the target from it. */
static void note_remedy(struct lookup *lookup, const struct answer *answer, bool is_listed)
{
    const struct remote_target *targets = answer->items;
    struct errmsg *remedy = &search_of(lookup)->remedy;
    if (answer->failure != REMOTE_OK || remedy->text[0] ||
        (lookup->locator.hint_is_meant && !is_meant(lookup, &answer->subject.address)))
        return;
    if (is_listed) {
        errmsg_set(remedy, 0, "the portal lists it, so check that it is enabled and admits %s",
                   answer->initiator);
        return;
    }
    errmsg_set(remedy, 0,
               "if the name is right, the array must admit initiator %s, to which %s shows",
               answer->initiator, netaddr_text(&answer->subject.address).text);
    size_t count = 0;
    for (size_t i = 0; i < answer->count; i++)
        if ((i == 0 || strcmp(targets[i].name, targets[i - 1].name) != 0) &&
            count++ < MAX_TARGETS_NAMED)
            text_append(remedy->text, sizeof(remedy->text), "%s %s", i > 0 ? "," : "",
                        targets[i].name);
    if (count == 0)
        text_append(remedy->text, sizeof(remedy->text), " no target");
    else if (count > MAX_TARGETS_NAMED)
        text_append(remedy->text, sizeof(remedy->text), " and %zu more", count - MAX_TARGETS_NAMED);
}

/* The portal itself comes first: behind address translation it reports addresses that do not lead
 * to it. One that refuses discovery may still accept a login. */
static void on_targets(struct asker *asker, const struct answer *answer)
{
    struct lookup *lookup = lookup_of(asker);
    const struct remote_target *offer = find_offer(lookup, FROM_SEND_TARGETS, answer);
    note_remedy(lookup, answer, offer != NULL);
    bool may_have_it =
        (answer->failure == REMOTE_REFUSED || answer->failure == REMOTE_REDIRECTED) &&
        (!lookup->locator.hint_is_meant || is_meant(lookup, &answer->subject.address));
    if (offer || may_have_it)
        try_address(lookup, FROM_PORTAL, offer ? offer->name : lookup->locator.name,
                    &answer->subject.address);
    try_offers(lookup, FROM_SEND_TARGETS, answer);
    advance(lookup);
}

static void on_isns(struct asker *asker, const struct answer *answer)
{
    struct lookup *lookup = lookup_of(asker);
    if (find_offer(lookup, FROM_ISNS, answer))
        try_offers(lookup, FROM_ISNS, answer);
    advance(lookup);
}

/* Whether anything that a name server says could be of use through @port (NULL for any). */
static bool has_usable_array(const struct lookup *lookup, const struct initiator_port *port)
{
    const struct fabric *fabric = lookup_fabric(lookup);
    for (size_t i = 0; i < fabric->array_count; i++) {
        const struct array *array = &fabric->arrays[i];
        if (array->portal_count + array->network_count > 0 &&
            (!port || array_takes_port(array, port, lookup->locator.port)) &&
            lookup_may_use(lookup, array))
            return true;
    }
    return false;
}

static bool try_cache(struct lookup *lookup, enum source source, const struct endpoint *hint)
{
    struct resolver *resolver = lookup->resolver;
    const struct remembered_name *found =
        name_cache_find(&resolver->names, lookup->locator.name, hint);
    if (!found)
        return false;
    struct remembered_name where = *found;
    if (hint && !where.elsewhere)
        note_meant(lookup, &where.portal);
    try_address(lookup, source, where.name, &where.portal);
    if (!coverage_owner(&resolver->coverage, &where.portal).array)
        forget(lookup, &where.portal);
    return true;
}

static void start_shortcut(struct lookup *lookup)
{
    if (hint_of(lookup) && !lookup->parent)
        try_cache(lookup, FROM_SHORTCUT, hint_of(lookup));
}

static void start_hint(struct lookup *lookup)
{
    const struct endpoint *hint = hint_of(lookup);
    if (hint && hint->host[0] == '\0')
        try_address(lookup, FROM_HINT, lookup->locator.name, &hint->address);
    else if (hint && has_usable_array(lookup, NULL))
        lookup_check(lookup, ask_dns(&lookup->resolver->sources, hint, false, &lookup->asker,
                                     on_hint_resolved));
}

static void start_cache(struct lookup *lookup)
{
    if (!lookup->parent && !try_cache(lookup, FROM_CACHE, NULL))
        lookup_note(lookup, WEIGHT_NONE, source_names[FROM_CACHE], "nothing for this name");
}

static void start_send_targets(struct lookup *lookup)
{
    struct resolver *resolver = lookup->resolver;
    for (size_t i = 0; i < resolver->coverage.portal_count; i++) {
        const struct listed_portal *portal = &resolver->coverage.portals[i];
        for (size_t j = 0; j < portal->address_count; j++)
            ask_portal(lookup, &portal->addresses[j]);
        if (portal->endpoint->host[0] != '\0' && lookup_may_use(lookup, portal->array))
            lookup_check(lookup, ask_dns(&resolver->sources, portal->endpoint, true, &lookup->asker,
                                         on_portal_resolved));
    }
}

/* Each initiator name may be in discovery domains of its own. */
static void start_isns(struct lookup *lookup)
{
    const struct fabric *fabric = lookup_fabric(lookup);
    for (size_t i = 0; fabric->has_isns && i < fabric->port_count; i++) {
        const struct initiator_port *port = &fabric->ports[i];
        if (port->wwpn == 0 && has_usable_array(lookup, port))
            lookup_check(lookup, ask_isns(&lookup->resolver->sources, &fabric->isns, port->name,
                                          lookup->locator.name, &lookup->asker, on_isns));
    }
}

static void start_discovery(struct lookup *lookup)
{
    if (lookup->parent)
        return;
    start_send_targets(lookup);
    start_isns(lookup);
}

static void (*const stages[])(struct lookup *) = {
    start_shortcut,
    start_hint,
    start_cache,
    start_discovery,
};

static void on_head_start_over(struct timer *timer);

static void start_next_stage(struct lookup *lookup)
{
    struct name_search *search = search_of(lookup);
    stages[search->next_stage++](lookup);
    if (search->next_stage < COUNT_OF(stages))
        timer_start(lookup->resolver->loop, &lookup->timer, HEAD_START_MS, on_head_start_over);
    else
        timer_stop(&lookup->timer);
}

static bool is_busy(struct lookup *lookup)
{
    return search_of(lookup)->open_attempts > 0 || asker_is_waiting(&lookup->asker);
}

static void on_head_start_over(struct timer *timer)
{
    struct lookup *lookup = CONTAINER_OF(timer, struct lookup, timer);
    struct name_search *search = search_of(lookup);
    size_t attempts_before = search->attempt_count;
    while (!lookup->ended && search->next_stage < COUNT_OF(stages) &&
           search->attempt_count == attempts_before)
        start_next_stage(lookup);
}

static void advance(struct lookup *lookup)
{
    while (!lookup->ended && !is_busy(lookup)) {
        const struct name_search *search = search_of(lookup);
        struct errmsg *errmsg = &lookup->result.errmsg;
        if (search->next_stage < COUNT_OF(stages)) {
            start_next_stage(lookup);
            continue;
        }
        lookup_fail(lookup, "no array that may be used has a target of this name");
        if (search->elsewhere.text[0])
            errmsg_set(errmsg, 0, "%s; %s", errmsg->text, search->elsewhere.text);
        else if (search->remedy.text[0] && (search->was_denied || search->attempt_count == 0))
            errmsg_set(errmsg, 0, "%s; %s", errmsg->text, search->remedy.text);
    }
}

static void stop(struct lookup *lookup)
{
    struct name_search *search = search_of(lookup);
    for (size_t i = 0; i < search->attempt_count; i++) {
        remote_abandon(search->attempts[i]->request);
        free(search->attempts[i]);
    }
}

const struct finder name_finder = {
    .state_size = sizeof(struct name_search),
    .start = advance,
    .stop = stop,
};
