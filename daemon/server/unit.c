/* A logical unit: its life and its names. */
#include "daemon/server/backing.h"
#include "daemon/server/internal.h"
#include "daemon/server/task_set.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* ESXi tells disks apart by the first characters, so the half without the company goes first. */
void unit_serial_from_naa(const uint8_t *naa, char serial[UNIT_SERIAL_LEN + 1])
{
    text_hex(serial, NAA6_LEN + 1, naa + NAA6_LEN / 2, NAA6_LEN / 2);
    text_hex(serial + NAA6_LEN, NAA6_LEN + 1, naa, NAA6_LEN / 2);
}

struct designator unit_vendor_designator(const struct unit *unit)
{
    struct designator designator = { .code_set = CODE_SET_ASCII,
                                     .association = ASSOCIATION_UNIT,
                                     .type = DESIGNATOR_T10,
                                     .len = VENDOR_LEN + UNIT_SERIAL_LEN };

    text_format((char *)designator.value, sizeof(designator.value), "%s%s", VENDOR, unit->serial);
    return designator;
}

int unit_new(struct server *server, struct config *config, const struct lun_config *lun,
             struct unit **out, struct errmsg *errmsg)
{
    struct unit *unit = calloc(1, sizeof(*unit));

    if (!unit)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    unit->server = server;
    unit->references = 1;
    unit->config = lun;
    unit->config_owner = config_ref(config);
    unit->designator = designator_naa(lun->naa, NAA6_LEN);
    unit_serial_from_naa(lun->naa, unit->serial);
    TAILQ_INIT(&unit->itls);
    unit->task_set = task_set_new();
    unit->backing = lun->device ? backing_new(unit) : NULL;

    int error = !unit->task_set || (lun->device && !unit->backing)
                    ? errmsg_set(errmsg, -ENOMEM, "out of memory")
                    : reservations_new(unit, &unit->reservations, errmsg);

    if (error) {
        unit_unref(unit);
        return error;
    }
    *out = unit;
    return 0;
}

struct unit *unit_ref(struct unit *unit)
{
    unit->references++;
    return unit;
}

void unit_unref(struct unit *unit)
{
    if (!unit || --unit->references > 0)
        return;
    if (unit->reservations)
        reservations_free(unit->reservations);
    unit_close_disk(unit);
    task_set_free(unit->task_set);
    config_unref(unit->config_owner);
    free(unit);
}

void unit_reset(struct unit *unit)
{
    unit->descriptor_sense = false;
    unit->write_protected = false;
    unit->xor_disabled = false;
    unit->reservations->reserver = NULL;
}
