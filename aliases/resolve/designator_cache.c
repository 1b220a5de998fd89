#include "aliases/resolve/designator_cache.h"

#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

struct inventories {
    struct resolver *resolver;
    /* For each array: one for each port of the fabric, then one for any port. Made when needed. */
    struct inventory *table;
    size_t count;
    uint64_t last_serial;
    TAILQ_HEAD(, inventory_watch) watches;
};

struct inventories *inventories_new(struct resolver *resolver)
{
    struct inventories *inventories = calloc(1, sizeof(*inventories));
    if (inventories) {
        inventories->resolver = resolver;
        TAILQ_INIT(&inventories->watches);
    }
    return inventories;
}

static void tell_watches(struct inventories *inventories)
{
    struct inventory_watch *watch;
    TAILQ_FOREACH (watch, &inventories->watches, link)
        loop_defer(inventories->resolver->loop, &watch->notice, watch->changed);
}

void inventories_clear(struct inventories *inventories)
{
    for (size_t i = 0; i < inventories->count; i++) {
        if (inventories->table[i].scan)
            scan_abandon(inventories->table[i].scan);
        builder_done(&inventories->table[i].listings);
    }
    free(inventories->table);
    inventories->table = NULL;
    inventories->count = 0;
    tell_watches(inventories);
}

void inventories_free(struct inventories *inventories)
{
    if (inventories)
        inventories_clear(inventories);
    free(inventories);
}

uint64_t inventories_next_serial(const struct inventories *inventories)
{
    return inventories->last_serial + 1;
}

void inventories_watch(struct inventories *inventories, struct inventory_watch *watch,
                       void (*changed)(struct deferred *notice))
{
    if (!watch->inventories)
        TAILQ_INSERT_TAIL(&inventories->watches, watch, link);
    watch->inventories = inventories;
    watch->changed = changed;
}

void inventory_watch_stop(struct inventory_watch *watch)
{
    if (watch->inventories)
        TAILQ_REMOVE(&watch->inventories->watches, watch, link);
    watch->inventories = NULL;
    deferred_cancel(&watch->notice);
}

struct inventory *inventory_of(struct inventories *inventories, const struct array *array,
                               uint16_t port)
{
    const struct fabric *fabric = inventories->resolver->coverage.fabric;
    size_t per_array = fabric->port_count + 1;
    if (!inventories->table) {
        inventories->table = calloc(fabric->array_count * per_array, sizeof(struct inventory));
        if (!inventories->table)
            return NULL;
        inventories->count = fabric->array_count * per_array;
    }
    const struct initiator_port *named = fabric_port(fabric, port);
    size_t column = named ? (size_t)(named - fabric->ports) : fabric->port_count;
    struct inventory *inventory =
        &inventories->table[(size_t)(array - fabric->arrays) * per_array + column];
    inventory->owner = inventories;
    inventory->array = array;
    inventory->port = port;
    return inventory;
}

static int compare_numbers(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

static uint32_t designator_head(const struct designator *designator)
{
    const uint8_t head[] = { designator->code_set, designator->association, designator->type,
                             designator->len };
    return get_be32(head);
}

static int compare_designators(const struct designator *a, const struct designator *b)
{
    int order = compare_numbers(designator_head(a), designator_head(b));
    return order != 0 ? order : memcmp(a->value, b->value, a->len);
}

/* The portal is left out: one target at two addresses of an array is one place. */
static int compare_listings(const void *left, const void *right)
{
    const struct listing *a = left;
    const struct listing *b = right;
    int order = compare_designators(&a->designator, &b->designator);
    if (order == 0)
        order = compare_numbers(a->where.wwpn, b->where.wwpn);
    if (order == 0)
        order = strcasecmp(a->where.target, b->where.target);
    if (order == 0)
        order = compare_numbers(a->where.port, b->where.port);
    return order != 0 ? order : compare_numbers(a->where.lun, b->where.lun);
}

static void sort_listings(struct builder *listings)
{
    struct listing *all = (struct listing *)listings->data;
    size_t count = listings->len / sizeof(*all);
    if (count == 0)
        return;
    qsort(all, count, sizeof(*all), compare_listings);
    size_t kept = 1;
    for (size_t i = 1; i < count; i++)
        if (compare_listings(&all[kept - 1], &all[i]) != 0)
            all[kept++] = all[i];
    listings->len = kept * sizeof(*all);
}

/* An array that has gone quiet still claims what it did before. */
static void on_scanned(void *context, struct builder listings, const struct errmsg *errmsg)
{
    struct inventory *inventory = context;
    if (errmsg) {
        if (!inventory->failed)
            log_warning("the inventory of array %s is not complete: %s", inventory->array->name,
                        errmsg->text);
        inventory->errmsg = *errmsg;
        bool fits = inventory->listings.len <= SCAN_MAX_LISTINGS * sizeof(struct listing);
        if (fits)
            builder_bytes(&listings, inventory->listings.data, inventory->listings.len);
        inventory->complete &= fits && !listings.failed;
    } else {
        inventory->complete = true;
    }
    sort_listings(&listings);
    builder_done(&inventory->listings);
    inventory->listings = listings;
    inventory->failed = errmsg != NULL;
    inventory->serial = inventory->scan_serial;
    inventory->taken_ns = loop_now_ns(inventory->owner->resolver->loop);
    inventory->scan = NULL;
    tell_watches(inventory->owner);
}

int inventory_refresh(struct inventory *inventory)
{
    if (inventory->scan)
        return 0;
    inventory->scan_serial = ++inventory->owner->last_serial;
    inventory->scan = scan_start(inventory->owner->resolver, inventory->array, inventory->port,
                                 on_scanned, inventory);
    return inventory->scan ? 0 : -ENOMEM;
}

size_t inventory_find(const struct inventory *inventory, const struct designator *designator,
                      const struct listing **first)
{
    const struct listing *all = (const struct listing *)inventory->listings.data;
    size_t count = inventory->listings.len / sizeof(*all);
    size_t low = 0;
    for (size_t high = count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (compare_designators(&all[middle].designator, designator) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    size_t end = low;
    while (end < count && designator_equal(&all[end].designator, designator))
        end++;
    if (end > low)
        *first = &all[low];
    return end - low;
}
