/* Opens a device whose name says it all, through its driver. That cannot be cancelled, so a look-up
 * that ends early disowns the attempt, which closes the device when it comes. */
#include "aliases/resolve/lookup.h"

#include <errno.h>
#include <stdlib.h>

struct driver_attempt {
    struct lookup *lookup;
};

static void on_opened(void *context, struct device *device, int error, const struct errmsg *errmsg)
{
    struct driver_attempt *attempt = context;
    struct lookup *lookup = attempt->lookup;
    free(attempt);
    if (!lookup) {
        device_unref(device);
        return;
    }
    *(struct driver_attempt **)lookup->state = NULL;
    struct lookup_result result = { .device = device, .error = error };
    if (!device)
        result.errmsg = *errmsg;
    lookup_adopt(lookup, &result);
}

static void start(struct lookup *lookup)
{
    struct driver_attempt *attempt = malloc(sizeof(*attempt));
    driver_open_fn *open = locator_driver(&lookup->locator)->open;
    if (!attempt || open(lookup->resolver->loop, lookup->locator.path, &lookup->request.options,
                         on_opened, attempt) < 0) {
        free(attempt);
        lookup_check(lookup, -ENOMEM);
        return;
    }
    attempt->lookup = lookup;
    *(struct driver_attempt **)lookup->state = attempt;
}

static void stop(struct lookup *lookup)
{
    struct driver_attempt *attempt = *(struct driver_attempt **)lookup->state;
    if (attempt)
        attempt->lookup = NULL;
}

const struct finder driver_finder = {
    .state_size = sizeof(struct driver_attempt *),
    .start = start,
    .stop = stop,
};
