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

struct fabric *fabric_with_own_ports(struct fabric *fabric)
{
    struct fabric *copy = malloc(sizeof(*copy));
    struct initiator_port *ports = calloc(fabric->port_count, sizeof(*ports));
    if (!copy || !ports) {
        free(copy);
        free(ports);
        return NULL;
    }
    *copy = *fabric;
    copy->references = 1;
    copy->original = fabric_ref(fabric);
    copy->ports = memcpy(ports, fabric->ports, fabric->port_count * sizeof(*ports));
    return copy;
}

void fabric_unref(struct fabric *fabric)
{
    while (fabric && --fabric->references == 0) {
        struct fabric *original = fabric->original;
        for (size_t i = 0; !original && i < fabric->array_count; i++)
            array_done(&fabric->arrays[i]);
        if (!original)
            free(fabric->arrays);
        free(fabric->ports);
        free(fabric);
        fabric = original;
    }
}

bool fabric_has_fibre_channel(const struct fabric *fabric)
{
    for (size_t i = 0; i < fabric->port_count; i++)
        if (fabric->ports[i].wwpn != 0)
            return true;
    return false;
}

const struct array *fabric_array(const struct fabric *fabric, const char *name)
{
    for (size_t i = 0; i < fabric->array_count; i++)
        if (strcmp(fabric->arrays[i].name, name) == 0)
            return &fabric->arrays[i];
    return NULL;
}

const struct initiator_port *fabric_port(const struct fabric *fabric, uint16_t id)
{
    for (size_t i = 0; i < fabric->port_count; i++)
        if (fabric->ports[i].id == id)
            return &fabric->ports[i];
    return NULL;
}

bool array_takes_port(const struct array *array, const struct initiator_port *port, uint16_t wanted)
{
    if (wanted != 0 && wanted != port->id)
        return false;
    for (size_t i = 0; i < array->port_count; i++)
        if (array->ports[i] == (port->id_in_file ? port->id_in_file : port->id))
            return true;
    return array->port_count == 0;
}

bool array_has_wwpn(const struct array *array, uint64_t wwpn)
{
    for (size_t i = 0; i < array->wwpn_count; i++)
        if (array->wwpns[i] == wwpn)
            return true;
    return false;
}

bool array_is_implicit(const struct array *array)
{
    return strncmp(array->name, IMPLICIT_ARRAY_PREFIX, strlen(IMPLICIT_ARRAY_PREFIX)) == 0;
}
