/* resolver_enumerate(): DNS, then SendTargets, then REPORT LUNS for one target after another.
 * Like a look-up, it keeps no pointer into the fabric, so a reload may come at any time. */
#include "aliases/resolve/lookup.h"

#include <stdlib.h>

#define LUN_LIST_BYTES (8 + 8 * SCAN_MAX_UNITS)

struct enumeration {
    struct resolver *resolver;
    struct endpoint host;
    enumerated_fn *done;
    void *context;
    struct deferred step;
    struct asker asker;
    struct timer grace;
    struct remote_request *request;

    bool answered;
    struct errmsg errmsg;   /* why no portal has answered */
    struct builder targets; /* struct offered_target */
    size_t next;
};

static struct offered_target *target_at(const struct enumeration *enumeration, size_t index)
{
    struct offered_target *targets = (struct offered_target *)enumeration->targets.data;
    return index < enumeration->targets.len / sizeof(*targets) ? &targets[index] : NULL;
}

void enumeration_abandon(struct enumeration *enumeration)
{
    asker_cancel(&enumeration->asker);
    timer_stop(&enumeration->grace);
    deferred_cancel(&enumeration->step);
    remote_abandon(enumeration->request);
    for (size_t i = 0; target_at(enumeration, i); i++)
        builder_done(&target_at(enumeration, i)->luns);
    builder_done(&enumeration->targets);
    free(enumeration);
}

static void ask_next_target(struct deferred *step);

static void on_luns(void *context, const struct remote_result *result, const struct reply *reply,
                    struct view data)
{
    struct enumeration *enumeration = context;
    struct offered_target *target = target_at(enumeration, enumeration->next++);
    enumeration->request = NULL;
    if (result->failure != REMOTE_OK)
        target->errmsg = result->errmsg;
    else if (reply->status != STATUS_GOOD)
        builder_zeros(&target->luns, sizeof(uint64_t)); /* without REPORT LUNS there is LUN 0 */
    else if (!scan_parse_luns(data, &target->luns) || target->luns.failed)
        errmsg_set(&target->errmsg, 0, "its LUN list is malformed, or longer than %d",
                   SCAN_MAX_UNITS);
    loop_defer(enumeration->resolver->loop, &enumeration->step, ask_next_target);
}

static void ask_next_target(struct deferred *step)
{
    struct enumeration *enumeration = CONTAINER_OF(step, struct enumeration, step);
    struct resolver *resolver = enumeration->resolver;
    struct routes *routes = &resolver->routes;
    uint8_t cdb[12] = { OP_REPORT_LUNS };
    put_be(cdb + 6, 4, LUN_LIST_BYTES);
    for (struct offered_target *target; (target = target_at(enumeration, enumeration->next));
         enumeration->next++) {
        routes_to_subsystem(routes, &resolver->coverage, &target->address, target->locator.name, 0);
        if (routes->count > 0)
            enumeration->request =
                remote_ask(resolver->sources.pool, routes->each, routes->count, 0,
                           (struct view){ cdb, sizeof(cdb) }, LUN_LIST_BYTES, on_luns, enumeration);
        if (enumeration->request)
            return;
        errmsg_set(&target->errmsg, 0, "it is at %s, which is outside this array",
                   netaddr_text(&target->address).text);
    }
    enumeration->done(enumeration->context, target_at(enumeration, 0), enumeration->next,
                      enumeration->answered ? NULL : &enumeration->errmsg);
    enumeration_abandon(enumeration);
}

static void add_target(struct enumeration *enumeration, const struct answer *answer,
                       const char *name, const struct netaddr *elsewhere)
{
    size_t count = 0;
    for (; target_at(enumeration, count); count++)
        if (iscsi_name_equal(target_at(enumeration, count)->locator.name, name))
            return;
    struct offered_target target = {
        .locator = { .kind = LOCATE_ISCSI, .hint = enumeration->host },
        .address = elsewhere ? *elsewhere : answer->subject.address,
    };
    if (elsewhere)
        target.locator.hint = (struct endpoint){ .address = *elsewhere };
    text_copy(target.locator.name, sizeof(target.locator.name), name);
    if (count < SCAN_MAX_TARGETS)
        builder_bytes(&enumeration->targets, &target, sizeof(target));
}

/* Behind NAT a portal gives addresses that lead nowhere, so they count only if it knows itself by
 * the one that was asked. */
static void add_targets(struct enumeration *enumeration, const struct answer *answer)
{
    const struct remote_target *offers = answer->items;
    bool knows_itself = false;
    for (size_t i = 0; i < answer->count; i++) {
        if (netaddr_equal(&offers[i].portal.address, &answer->subject.address)) {
            knows_itself = true;
            add_target(enumeration, answer, offers[i].name, NULL);
        }
    }
    for (size_t i = 0; i < answer->count; i++) {
        const struct netaddr *address = &offers[i].portal.address;
        bool elsewhere = knows_itself && address->family != 0 && !netaddr_is_wildcard(address);
        add_target(enumeration, answer, offers[i].name, elsewhere ? address : NULL);
    }
}

static void stop_discovering(struct timer *timer)
{
    struct enumeration *enumeration = CONTAINER_OF(timer, struct enumeration, grace);
    timer_stop(timer);
    asker_cancel(&enumeration->asker);
    loop_defer(enumeration->resolver->loop, &enumeration->step, ask_next_target);
}

static void stop_if_all_answered(struct enumeration *enumeration)
{
    if (!asker_is_waiting(&enumeration->asker))
        stop_discovering(&enumeration->grace);
}

static void on_targets(struct asker *asker, const struct answer *answer)
{
    struct enumeration *enumeration = CONTAINER_OF(asker, struct enumeration, asker);
    if (answer->failure != REMOTE_OK) {
        enumeration->errmsg = answer->errmsg;
    } else if (!enumeration->answered) {
        enumeration->answered = true;
        timer_start(enumeration->resolver->loop, &enumeration->grace, DISCOVERY_GRACE_MS,
                    stop_discovering);
    }
    add_targets(enumeration, answer);
    stop_if_all_answered(enumeration);
}

static void ask_portal(struct enumeration *enumeration, const struct netaddr *address)
{
    if (resolver_ask_portal(enumeration->resolver, address, 0, &enumeration->asker, on_targets) ==
        0)
        errmsg_set(&enumeration->errmsg, 0,
                   "no [array] covers %s; add one with \"portal = %s\" and reload, or look with "
                   "--standalone",
                   netaddr_text(address).text, netaddr_text(address).text);
}

static void on_addresses(struct asker *asker, const struct answer *answer)
{
    struct enumeration *enumeration = CONTAINER_OF(asker, struct enumeration, asker);
    const struct netaddr *addresses = answer->items;
    coverage_learn(&enumeration->resolver->coverage, answer);
    if (answer->failure != REMOTE_OK)
        errmsg_set(&enumeration->errmsg, 0, "%s does not resolve: %s", answer->subject.host,
                   answer->errmsg.text);
    for (size_t i = 0; i < answer->count; i++)
        ask_portal(enumeration, &addresses[i]);
    stop_if_all_answered(enumeration);
}

struct enumeration *resolver_enumerate(struct resolver *resolver, const struct endpoint *host,
                                       enumerated_fn *done, void *context)
{
    struct enumeration *enumeration = malloc(sizeof(*enumeration));
    if (!enumeration)
        return NULL;
    *enumeration = (struct enumeration){ .resolver = resolver,
                                         .host = *host,
                                         .done = done,
                                         .context = context,
                                         .errmsg = { "out of memory" } };

    if (host->host[0] != '\0')
        ask_dns(&resolver->sources, host, false, &enumeration->asker, on_addresses);
    else
        ask_portal(enumeration, &host->address);
    stop_if_all_answered(enumeration);
    return enumeration;
}
