/* Finds a unit by a designator (descriptor E4h), in the inventories of the arrays that the caller
 * may see. The others are not searched for it, but what is already known of them still counts.
 *
 * Stock servers hand out equal designators, so a match counts only if every array is accounted for
 * and no other has it. Recent inventories may say yes, but only fresh ones may say no: after any
 * other result, all are taken again and judged once more. */
#include "aliases/resolve/designator_cache.h"

#include <errno.h>
#include <string.h>

#define SOURCE "inventory"
#define REFRESH_AGE_NS (30 * NS_PER_S)
#define MAX_AGE_NS (60 * NS_PER_S)
/* How long to wait for an array that did not answer the last time either. */
#define PATIENCE_MS 2000
#define MAX_LOCATIONS 8

struct designator_search {
    struct inventory_watch watch;
    struct lookup *lookup;
    uint64_t fresh_serial;
    bool needs_fresh, out_of_patience;
    char array[ARRAY_NAME_SIZE];
    struct unit_address addresses[MAX_LOCATIONS]; /* paths to one unit */
    size_t location_count, next_location;
};

/* What all the inventories say together. */
struct decision {
    const struct inventory *holder, *rival, *unknown;
    const struct listing *listings; /* the holder's */
    size_t count;
};

static void evaluate(struct lookup *lookup);

static struct designator_search *search_of(struct lookup *lookup)
{
    return lookup->state;
}

static bool may_search(const struct lookup *lookup, const struct array *array)
{
    const struct lookup_request *request = &lookup->request;
    return lookup_may_use(lookup, array) ||
           (request->may_see && request->may_see(request->context, array->name));
}

/* The next inventory that our port leads to, from array *@index on; NULL after the last. */
static struct inventory *next_inventory(struct lookup *lookup, size_t *index)
{
    const struct fabric *fabric = lookup_fabric(lookup);
    uint16_t wanted = lookup->locator.port;
    const struct initiator_port *port = fabric_port(fabric, wanted);
    while (*index < fabric->array_count) {
        const struct array *array = &fabric->arrays[(*index)++];
        if (wanted != 0 && !(port && array_takes_port(array, port, wanted)))
            continue;
        struct inventory *inventory = inventory_of(lookup->resolver->inventories, array, wanted);
        lookup_check(lookup, inventory ? 0 : -ENOMEM);
        return inventory;
    }
    return NULL;
}

/* Starts the scans that are due, and returns whether any must be waited for. */
static bool refresh_inventories(struct lookup *lookup)
{
    const struct designator_search *search = search_of(lookup);
    uint64_t now_ns = loop_now_ns(lookup->resolver->loop);
    bool waiting = false;
    size_t index = 0;
    for (struct inventory *inventory; (inventory = next_inventory(lookup, &index));) {
        if (!may_search(lookup, inventory->array))
            continue;
        uint64_t age_ns = now_ns - inventory->taken_ns;
        bool will_do = inventory->serial >= search->fresh_serial ||
                       (!search->needs_fresh && inventory->serial > 0 && age_ns < MAX_AGE_NS);
        if (!will_do || age_ns > REFRESH_AGE_NS)
            lookup_check(lookup, inventory_refresh(inventory));
        waiting |= !will_do && !(inventory->failed && search->out_of_patience);
    }
    return waiting;
}

/* Every Fibre Channel port of an array shows the same units, and a target may show one to several
 * of our ports. Anything else that has one designator twice may well be two disks. */
static bool is_one_unit(const struct listing *listings, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        const struct unit_address *a = &listings[i - 1].where, *b = &listings[i].where;
        if (a->wwpn == b->wwpn && (a->port == b->port || !iscsi_name_equal(a->target, b->target)))
            return false;
    }
    return true;
}

static struct decision consult_inventories(struct lookup *lookup)
{
    struct decision decision = { 0 };
    size_t index = 0;
    for (const struct inventory *inventory; (inventory = next_inventory(lookup, &index));) {
        const struct listing *listings = NULL;
        size_t count = inventory_find(inventory, &lookup->locator.designator, &listings);
        if (count == 0 && !may_search(lookup, inventory->array))
            continue;
        lookup_note(lookup, WEIGHT_NONE, SOURCE, "array %s has %s%s%s", inventory->array->name,
                    count > 0 ? "the designator" : "no such unit",
                    inventory->failed ? ", as far as is known: " : "",
                    inventory->failed ? inventory->errmsg.text : "");
        if (!inventory->complete)
            decision.unknown = inventory;
        if (count > 0 && decision.holder) {
            decision.rival = inventory;
        } else if (count > 0) {
            decision.holder = inventory;
            decision.listings = listings;
            decision.count = count;
            decision.rival = is_one_unit(listings, count) ? NULL : inventory;
        }
    }
    return decision;
}

static void refuse(struct lookup *lookup, const struct decision *decision)
{
    if (decision->rival == decision->holder && decision->holder)
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "several units of array %s have this designator; name one with an alias",
                    decision->holder->array->name);
    else if (decision->rival && decision->holder)
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "arrays %s and %s both have this designator; name the unit with an alias",
                    decision->holder->array->name, decision->rival->array->name);
    else if (decision->holder && !lookup_may_use(lookup, decision->holder->array))
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "the unit is in array %s, which the caller may not use",
                    decision->holder->array->name);
    else if (decision->unknown)
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "array %s may have this designator, but could not be searched: %s",
                    decision->unknown->array->name, decision->unknown->errmsg.text);
    if (decision->rival)
        lookup->result.error = -ENOTUNIQ;
    lookup_fail(lookup, "no array that may be used has a unit with this designator");
}

static bool is_the_unit(struct lookup *lookup, const struct device *device)
{
    const struct device_info *info = &device->info;
    return identity_has_designator(&info->identity, &lookup->locator.designator) &&
           strcmp(info->array, search_of(lookup)->array) == 0;
}

static void open_next_location(struct lookup *lookup);

static void on_opened(struct lookup *lookup, const struct lookup_result *result)
{
    struct designator_search *search = search_of(lookup);
    if (result->device && is_the_unit(lookup, result->device)) {
        lookup_adopt(lookup, result);
        return;
    }
    if (result->device)
        remote_doubt(result->device);
    device_unref(result->device);
    lookup_note(lookup, search->needs_fresh ? WEIGHT_LOCATION_FAILED : WEIGHT_NONE, SOURCE, "%s",
                result->device ? "another unit is in its place now" : result->errmsg.text);
    if (lookup->ended)
        return;
    if (search->next_location < search->location_count) {
        open_next_location(lookup);
    } else if (search->needs_fresh) {
        lookup->result.error = result->error;
        lookup_fail(lookup, "the unit cannot be opened");
    } else {
        search->needs_fresh = true;
        evaluate(lookup);
    }
}

static void open_next_location(struct lookup *lookup)
{
    struct designator_search *search = search_of(lookup);
    const struct unit_address *where = &search->addresses[search->next_location++];
    struct locator locator = {
        .kind = where->wwpn != 0 ? LOCATE_FC : LOCATE_ISCSI,
        .lun = where->lun,
        .port = where->port != 0 ? where->port : lookup->locator.port,
        .hint.address = where->portal,
        .wwpn = where->wwpn,
    };
    text_copy(locator.name, sizeof(locator.name), where->target);
    lookup_delegate(lookup, &locator, on_opened);
}

static void open_unit(struct lookup *lookup, const struct decision *decision)
{
    struct designator_search *search = search_of(lookup);
    text_copy(search->array, sizeof(search->array), decision->holder->array->name);
    search->location_count = min_u64(decision->count, MAX_LOCATIONS);
    search->next_location = 0;
    for (size_t i = 0; i < search->location_count; i++)
        search->addresses[i] = decision->listings[i].where;
    open_next_location(lookup);
}

static void on_inventory_changed(struct deferred *notice)
{
    evaluate(CONTAINER_OF(notice, struct designator_search, watch.notice)->lookup);
}

static void on_patience_over(struct timer *timer)
{
    struct lookup *lookup = CONTAINER_OF(timer, struct lookup, timer);
    search_of(lookup)->out_of_patience = true;
    evaluate(lookup);
}

static void await_scans(struct lookup *lookup)
{
    struct designator_search *search = search_of(lookup);
    inventories_watch(lookup->resolver->inventories, &search->watch, on_inventory_changed);
    if (!search->out_of_patience && !timer_armed(&lookup->timer))
        timer_start(lookup->resolver->loop, &lookup->timer, PATIENCE_MS, on_patience_over);
}

static void evaluate(struct lookup *lookup)
{
    struct designator_search *search = search_of(lookup);
    while (!lookup->ended) {
        if (refresh_inventories(lookup)) {
            await_scans(lookup);
            return;
        }
        inventory_watch_stop(&search->watch);
        timer_stop(&lookup->timer);
        struct decision decision = consult_inventories(lookup);
        if (decision.holder && !decision.rival && !decision.unknown &&
            lookup_may_use(lookup, decision.holder->array)) {
            open_unit(lookup, &decision);
            return;
        }
        if (search->needs_fresh)
            refuse(lookup, &decision);
        search->needs_fresh = true;
    }
}

static void start(struct lookup *lookup)
{
    struct designator_search *search = search_of(lookup);
    const struct designator *designator = &lookup->locator.designator;
    search->lookup = lookup;
    search->fresh_serial = inventories_next_serial(lookup->resolver->inventories);
    if (designator->len == 0 || designator->association != ASSOCIATION_UNIT)
        lookup_fail(lookup, "the designator does not name a logical unit");
    evaluate(lookup);
}

static void stop(struct lookup *lookup)
{
    inventory_watch_stop(&search_of(lookup)->watch);
}

const struct finder designator_finder = {
    .state_size = sizeof(struct designator_search),
    .start = start,
    .stop = stop,
};
