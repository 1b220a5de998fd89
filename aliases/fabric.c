#include "aliases/fabric.h"

#include <stdlib.h>
#include <string.h>

struct fabric *fabric_new(void)
{
    struct fabric *fabric = calloc(1, sizeof(*fabric));
    if (fabric)
        fabric->references = 1;
    return fabric;
}

struct fabric *fabric_ref(struct fabric *fabric)
{
    fabric->references++;
    return fabric;
}

static void array_done(struct array *array)
{
    free(array->portals);
    free(array->networks);
    free(array->wwpns);
    free(array->ports);
    explicit_bzero(&array->chap, sizeof(array->chap));
    explicit_bzero(&array->mutual_chap, sizeof(array->mutual_chap));
}

void fabric_unref(struct fabric *fabric)
{
    if (!fabric || --fabric->references > 0)
        return;
    for (size_t i = 0; i < fabric->array_count; i++)
        array_done(&fabric->arrays[i]);
    free(fabric->arrays);
    free(fabric->ports);
    free(fabric);
}

bool fabric_has_fibre_channel(const struct fabric *fabric)
{
    for (size_t i = 0; i < fabric->port_count; i++)
        if (fabric->ports[i].wwpn != 0)
            return true;
    return false;
}
