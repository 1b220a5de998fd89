/* [host NAME] sections: who may log in, and their rights. */
#include "daemon/config/loader.h"
#include "daemon/config/textfile.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

static int begin_host(struct loader *loader)
{
    loader->host = &loader->config->hosts[loader->config->host_count++];
    text_copy(loader->host->name, sizeof(loader->host->name), loader->section->name);
    loader->chap = &loader->host->chap;
    loader->mutual_chap = &loader->host->mutual_chap;
    if (!section_get(loader->section, "initiator"))
        return loader_fail(loader, "%s needs an initiator", loader->section->title);
    return 0;
}

static int apply_initiator(struct loader *loader, char *value)
{
    for (const struct host_config *other = loader->config->hosts; other < loader->host; other++)
        if (iscsi_name_equal(other->initiator, value))
            return loader_fail(loader, "[host %s] has this initiator too", other->name);
    return read_iscsi_name(loader, value, loader->host->initiator);
}

/* Cuts ":ro" or ":rw" off @item. */
static int read_access(struct loader *loader, char *item, bool *read_only)
{
    char *colon = strchr(item, ':');
    const char *access = colon ? trim(colon + 1) : "rw";

    *read_only = strcasecmp(access, "ro") == 0;
    if (!*read_only && strcasecmp(access, "rw") != 0)
        return loader_fail(loader, "\"%.64s\" ends with neither :ro nor :rw", item);
    if (colon)
        *colon = '\0';
    trim(item);
    return 0;
}

static bool means_all(const char *item)
{
    return strcasecmp(item, "all") == 0 || strcmp(item, "*") == 0;
}

static int read_lun_range(struct loader *loader, char *item, uint64_t *first, uint64_t *last)
{
    char *dash = strchr(item, '-');

    *first = 0;
    *last = LUN_NUMBER_MAX;
    if (means_all(item))
        return 0;
    if (dash)
        *dash = '\0';
    if (text_parse_number(trim(item), LUN_NUMBER_MAX, first) < 0 ||
        text_parse_number(dash ? trim(dash + 1) : item, LUN_NUMBER_MAX, last) < 0 || *last < *first)
        return loader_fail(loader, "\"%.32s%s%.32s\" is not a LUN, a range such as 1-8, or all",
                           item, dash ? "-" : "", dash ? dash + 1 : "");
    return 0;
}

/* The index of the first LUN with at least this number. */
static size_t lun_at_or_after(const struct config *config, uint64_t number)
{
    size_t low = 0, high = config->lun_count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;

        if (config->luns[middle].number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* While the list is read, a host has a slot for each of the daemon's LUNs. */
#define NOT_GRANTED UINT16_MAX

static int grant_luns(struct loader *loader, char *item)
{
    const struct config *config = loader->config;
    struct lun_grant *slots = loader->host->luns;
    uint64_t first, last;
    bool read_only;
    int error = read_access(loader, item, &read_only);

    if (!error)
        error = read_lun_range(loader, item, &first, &last);
    if (error)
        return error;

    size_t begin = lun_at_or_after(config, first), end = lun_at_or_after(config, last + 1);

    if (begin == end)
        return loader_fail(loader, "there is no [lun %ju]%s", (uintmax_t)first,
                           first < last ? ", nor any other in its range" : "");
    for (size_t i = begin; i < end; i++) {
        if (slots[i].lun != NOT_GRANTED)
            return loader_fail(loader, "LUN %u is listed twice", slots[i].lun);
        slots[i] = (struct lun_grant){ .lun = config->luns[i].number,
                                       .read_only = read_only,
                                       .by_range = first < last };
    }
    return 0;
}

/* A snapshot has the data of its LUN, which whoever wrote a range may not have had in mind. */
static void withhold_snapshots(struct loader *loader)
{
    const struct config *config = loader->config;
    struct lun_grant *slots = loader->host->luns;

    for (size_t i = 0; i < config->lun_count; i++) {
        const struct locator *locator = &config->luns[i].locator;
        uint16_t origin;

        if (!slots[i].by_range || !locator->snapshot[0] || !lun_to_number(locator->lun, &origin))
            continue;

        size_t at = lun_at_or_after(config, origin);

        if (at < config->lun_count && slots[at].lun == origin)
            continue;
        loader_warn(loader,
                    "LUN %u is left out, as it is a snapshot of LUN %u, which this host lacks; to "
                    "grant it even so, list it by itself",
                    slots[i].lun, origin);
        slots[i].lun = NOT_GRANTED;
    }
}

static int apply_luns(struct loader *loader, char *value)
{
    struct host_config *host = loader->host;
    size_t slot_count = loader->config->lun_count;

    host->luns = calloc(slot_count, sizeof(*host->luns));
    if (!host->luns)
        return loader_no_memory(loader);
    for (size_t i = 0; i < slot_count; i++)
        host->luns[i].lun = NOT_GRANTED;

    int error = read_list(loader, value, grant_luns);

    if (!error)
        withhold_snapshots(loader);
    for (size_t i = 0; i < slot_count; i++)
        if (host->luns[i].lun != NOT_GRANTED)
            host->luns[host->lun_count++] = host->luns[i];
    return error;
}

/* Likewise a slot for each [array]. They come before the implicit ones, which nobody is granted. */
static int grant_arrays(struct loader *loader, char *item)
{
    const struct array *arrays = loader->config->fabric->arrays;
    bool read_only, found = false;
    int error = read_access(loader, item, &read_only);

    if (error)
        return error;
    for (size_t i = 0; i < loader->document->counts[SECTION_ARRAY]; i++) {
        struct array_grant *slot = &loader->host->arrays[i];

        if (!means_all(item) && strcasecmp(item, arrays[i].name) != 0)
            continue;
        if (*slot->array)
            return loader_fail(loader, "array %s is listed twice", slot->array);
        text_copy(slot->array, sizeof(slot->array), arrays[i].name);
        slot->read_only = read_only;
        found = true;
    }
    return found || means_all(item) ? 0 : loader_fail(loader, "there is no [array %.64s]", item);
}

static int apply_arrays(struct loader *loader, char *value)
{
    struct host_config *host = loader->host;
    size_t slot_count = loader->document->counts[SECTION_ARRAY];

    host->arrays = calloc(slot_count + 1, sizeof(*host->arrays));
    if (!host->arrays)
        return loader_no_memory(loader);

    int error = read_list(loader, value, grant_arrays);

    for (size_t i = 0; i < slot_count; i++)
        if (*host->arrays[i].array)
            memmove(&host->arrays[host->array_count++], &host->arrays[i], sizeof(*host->arrays));
    return error;
}

static int complete_hosts(struct loader *loader)
{
    const struct config *config = loader->config;

    for (size_t i = 0; config->host_count == 0 && i < config->target_port_count; i++)
        if (!netaddr_is_loopback(&config->target_ports[i].listen))
            loader_warn(loader, "with no [host] section, only loopback peers may log in at %s",
                        netaddr_text(&config->target_ports[i].listen).text);
    return 0;
}

static const struct key keys[SECTION_MAX_KEYS + 1] = {
    { "initiator", .apply = apply_initiator },
    { "luns", .apply = apply_luns },
    { "arrays", .apply = apply_arrays },
    CHAP_KEYS("chap"),
    CHAP_KEYS("mutual_chap"),
};

const struct section_type host_section = {
    .name = "host",
    .label = LABEL_NAME,
    .limit = CONFIG_MAX_HOSTS,
    .keys = keys,
    .begin = begin_host,
    .end = check_chap,
    .complete = complete_hosts,
};
