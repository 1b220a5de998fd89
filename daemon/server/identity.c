#include "daemon/server/identity.h"

#include "daemon/server/internal.h"
#include "daemon/state/state.h"
#include "transports/support/log.h"

#include <inttypes.h>
#include <string.h>

/* Saved for a file or block device, which has no designator. */
#define LOCAL_DISK "local"

struct designator_text {
    char text[2 * UINT8_MAX + 16];
};

static struct designator_text text_of(const struct designator *designator)
{
    struct designator_text out;

    designator_format(designator, out.text, sizeof(out.text));
    return out;
}

/* An array may add designators to a disk, but the one that was most telling has to stay. */
static bool has_designator(const struct device_info *disk, const char *text)
{
    for (size_t i = 0; i < disk->identity.designator_count; i++) {
        if (strcmp(text_of(&disk->identity.designators[i]).text, text) == 0)
            return true;
    }
    return false;
}

bool identity_same_name(const struct lun_config *a, const struct lun_config *b)
{
    if (!a->device || !b->device)
        return a->device == b->device;
    return strcmp(a->device, b->device) == 0 || locator_same_unit(&a->locator, &b->locator);
}

bool identity_same_disk(const struct device_info *known, const struct device_info *found)
{
    return identity_recognise(&known->identity, &found->identity).answer == DISKS_SAME;
}

bool unit_is_local(const struct unit *unit)
{
    return unit->config->locator.kind == LOCATE_PATH;
}

static bool is_expected(const struct unit *unit, const struct device_info *found)
{
    if (unit->disk.blocks > 0)
        return identity_same_disk(&unit->disk, found);
    return unit_is_local(unit) || !unit->config->saved_disk ||
           has_designator(found, unit->config->saved_disk);
}

bool identity_accepts(const struct unit *unit, const struct device_info *found,
                      struct errmsg *errmsg)
{
    uint32_t block_len = unit->config->block_len;

    if (found->type != TYPE_BLOCK || found->blocks == 0)
        errmsg_set(errmsg, 0, "%s is not a disk, or is empty", found->name);
    else if (block_len != 0 && found->block_len != block_len)
        errmsg_set(errmsg, 0, "%s has blocks of %" PRIu32 " bytes, but block_size is %" PRIu32,
                   found->name, found->block_len, block_len);
    else if (!is_expected(unit, found))
        errmsg_set(errmsg, 0,
                   "%s is now another disk, or has another block size; put the old one back, or "
                   "export this one by giving the LUN a new naa",
                   found->name);
    else
        return true;
    return false;
}

static void report_unsaved(void *context, const struct errmsg *errmsg)
{
    (void)context;
    if (errmsg)
        log_warning("cannot record which disk a LUN exports, so a swap while the daemon is down "
                    "would go unnoticed: %s",
                    errmsg->text);
}

void identity_remember(const struct unit *unit, const struct device_info *disk)
{
    if (unit->config->saved_disk || (disk->identity.designator_count == 0 && !unit_is_local(unit)))
        return;
    struct designator_text saved = { LOCAL_DISK };
    if (!unit_is_local(unit))
        saved = text_of(&disk->identity.designators[0]);
    if (state_save_disk(unit->server->services->state, unit->config->naa, saved.text,
                        report_unsaved, NULL) != 0)
        report_unsaved(NULL, &(struct errmsg){ "out of memory" });
}
