/* Finds a unit by a designator (descriptor E4h), in the scans of the arrays that the caller may
 * see. The others are not scanned for it, but what is already known of them still counts.
 *
 * Stock servers hand out equal designators, so a match counts only if every array is accounted for
 * and no other has it. Recent scans may say yes, but only fresh ones may say no: after any other
 * result, all are made again and judged once more.
 *
 * evaluate() waits for the scans, judges them, and has the unit opened at one address after
 * another, each by a look-up of its own. */
#include "aliases/resolve/lookup.h"

#include <errno.h>
#include <string.h>

#define SOURCE "inventory" /* as released, in the JSON of `xcopyctl resolve` */
#define REFRESH_AGE_NS (30 * NS_PER_S)
#define MAX_AGE_NS (60 * NS_PER_S)
/* How long to wait for an array that did not answer the last time either. */
#define PATIENCE_MS 2000
#define MAX_ADDRESSES 8

struct designator_search {
    uint64_t fresh_serial; /* of the first scan to start after the look-up did */
    bool needs_fresh, out_of_patience;
    char array[ARRAY_NAME_SIZE];
    struct unit_address addresses[MAX_ADDRESSES]; /* paths to one unit */
    size_t address_count, next_address;
};

/* What all the scans say together. */
struct findings {
    const struct cached_array *match;   /* has the designator */
    const struct cached_array *rival;   /* has it too; @match itself, if several of its units do */
    const struct cached_array *unknown; /* has never been scanned in full */
    const struct listing *listings;     /* in @match */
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

/* The next array that our port leads to, from array *@index on; NULL after the last. */
static struct cached_array *next_array(struct lookup *lookup, size_t *index)
{
    const struct fabric *fabric = lookup_fabric(lookup);
    uint16_t wanted = lookup->locator.port;
    const struct initiator_port *port = fabric_port(fabric, wanted);
    while (*index < fabric->array_count) {
        const struct array *array = &fabric->arrays[(*index)++];
        if (wanted != 0 && !(port && array_takes_port(array, port, wanted)))
            continue;
        struct cached_array *cached = cached_array_of(lookup->resolver, array, wanted);
        lookup_check(lookup, cached ? 0 : -ENOMEM);
        return cached;
    }
    return NULL;
}

/* Starts the scans that are due, and returns whether any must be waited for. */
static bool refresh_scans(struct lookup *lookup)
{
    const struct designator_search *search = search_of(lookup);
    uint64_t now_ns = loop_now_ns(lookup->resolver->loop);
    bool waiting = false;
    size_t index = 0;
    for (struct cached_array *cached; (cached = next_array(lookup, &index));) {
        if (!may_search(lookup, cached->array))
            continue;
        uint64_t age_ns = now_ns - cached->taken_ns;
        bool will_do = cached->serial >= search->fresh_serial ||
                       (!search->needs_fresh && cached->serial > 0 && age_ns < MAX_AGE_NS);
        if (!will_do || age_ns > REFRESH_AGE_NS)
            lookup_check(lookup, cached_array_refresh(cached));
        waiting |= !will_do && !(cached->failed && search->out_of_patience);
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

static struct findings judge_scans(struct lookup *lookup)
{
    struct findings found = { 0 };
    size_t index = 0;
    for (const struct cached_array *cached; (cached = next_array(lookup, &index));) {
        const struct listing *listings = NULL;
        size_t count = cached_array_find(cached, &lookup->locator.designator, &listings);
        if (count == 0 && !may_search(lookup, cached->array))
            continue;
        lookup_note(lookup, WEIGHT_NONE, SOURCE, "array %s has %s%s%s", cached->array->name,
                    count > 0 ? "the designator" : "no such unit",
                    cached->failed ? ", as far as is known: " : "",
                    cached->failed ? cached->errmsg.text : "");
        if (!cached->complete)
            found.unknown = cached;
        if (count > 0 && found.match) {
            found.rival = cached;
        } else if (count > 0) {
            found.match = cached;
            found.listings = listings;
            found.count = count;
            found.rival = is_one_unit(listings, count) ? NULL : cached;
        }
    }
    return found;
}

static void refuse(struct lookup *lookup, const struct findings *found)
{
    if (found->rival == found->match && found->match)
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "several units of array %s have this designator; name one with an alias",
                    found->match->array->name);
    else if (found->rival && found->match)
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "arrays %s and %s both have this designator; name the unit with an alias",
                    found->match->array->name, found->rival->array->name);
    else if (found->match && !lookup_may_use(lookup, found->match->array))
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "the unit is in array %s, which the caller may not use",
                    found->match->array->name);
    else if (found->unknown)
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "array %s may have this designator, but could not be searched: %s",
                    found->unknown->array->name, found->unknown->errmsg.text);
    if (found->rival)
        lookup->result.error = -ENOTUNIQ;
    lookup_fail(lookup, "no array that may be used has a unit with this designator");
}

static bool is_the_unit(struct lookup *lookup, const struct device *device)
{
    const struct device_info *info = &device->info;
    return identity_has_designator(&info->identity, &lookup->locator.designator) &&
           strcmp(info->array, search_of(lookup)->array) == 0;
}

static void open_next_address(struct lookup *lookup);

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
                result->device ? "another unit is at its address now" : result->errmsg.text);
    if (lookup->ended)
        return;
    if (search->next_address < search->address_count) {
        open_next_address(lookup);
    } else if (search->needs_fresh) {
        lookup->result.error = result->error;
        lookup_fail(lookup, "the unit cannot be opened");
    } else {
        search->needs_fresh = true;
        evaluate(lookup);
    }
}

static void open_next_address(struct lookup *lookup)
{
    struct designator_search *search = search_of(lookup);
    const struct unit_address *where = &search->addresses[search->next_address++];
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

static void open_unit(struct lookup *lookup, const struct findings *found)
{
    struct designator_search *search = search_of(lookup);
    text_copy(search->array, sizeof(search->array), found->match->array->name);
    search->address_count = min_u64(found->count, MAX_ADDRESSES);
    search->next_address = 0;
    for (size_t i = 0; i < search->address_count; i++)
        search->addresses[i] = found->listings[i].where;
    open_next_address(lookup);
}

static void on_woken(struct deferred *step)
{
    evaluate(CONTAINER_OF(step, struct lookup, step));
}

static void on_patience_over(struct timer *timer)
{
    struct lookup *lookup = CONTAINER_OF(timer, struct lookup, timer);
    search_of(lookup)->out_of_patience = true;
    evaluate(lookup);
}

static void evaluate(struct lookup *lookup)
{
    struct designator_search *search = search_of(lookup);
    lookup_stop_waiting(lookup);
    while (!lookup->ended) {
        if (refresh_scans(lookup)) {
            lookup_wait(lookup, on_woken);
            if (!search->out_of_patience && !timer_armed(&lookup->timer))
                timer_start(lookup->resolver->loop, &lookup->timer, PATIENCE_MS, on_patience_over);
            return;
        }

        timer_stop(&lookup->timer);
        struct findings found = judge_scans(lookup);
        if (found.match && !found.rival && !found.unknown &&
            lookup_may_use(lookup, found.match->array)) {
            open_unit(lookup, &found);
            return;
        }
        if (search->needs_fresh)
            refuse(lookup, &found);
        search->needs_fresh = true;
    }
}

static void start(struct lookup *lookup)
{
    struct designator_search *search = search_of(lookup);
    const struct designator *designator = &lookup->locator.designator;

    search->fresh_serial = lookup->resolver->designators.last_serial + 1;
    if (designator->len == 0 || designator->association != ASSOCIATION_UNIT)
        lookup_fail(lookup, "the designator does not name a logical unit");
    evaluate(lookup);
}

const struct finder designator_finder = {
    .state_size = sizeof(struct designator_search),
    .start = start,

};
