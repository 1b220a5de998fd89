/* The units of one configuration, indexed so that finding one does not depend on their number. */
#include "daemon/luns/lun_table.h"
#include "daemon/server/internal.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct unit *unit_table_at(const struct unit_table *units, size_t number)
{
    return number < units->number_limit ? units->by_number[number] : NULL;
}

struct unit *unit_table_visible(const struct unit_table *units, const struct rights *rights,
                                size_t number)
{
    struct unit *unit = unit_table_at(units, number);

    if (!unit || !rights->admitted)
        return NULL;
    if (rights_to_lun(rights, unit->config) != RIGHT_NONE)
        return unit;
    return number == 0 ? units->stand_in : NULL;
}

static int compare_with_serial(const void *serial, const void *unit)
{
    return memcmp(serial, (*(struct unit *const *)unit)->serial, UNIT_SERIAL_LEN);
}

struct unit *unit_table_by_serial(const struct unit_table *units, const char *serial)
{
    if (!units->config)
        return NULL;

    struct unit **found = bsearch(serial, units->by_serial, units->config->lun_count,
                                  sizeof(struct unit *), compare_with_serial);

    return found ? *found : NULL;
}

static int add_units(struct server *server, struct unit_table *units, struct errmsg *errmsg)
{
    const struct config *config = units->config;
    const struct lun_table *table = server->services->luns;

    assert(table->prepared_count == config->lun_count);
    for (size_t i = 0; i < config->lun_count; i++) {
        struct lun *lun = table->prepared[i];
        struct unit *unit =
            lun_in_use(lun) ? unit_table_at(&server->units, lun->config->number) : NULL;
        int error = 0;

        assert(!unit || unit->lun == lun);
        if (unit)
            unit_ref(unit);
        else
            error = unit_new(server, lun, &unit, errmsg);
        if (error)
            return error;
        units->by_number[config->luns[i].number] = units->by_serial[i] = unit;
    }
    return 0;
}

static int add_stand_in(struct server *server, struct unit_table *units, struct errmsg *errmsg)
{
    static const struct lun_config no_medium;
    const uint8_t *naa = server->services->luns->prepared[0]->record.naa;
    struct lun_record record = { .is_volatile = true };

    if (server->units.stand_in) {
        units->stand_in = unit_ref(server->units.stand_in);
        return 0;
    }
    if (!units->config->luns[0].device)
        return 0;
    /* It is another unit than the disk, so it needs another name, and one that lasts. */
    for (size_t i = 0; i < NAA6_LEN; i++)
        record.naa[i] = i < NAA6_LEN / 2 ? naa[i] : (uint8_t)~naa[i];

    struct lun *lun = lun_new(server->services, units->config, &no_medium, &record);
    int error = lun ? unit_new(server, lun, &units->stand_in, errmsg)
                    : errmsg_set(errmsg, -ENOMEM, "out of memory");

    lun_unref(lun);
    return error;
}

static int compare_serials(const void *a, const void *b)
{
    return compare_with_serial((*(struct unit *const *)a)->serial, b);
}

int unit_table_build(struct server *server, struct config *config, struct unit_table *units,
                     struct errmsg *errmsg)
{
    size_t limit = config->luns[config->lun_count - 1].number + 1U;
    *units = (struct unit_table){
        .config = config_ref(config),
        .by_number = calloc(limit, sizeof(struct unit *)),
        .by_serial = calloc(config->lun_count, sizeof(struct unit *)),
    };
    if (!units->by_number || !units->by_serial)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    units->number_limit = limit;

    int error = add_units(server, units, errmsg);

    if (error)
        return error;
    qsort(units->by_serial, config->lun_count, sizeof(struct unit *), compare_serials);
    return add_stand_in(server, units, errmsg);
}

void unit_table_done(struct unit_table *units)
{
    for (size_t number = 0; number < units->number_limit; number++)
        unit_unref(units->by_number[number]);
    unit_unref(units->stand_in);
    free(units->by_number);
    free(units->by_serial);
    config_unref(units->config);
    *units = (struct unit_table){ 0 };
}

struct unit *server_next_unit(struct server *server, struct unit *unit)
{
    const struct unit_table *units = &server->units;

    for (size_t n = unit ? unit->config->number + 1U : 0; n < units->number_limit; n++) {
        if (units->by_number[n])
            return units->by_number[n];
    }
    return NULL;
}

struct unit *server_find_unit(struct server *server, uint64_t lun)
{
    uint16_t number;

    return lun_to_number(lun, &number) ? unit_table_at(&server->units, number) : NULL;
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

    struct unit *unit = unit_table_by_serial(&server->units, serial);

    if (!unit)
        return NULL;

    struct designator own =
        designator->len == NAA6_LEN ? unit->designator : unit_vendor_designator(unit);

    return designator_equal(designator, &own) ? unit : NULL;
}
