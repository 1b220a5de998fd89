/* [array NAME] sections. */
#include "daemon/config/loader.h"

#include <stdlib.h>

/* At least the count of items in the list of @key, if they are not too many. */
static size_t room_for(const struct loader *loader, const char *key)
{
    const struct setting *list = section_get(loader->section, key);
    size_t room = 1;
    for (const char *at = list ? list->value : ""; *at; at++)
        room += *at == ',';
    return min_u64(room, CONFIG_MAX_ADDRESSES);
}

static int begin_array(struct loader *loader)
{
    struct fabric *fabric = loader->config->fabric;
    struct array *array = loader->array = &fabric->arrays[fabric->array_count++];
    text_copy(array->name, ARRAY_NAME_SIZE, loader->section->name);
    loader->chap = &array->chap;
    loader->mutual_chap = &array->mutual_chap;
    array->portals = calloc(room_for(loader, "portal"), sizeof(*array->portals));
    array->networks = calloc(room_for(loader, "network"), sizeof(*array->networks));
    array->wwpns = calloc(room_for(loader, "wwpn"), sizeof(*array->wwpns));
    array->ports = calloc(room_for(loader, "ports"), sizeof(*array->ports));
    return array->portals && array->networks && array->wwpns && array->ports
               ? 0
               : loader_no_memory(loader);
}
static int check_room(struct loader *loader, size_t count)
{
    if (count == CONFIG_MAX_ADDRESSES)
        return loader_fail(loader, "the list has more than %d items", CONFIG_MAX_ADDRESSES);
    return 0;
}

/* Two owners would leave it open whose secret and whose rights apply. */
static int check_unlisted(struct loader *loader, const struct locator *address, const char *item)
{
    const struct fabric *fabric = loader->config->fabric;

    for (size_t i = 0; i < fabric->array_count; i++)
        if (array_lists(&fabric->arrays[i], address))
            return loader_fail(loader, "[array %s] lists %.64s too", fabric->arrays[i].name, item);
    return 0;
}

static int add_portal(struct loader *loader, char *item)
{
    struct array *array = loader->array;
    struct locator address = { .kind = LOCATE_PORTAL };
    int error = check_room(loader, array->portal_count);

    if (!error)
        error = read_endpoint(loader, item, ISCSI_TCP_PORT, &address.hint);
    if (!error)
        error = check_unlisted(loader, &address, item);
    if (!error)
        array->portals[array->portal_count++] = address.hint;
    return error;
}

static int add_network(struct loader *loader, char *item)
{
    struct array *array = loader->array;
    int error = check_room(loader, array->network_count);

    if (!error && network_parse(item, &array->networks[array->network_count++]) < 0)
        return loader_fail(loader, "\"%.64s\" is not a network such as 192.0.2.0/24", item);
    return error;
}

static int add_wwpn(struct loader *loader, char *item)
{
    struct array *array = loader->array;
    struct locator address = { .kind = LOCATE_FC };
    int error = check_room(loader, array->wwpn_count);

    if (array->wwpn_count == 0 && !fabric_has_fibre_channel(loader->config->fabric))
        loader_warn(loader, "no [port] has an fc key, so these WWPNs cannot be reached");

    if (!error)
        error = read_wwpn(loader, item, &address.wwpn);
    if (!error)
        error = check_unlisted(loader, &address, item);
    if (!error)
        array->wwpns[array->wwpn_count++] = address.wwpn;
    return error;
}

/* An automatic port that has not got its usual number may yet be given another. */
static bool is_initiator_port(const struct config *config, uint16_t number)
{
    const struct fabric *fabric = config->fabric;
    const struct initiator_port *port = fabric_port(fabric, number);
    bool is_automatic =
        config->automatic_initiator_port && port == &fabric->ports[fabric->port_count - 1];

    return port && (!is_automatic || number == USUAL_INITIATOR_PORT);
}

static int add_port(struct loader *loader, char *item)
{
    struct array *array = loader->array;
    uint64_t number;

    if (text_parse_number(item, UINT16_MAX, &number) < 0 ||
        !is_initiator_port(loader->config, (uint16_t)number))
        return loader_fail(loader, "\"%.64s\" is not the number of an initiator [port]", item);
    for (size_t i = 0; i < array->port_count; i++)
        if (array->ports[i] == number)
            return loader_fail(loader, "port %s is listed twice", item);
    array->ports[array->port_count++] = (uint16_t)number;
    return 0;
}

static int end_array(struct loader *loader)
{
    const struct array *array = loader->array;

    if (array->portal_count + array->network_count + array->wwpn_count == 0)
        return loader_fail(loader, "%s needs a portal, a network or a wwpn",
                           loader->section->title);
    return check_chap(loader);
}

static const struct key keys[SECTION_MAX_KEYS + 1] = {
    { "portal", .add = add_portal },
    { "network", .add = add_network },
    { "wwpn", .add = add_wwpn },
    { "ports", .add = add_port },
    CHAP_KEYS("chap"),
    CHAP_KEYS("mutual_chap"),
};

const struct section_type array_section = {
    .name = "array",
    .label = LABEL_NAME,
    .limit = CONFIG_MAX_ARRAYS,
    .keys = keys,
    .begin = begin_array,
    .end = end_array,
};
