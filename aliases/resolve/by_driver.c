/* Opens a device whose name says it all, through its driver. If the name has a server, the driver
 * is given each of its addresses in turn that an array covers and the caller may use.
 *
 * An opening cannot be cancelled, so a look-up that ends early disowns the attempt, which closes
 * the device when it comes. */
#include "aliases/resolve/lookup.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SOURCE "address"

struct driver_attempt {
    struct lookup *lookup;
    atomic_bool abandoned;
};

struct driver_search {
    struct driver_attempt *attempt;
    struct netaddr addresses[DNS_MAX_ADDRESSES];
    size_t address_count, tried_count;
};

static void try_next_address(struct lookup *lookup);

static void on_opened(void *context, struct device *device, int error, const struct errmsg *errmsg)
{
    struct driver_attempt *attempt = context;
    struct lookup *lookup = attempt->lookup;
    free(attempt);
    if (!lookup) {
        device_unref(device);
        return;
    }
    struct driver_search *search = lookup->state;
    search->attempt = NULL;
    struct lookup_result result = { .device = device, .error = error };
    if (!device)
        result.errmsg = *errmsg;
    if (search->tried_count > 0 && error == -EAGAIN) {
        lookup_note(lookup, WEIGHT_REFUSED, SOURCE, "%s", errmsg->text);
        try_next_address(lookup);
        return;
    }
    if (search->tried_count > 0 && device) {
        text_copy(result.path, sizeof(result.path),
                  netaddr_text(&search->addresses[search->tried_count - 1]).text);
        lookup_note(lookup, WEIGHT_NONE, SOURCE, "found at %s, in array %s", result.path,
                    device->info.array);
    }
    lookup_adopt(lookup, &result);
}

static void open_device(struct lookup *lookup, struct netaddr address, const char *array)
{
    const struct locator *locator = &lookup->locator;
    struct driver_attempt *attempt = calloc(1, sizeof(*attempt));
    struct driver_request request = {
        .loop = lookup->resolver->loop,
        .env = &lookup->resolver->driver_env,
        .name = locator->kind == LOCATE_URL ? locator->url : locator->path,
        .options = lookup->request.options,
        .address = address,
        .abandoned = attempt ? &attempt->abandoned : NULL,
        .opened = on_opened,
        .context = attempt,
    };
    text_copy(request.array, sizeof(request.array), array);
    if (!attempt || locator_driver(locator)->open(&request) < 0) {
        free(attempt);
        lookup_check(lookup, -ENOMEM);
        return;
    }
    attempt->lookup = lookup;
    ((struct driver_search *)lookup->state)->attempt = attempt;
}

static void try_next_address(struct lookup *lookup)
{
    struct driver_search *search = lookup->state;
    while (!lookup->ended && search->tried_count < search->address_count) {
        const struct netaddr *address = &search->addresses[search->tried_count++];
        struct owner owner = lookup_owner(lookup, SOURCE, address);
        if (owner.array) {
            open_device(lookup, *address, owner.array->name);
            return;
        }
    }
    lookup_fail(lookup, "the host name has no address");
}

static void on_resolved(struct asker *asker, const struct answer *answer)
{
    struct lookup *lookup = lookup_of(asker);
    struct driver_search *search = lookup->state;
    search->address_count = lookup_note_dns(lookup, answer, WEIGHT_LOCATION_FAILED);
    if (search->address_count > 0)
        memcpy(search->addresses, answer->items, answer->count * sizeof(struct netaddr));
    try_next_address(lookup);
}

static void start(struct lookup *lookup)
{
    struct driver_search *search = lookup->state;
    const struct endpoint *server = &lookup->locator.hint;
    if (!locator_has_hint(&lookup->locator)) {
        open_device(lookup, (struct netaddr){ 0 }, "");
    } else if (server->host[0] != '\0') {
        lookup_check(
            lookup, ask_dns(&lookup->resolver->sources, server, true, &lookup->asker, on_resolved));
    } else {
        search->addresses[search->address_count++] = server->address;
        try_next_address(lookup);
    }
}

static void stop(struct lookup *lookup)
{
    struct driver_attempt *attempt = ((struct driver_search *)lookup->state)->attempt;
    if (!attempt)
        return;
    attempt->lookup = NULL;
    atomic_store(&attempt->abandoned, true);
}

const struct finder driver_finder = {
    .state_size = sizeof(struct driver_search),
    .start = start,
    .stop = stop,
};
