/* [lun N] sections, LUN 0, and the implicit arrays of addresses that only a LUN names. */
#include "daemon/config/loader.h"

#include <isa-l/crc.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

static int begin_lun(struct loader *loader)
{
    loader->lun = &loader->config->luns[loader->config->lun_count++];
    loader->lun->number = loader->section->number;
    if (loader->lun->number != 0 && !section_get(loader->section, "device"))
        return loader_fail(loader, "%s needs a device", loader->section->title);
    return 0;
}

static bool has_address(const struct locator *locator)
{
    return locator->wwpn != 0 || locator_has_hint(locator);
}

/* Named after the address, not the LUN, so that open devices stay covered when a reload removes
 * another LUN at the same address.  */
static void name_implicit_array(struct array *array, const struct locator *locator)
{
    struct endpoint_text spelt = endpoint_text(&locator->hint);
    char *address = spelt.text;

    if (locator->kind == LOCATE_FC)
        text_format(address, sizeof(spelt.text), "%016jx", (uintmax_t)locator->wwpn);

    if (!text_format(array->name, ARRAY_NAME_SIZE, IMPLICIT_ARRAY_PREFIX "%s", address))
        text_format(array->name, ARRAY_NAME_SIZE, IMPLICIT_ARRAY_PREFIX "%.44s~%08x", address,
                    crc32_iscsi((unsigned char *)address, (int)strlen(address), 0));
}

static int add_implicit_array(struct loader *loader, const struct locator *locator)
{
    struct fabric *fabric = loader->config->fabric;
    struct array *array = &fabric->arrays[fabric->array_count++];

    name_implicit_array(array, locator);
    array->wwpns = calloc(1, sizeof(*array->wwpns));
    array->portals = calloc(1, sizeof(*array->portals));
    if (!array->wwpns || !array->portals)
        return loader_no_memory(loader);
    if (locator->kind == LOCATE_FC)
        array->wwpns[array->wwpn_count++] = locator->wwpn;
    else
        array->portals[array->portal_count++] = locator->hint;
    return 0;
}

static int use_remote(struct loader *loader, const char *value)
{
    struct lun_config *lun = loader->lun;

    if (lun->locator.kind == LOCATE_FC && !fabric_has_fibre_channel(loader->config->fabric))
        loader_warn(loader, "no [port] has an fc key, so this disk cannot be reached");
    if (lun->locator.kind == LOCATE_URL && strcmp(lun->locator.url, value) != 0)
        return loader_fail(loader, "the paths in a URL must be absolute");
    if (lun->locator.kind != LOCATE_URL && !has_address(&lun->locator) &&
        loader->document->counts[SECTION_ARRAY] == 0)
        loader_warn(loader, "the device has no address, and there is no [array] to look for it in");

    int error = 0;

    if (has_address(&lun->locator) && !config_array_of(loader->config, &lun->locator))
        error = add_implicit_array(loader, &lun->locator);
    for (size_t i = 0; lun->locator.kind == LOCATE_URL && i < loader->config->fabric->array_count;
         i++) {
        struct array *array = &loader->config->fabric->arrays[i];

        array->portal_is_not_iscsi |= array->portal_count == 1 && array_lists(array, &lun->locator);
    }
    return error;
}

static int use_snapshot(struct loader *loader)
{
    struct lun_config *lun = loader->lun;

    if (!lun->locator.snapshot[0])
        return loader_fail(loader,
                           "a LUN cannot export another LUN of this daemon, only a snapshot "
                           "of one: lun:N@NAME");
    if (lun->locator.lun == lun_from_number(lun->number))
        return loader_fail(loader, "a LUN cannot export a snapshot of itself");
    lun->read_only = true;
    return 0;
}

static int apply_device(struct loader *loader, char *value)
{
    struct lun_config *lun = loader->lun;
    struct errmsg errmsg;
    int error;

    if (locator_parse(value, &lun->locator, &errmsg) < 0)
        return loader_fail(loader, "%s", errmsg.text);
    if (lun->locator.kind == LOCATE_PATH) {
        error = read_path(loader, lun->locator.path, &lun->device);
        lun->locator.path = lun->device;
    } else {
        lun->device = strdup(value);
        if (!lun->device)
            return loader_no_memory(loader);
        error = lun->locator.kind == LOCATE_LUN ? use_snapshot(loader) : use_remote(loader, value);
    }
    for (const struct lun_config *other = loader->config->luns; !error && other < lun; other++)
        if (other->device && strcmp(other->device, lun->device) == 0)
            loader_warn(loader, "LUN %u exports this disk too; the two share no reservations",
                        other->number);
    return error;
}

static int apply_block_size(struct loader *loader, char *value)
{
    uint64_t bytes;

    if (text_parse_size(value, &bytes) < 0 || (bytes != 512 && bytes != 4096))
        return loader_fail(loader, "\"%.64s\" is neither 512 nor 4096", value);
    loader->lun->block_len = (uint32_t)bytes;
    return loader->lun->device ? 0 : loader_fail(loader, "this LUN has no device");
}

static int apply_size(struct loader *loader, char *value)
{
    struct lun_config *lun = loader->lun;
    uint32_t block_len = lun->block_len ? lun->block_len : 512;

    if (!lun->device || lun->locator.kind != LOCATE_PATH)
        return loader_fail(loader, "only a device that is a file takes a size");

    int error = read_size(loader, value, &lun->size_bytes);

    if (error)
        return error;
    /* "1.1G" asks for no exact number of bytes, whereas "1000" does. */
    if (strchr(value, '.'))
        lun->size_bytes = round_up(lun->size_bytes, block_len);
    if (lun->size_bytes == 0 || lun->size_bytes % block_len != 0)
        return loader_fail(loader, "%ju bytes are not one or more whole blocks of %u",
                           (uintmax_t)lun->size_bytes, block_len);
    return 0;
}

static int apply_read_only(struct loader *loader, char *value)
{
    int error = read_switch(loader, value, &loader->lun->read_only);

    if (!error && loader->lun->locator.snapshot[0] && !loader->lun->read_only)
        return loader_fail(loader, "a snapshot is always read-only");
    return error;
}

static int apply_draft_reservations(struct loader *loader, char *value)
{
    return read_switch(loader, value, &loader->lun->draft_reservations);
}

static int apply_naa(struct loader *loader, char *value)
{
    struct lun_config *lun = loader->lun;
    const char *digits = value;

    if (strncasecmp(digits, "naa.", 4) == 0)
        digits += 4;
    else if (strncasecmp(digits, "0x", 2) == 0)
        digits += 2;
    if (*digits != '6' || text_parse_hex(digits, '\0', lun->naa, NAA6_LEN) != NAA6_LEN)
        return loader_fail(loader, "\"%.64s\" is not 32 hex digits that start with 6", value);
    lun->naa_given = true;
    for (const struct lun_config *other = loader->config->luns; other < lun; other++)
        if (other->naa_given && memcmp(other->naa, lun->naa, NAA6_LEN) == 0)
            return loader_fail(loader, "LUN %u has this designator too", other->number);
    return 0;
}

static int by_number(const void *a, const void *b)
{
    return ((const struct lun_config *)a)->number - ((const struct lun_config *)b)->number;
}

static int complete_luns(struct loader *loader)
{
    struct config *config = loader->config;
    bool has_zero = false;

    for (size_t i = 0; i < config->lun_count; i++)
        has_zero |= config->luns[i].number == 0;
    /* The spare entry is zeroed, which is LUN 0 with no medium. */
    config->lun_count += !has_zero;
    qsort(config->luns, config->lun_count, sizeof(*config->luns), by_number);
    return 0;
}

static const struct key keys[SECTION_MAX_KEYS + 1] = {
    { "device", .apply = apply_device },
    { "block_size", .apply = apply_block_size },
    { "size", .apply = apply_size },
    { "read_only", .apply = apply_read_only },
    { "draft_reservations", .apply = apply_draft_reservations },
    { "naa", .apply = apply_naa },
};

const struct section_type lun_section = {
    .name = "lun",
    .label = LABEL_NUMBER,
    .max_number = LUN_NUMBER_MAX,
    .limit = CONFIG_MAX_LUNS,
    .keys = keys,
    .begin = begin_lun,
    .complete = complete_luns,
};
