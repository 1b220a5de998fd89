/* The units of one configuration, indexed so that finding one does not depend on their number. */
#include "daemon/luns/lun_table.h"
#include "daemon/server/internal.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct unit *inventory_unit(const struct inventory *inventory, size_t number)
{
    return number < inventory->number_limit ? inventory->by_number[number] : NULL;
}

struct unit *inventory_unit_for(const struct inventory *inventory, const struct rights *rights,
                                size_t number)
{
    struct unit *unit = inventory_unit(inventory, number);

    if (!unit || !rights->admitted)
        return NULL;
    if (rights_to_lun(rights, unit->config) != RIGHT_NONE)
        return unit;
    return number == 0 ? inventory->stand_in : NULL;
}

static int compare_with_serial(const void *serial, const void *unit)
{
    return memcmp(serial, (*(struct unit *const *)unit)->serial, UNIT_SERIAL_LEN);
}

struct unit *inventory_unit_by_serial(const struct inventory *inventory, const char *serial)
{
    if (!inventory->config)
        return NULL;

    struct unit **found = bsearch(serial, inventory->by_serial, inventory->config->lun_count,
                                  sizeof(struct unit *), compare_with_serial);

    return found ? *found : NULL;
}

static int add_units(struct server *server, struct inventory *inventory, struct errmsg *errmsg)
{
    const struct config *config = inventory->config;
    const struct lun_table *table = server->services->luns;

    assert(table->prepared_count == config->lun_count);
    for (size_t i = 0; i < config->lun_count; i++) {
        struct lun *lun = table->prepared[i];
        struct unit *unit =
            lun_in_use(lun) ? inventory_unit(&server->inventory, lun->config->number) : NULL;
        int error = 0;

        assert(!unit || unit->lun == lun);
        if (unit)
            unit_ref(unit);
        else
            error = unit_new(server, lun, &unit, errmsg);
        if (error)
            return error;
        inventory->by_number[config->luns[i].number] = inventory->by_serial[i] = unit;
    }
    return 0;
}

static int add_stand_in(struct server *server, struct inventory *inventory, struct errmsg *errmsg)
{
    static const struct lun_config no_medium;
    const uint8_t *naa = server->services->luns->prepared[0]->record.naa;
    struct lun_record record = { .is_volatile = true };

    if (server->inventory.stand_in) {
        inventory->stand_in = unit_ref(server->inventory.stand_in);
        return 0;
    }
    if (!inventory->config->luns[0].device)
        return 0;
    /* It is another unit than the disk, so it needs another name, and one that lasts. */
    for (size_t i = 0; i < NAA6_LEN; i++)
        record.naa[i] = i < NAA6_LEN / 2 ? naa[i] : (uint8_t)~naa[i];

    struct lun *lun = lun_new(server->services, inventory->config, &no_medium, &record);
    int error = lun ? unit_new(server, lun, &inventory->stand_in, errmsg)
                    : errmsg_set(errmsg, -ENOMEM, "out of memory");

    lun_unref(lun);
    return error;
}

static int compare_serials(const void *a, const void *b)
{
    return strcmp((*(struct unit *const *)a)->serial, (*(struct unit *const *)b)->serial);
}

int inventory_build(struct server *server, struct config *config, struct inventory *out,
                    struct errmsg *errmsg)
{
    size_t limit = config->luns[config->lun_count - 1].number + 1U;
    struct inventory inventory = {
        .config = config_ref(config),
        .by_number = calloc(limit, sizeof(struct unit *)),
        .by_serial = calloc(config->lun_count, sizeof(struct unit *)),
    };

    if (!inventory.by_number || !inventory.by_serial) {
        inventory_done(&inventory);
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    }
    inventory.number_limit = limit;

    int error = add_units(server, &inventory, errmsg);

    if (!error)
        error = add_stand_in(server, &inventory, errmsg);
    if (error) {
        inventory_done(&inventory);
        return error;
    }
    qsort(inventory.by_serial, config->lun_count, sizeof(struct unit *), compare_serials);
    *out = inventory;
    return 0;
}

void inventory_done(struct inventory *inventory)
{
    for (size_t number = 0; number < inventory->number_limit; number++)
        unit_unref(inventory->by_number[number]);
    unit_unref(inventory->stand_in);
    free(inventory->by_number);
    free(inventory->by_serial);
    if (inventory->config)
        config_unref(inventory->config);
    *inventory = (struct inventory){ 0 };
}

struct unit *server_next_unit(struct server *server, struct unit *unit)
{
    const struct inventory *inventory = &server->inventory;

    for (size_t n = unit ? unit->config->number + 1U : 0; n < inventory->number_limit; n++) {
        if (inventory->by_number[n])
            return inventory->by_number[n];
    }
    return NULL;
}

struct unit *server_find_unit(struct server *server, uint64_t lun)
{
    uint16_t number;

    return lun_to_number(lun, &number) ? inventory_unit(&server->inventory, number) : NULL;
}

struct unit *server_find_unit_by_designator(struct server *server,
                                            const struct designator *designator)
{
    char serial[UNIT_SERIAL_LEN + 1];

    if (designator->len == NAA6_LEN)
        unit_serial_from_naa(designator->value, serial);
    else if (designator->len == VENDOR_LEN + UNIT_SERIAL_LEN)
        memcpy(serial, designator->value + VENDOR_LEN, UNIT_SERIAL_LEN);
    else
        return NULL;

    struct unit *unit = inventory_unit_by_serial(&server->inventory, serial);

    if (!unit)
        return NULL;

    struct designator own =
        designator->len == NAA6_LEN ? unit->designator : unit_vendor_designator(unit);

    return designator_equal(designator, &own) ? unit : NULL;
}
