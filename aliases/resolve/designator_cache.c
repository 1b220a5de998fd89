#include "aliases/resolve/designator_cache.h"

#include "aliases/resolve/lookup.h"
#include "transports/support/log.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

void designator_cache_clear(struct designator_cache *cache)
{
    for (size_t i = 0; i < cache->count; i++) {
        scan_abandon(cache->table[i].scan);
        builder_done(&cache->table[i].listings);
    }
    free(cache->table);
    *cache = (struct designator_cache){ .last_serial = cache->last_serial };
}

struct cached_array *cached_array_of(struct resolver *resolver, const struct array *array,
                                     uint16_t port)
{
    struct designator_cache *cache = &resolver->designators;
    const struct fabric *fabric = resolver->coverage.fabric;
    size_t per_array = fabric->port_count + 1;
    assert(array >= fabric->arrays && array < fabric->arrays + fabric->array_count);
    if (!cache->table) {
        cache->table = calloc(fabric->array_count * per_array, sizeof(struct cached_array));
        if (!cache->table)
            return NULL;
        cache->count = fabric->array_count * per_array;
    }
    const struct initiator_port *named = fabric_port(fabric, port);
    size_t column = named ? (size_t)(named - fabric->ports) : fabric->port_count;
    struct cached_array *cached =
        &cache->table[(size_t)(array - fabric->arrays) * per_array + column];
    cached->resolver = resolver;
    cached->array = array;
    cached->port = port;
    return cached;
}

static int compare_numbers(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

/* The length is in the first bytes, which so decide between two that differ in it. */
static int compare_designators(const struct designator *a, const struct designator *b)
{
    return memcmp(a, b, offsetof(struct designator, value) + a->len);
}

/* The portal is left out: one target at two addresses of an array is listed once. */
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

/* An array that has gone quiet is taken to have what it had before. */
static void on_scanned(void *context, struct builder listings, const struct errmsg *errmsg)
{
    struct cached_array *cached = context;
    if (errmsg) {
        if (!cached->failed)
            log_warning("the scan of array %s is not complete: %s", cached->array->name,
                        errmsg->text);
        cached->errmsg = *errmsg;
        bool fits = cached->listings.len <= SCAN_MAX_LISTINGS * sizeof(struct listing);
        if (fits)
            builder_bytes(&listings, cached->listings.data, cached->listings.len);
        cached->complete &= fits && !listings.failed;
    } else {
        cached->complete = true;
    }
    sort_listings(&listings);
    builder_done(&cached->listings);
    cached->listings = listings;
    cached->failed = errmsg != NULL;
    cached->serial = cached->scan_serial;
    cached->taken_ns = loop_now_ns(cached->resolver->loop);
    cached->scan = NULL;
    lookups_wake(cached->resolver);
}

int cached_array_refresh(struct cached_array *cached)
{
    if (cached->scan)
        return 0;
    cached->scan_serial = ++cached->resolver->designators.last_serial;
    cached->scan = scan_start(cached->resolver, cached->array, cached->port, on_scanned, cached);
    return cached->scan ? 0 : -ENOMEM;
}

size_t cached_array_find(const struct cached_array *cached, const struct designator *designator,
                         const struct listing **first)
{
    const struct listing *all = (const struct listing *)cached->listings.data;
    size_t count = cached->listings.len / sizeof(*all);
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
