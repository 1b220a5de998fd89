/* A logical unit: its life, its names, and what hosts hear when its disk changes. */
#include "daemon/luns/lasting_device.h"
#include "daemon/server/internal.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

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

struct scsi_result unit_readiness(const struct unit *unit)
{
    if (unit->lun->device || !unit_has_medium(unit))
        return scsi_good();
    return scsi_check_condition(KEY_NOT_READY, unit->lun->needs_operator ? ASC_MANUAL_INTERVENTION
                                                                         : ASC_BECOMING_READY);
}

void unit_announce_change(const struct unit *unit)
{
    if (unit->server->unit_changed)
        unit->server->unit_changed(unit->server->listener);
}

static void on_lun_event(void *context, enum lun_event event)
{
    static const uint16_t attentions[] = { [LUN_RESIZED] = ASC_CAPACITY_CHANGED,
                                           [LUN_PROTECTION_CHANGED] = ASC_MODE_PARAMETERS_CHANGED,
                                           [LUN_PROVISIONING_CHANGED] = ASC_INQUIRY_DATA_CHANGED,
                                           [LUN_SNAPSHOT_CHANGED] = ASC_MEDIUM_CHANGED };
    struct unit *unit = context;

    unit_announce_change(unit);
    if (event == LUN_OPENING)
        unit_pause(unit);
    else if (event == LUN_OPENING_ENDED)
        unit_resume(unit);
    else if (event == LUN_FIRST_TRY_ENDED)
        wait_group_leave(&unit->server->opening_units);
    else if (event == LUN_DISK_LOST)
        unit_forget_disk(unit);
    else
        unit_raise_attention(unit, NULL, attentions[event]);
}

int unit_new(struct server *server, struct lun *lun, struct unit **out, struct errmsg *errmsg)
{
    struct unit *unit = calloc(1, sizeof(*unit));

    if (!unit)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    unit->server = server;
    unit->references = 1;
    unit->lun = lun_ref(lun);
    unit->config = lun->config;
    unit->designator = designator_naa(lun->record.naa, NAA6_LEN);
    unit_serial_from_naa(lun->record.naa, unit->serial);
    TAILQ_INIT(&unit->itls);
    TAILQ_INIT(&unit->task_set.dormant);
    lun_listen(lun, on_lun_event, unit);
    /* After a failover a host does not repeat the writes that it has not flushed. */
    if (server->services->config->failover)
        lasting_device_write_through(lun->lasting);

    int error = reservations_new(unit, &unit->reservations, errmsg);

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
    reservations_free(unit->reservations);
    assert(TAILQ_EMPTY(&unit->itls) && unit->task_set.enabled == 0);
    deferred_cancel(&unit->task_set.waker);
    lun_unref(unit->lun);
    free(unit);
}
