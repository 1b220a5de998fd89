/* One timer drives it all. While the unit has no disk, it paces the attempts to open one. While it
 * has a remote one, it repeats the look-up, which costs no traffic as long as the session stands,
 * so that an idle unit notices an array that has gone. A local disk is looked at again only on a
 * reload, for its size and identity.
 *
 * When a new disk is likely to be there in a moment (a new LUN, a resize), commands wait for it
 * instead of failing. */
#include "daemon/server/backing.h"

#include "aliases/resolver.h"
#include "daemon/server/identity.h"
#include "daemon/server/internal.h"
#include "daemon/server/task_set.h"
#include "transports/support/log.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define RETRY_MIN_MS 250
#define RETRY_MAX_MS 2000
#define WATCH_MIN_MS 500
#define WATCH_MAX_MS 5000
#define PATIENCE_MS 3000

struct backing {
    struct unit *unit;
    struct timer next_attempt;
    struct timer patience; /* armed while the unit's commands wait for the disk */
    struct lookup *lookup;
    uint64_t retry_ms;
    bool started, unsettled;
    bool may_create;     /* the file may be made, or extended to the configured size */
    bool seen_not_ready; /* a host may have been told so */
    bool needs_operator;
    bool doubted; /* the disk is open, but has not been found since @doubted_ns */
    uint64_t doubted_ns;
};

static void attempt(struct timer *timer);

static struct services *services_of(const struct backing *backing)
{
    return backing->unit->server->services;
}

static uint32_t device_timeout_ms(const struct backing *backing)
{
    return backing->unit->config_owner->fabric->device_timeout_ms;
}

static void attempt_after(struct backing *backing, uint64_t delay_ms)
{
    timer_start(services_of(backing)->loop, &backing->next_attempt, delay_ms, attempt);
}

static void abandon_attempt(struct backing *backing)
{
    timer_stop(&backing->next_attempt);
    if (backing->lookup)
        lookup_abandon(backing->lookup);
    backing->lookup = NULL;
}

static void patience_ended(struct timer *timer)
{
    struct backing *backing = CONTAINER_OF(timer, struct backing, patience);

    backing->seen_not_ready = true;
    unit_resume(backing->unit);
}

/* An attempt has ended, so nobody waits for it any more. */
static void settle(struct backing *backing)
{
    struct server *server = backing->unit->server;

    if (timer_armed(&backing->patience)) {
        timer_stop(&backing->patience);
        unit_resume(backing->unit);
    }
    if (backing->unsettled) {
        backing->unsettled = false;
        wait_group_leave(&server->opening_units);
    }
}

static void release_device(struct backing *backing)
{
    struct unit *unit = backing->unit;

    if (!unit->device)
        return;
    unit_forget_disk(unit);
    device_unref(unit->device);
    unit->device = NULL;
    backing->doubted = false;
    backing->retry_ms = RETRY_MIN_MS;
}

static void become_not_ready(struct backing *backing, const struct errmsg *reason)
{
    struct unit *unit = backing->unit;

    release_device(backing);
    if (strcmp(unit->not_ready.text, reason->text) != 0)
        log_warning("LUN %u is not ready: %s", unit->config->number, reason->text);
    unit->not_ready = *reason;
    backing->seen_not_ready = true;
    settle(backing);
    attempt_after(backing, backing->retry_ms);
    backing->retry_ms = min_u64(2 * backing->retry_ms, RETRY_MAX_MS);
}

static void reopen(struct backing *backing)
{
    struct unit *unit = backing->unit;

    abandon_attempt(backing);
    release_device(backing);
    errmsg_set(&unit->not_ready, 0, "%s is being opened", unit->config->device);
    if (!timer_armed(&backing->patience))
        unit_pause(unit);
    timer_start(services_of(backing)->loop, &backing->patience, PATIENCE_MS, patience_ended);
    attempt_after(backing, 0);
}

static void adopt(struct backing *backing, struct device *device)
{
    struct unit *unit = backing->unit;
    const struct device_info *info = &device->info;
    bool known = unit->disk.blocks > 0;

    if (info->blocks != unit->disk.blocks && (known || backing->seen_not_ready))
        unit_raise_attention(unit, NULL, ASC_CAPACITY_CHANGED);
    if (known && info->read_only != unit->disk.read_only)
        unit_raise_attention(unit, NULL, ASC_MODE_PARAMETERS_CHANGED);
    if (known && info->thin != unit->disk.thin)
        unit_raise_attention(unit, NULL, ASC_INQUIRY_DATA_CHANGED);

    if (!known)
        identity_remember(unit, info);

    release_device(backing);
    device->unreachable = false; /* it may be the one that we gave up on, now answering again */
    unit->device = device_ref(device);
    unit->disk = *info;
    unit->not_ready.text[0] = '\0';
    backing->may_create = false;
    log_info("LUN %u is ready: %s, %s in blocks of %" PRIu32 " bytes", unit->config->number,
             info->name, text_size(device_bytes(device)).text, info->block_len);
    settle(backing);
}

static void watch(struct backing *backing)
{
    uint64_t period_ms = device_timeout_ms(backing) / 4;

    if (!unit_is_local(backing->unit))
        attempt_after(backing, min_u64(max_u64(period_ms, WATCH_MIN_MS), WATCH_MAX_MS));
}

/* An open disk has as long to come back as a request would give it. */
static void attempt_failed(struct backing *backing, const struct errmsg *errmsg)
{
    uint64_t now_ns = loop_now_ns(services_of(backing)->loop);

    if (backing->unit->device && !backing->doubted) {
        backing->doubted = true;
        backing->doubted_ns = now_ns;
    }
    if (backing->doubted && now_ns - backing->doubted_ns < device_timeout_ms(backing) * NS_PER_MS) {
        watch(backing);
        return;
    }
    backing->needs_operator = false;
    become_not_ready(backing, errmsg);
}

static void attempt_succeeded(struct backing *backing, struct device *device)
{
    const struct device *present = backing->unit->device;
    /* A path that has given no cause for doubt is not traded for another. */
    bool keep = present && !present->stale && (present == device || !backing->doubted);
    struct errmsg errmsg;

    backing->doubted = false;
    backing->needs_operator = !keep && !identity_accepts(backing->unit, &device->info, &errmsg);
    if (backing->needs_operator) {
        become_not_ready(backing, &errmsg);
    } else {
        if (!keep)
            adopt(backing, device);
        watch(backing);
    }
    device_unref(device);
}

/* Going on with a file that has been replaced would acknowledge writes that no restart finds. */
static void remeasured(struct backing *backing, struct device *device)
{
    const struct device_info *known = &backing->unit->disk;
    bool changed = device && (!identity_same_disk(known, &device->info) ||
                              device->info.blocks != known->blocks);

    device_unref(device);
    if (changed)
        reopen(backing);
}

static void looked_up(void *context, const struct lookup_result *result)
{
    struct backing *backing = context;

    backing->lookup = NULL;
    if (backing->unit->device && unit_is_local(backing->unit))
        remeasured(backing, result->device);
    else if (result->device)
        attempt_succeeded(backing, result->device);
    else
        attempt_failed(backing, &result->errmsg);
}

static void attempt(struct timer *timer)
{
    struct backing *backing = CONTAINER_OF(timer, struct backing, next_attempt);
    const struct lun_config *lun = backing->unit->config;
    bool only_measures = backing->unit->device != NULL;
    struct lookup_request request = {
        .locator = &lun->locator,
        .options = { .block_len = lun->block_len,
                     .size_bytes = backing->may_create ? lun->size_bytes : 0,
                     .must_exist = lun->saved_disk != NULL,
                     .read_only = lun->read_only || only_measures,
                     .exclusive = !only_measures },
        .done = looked_up,
        .context = backing,
    };

    backing->lookup = resolver_lookup(services_of(backing)->resolver, &request);
    if (!backing->lookup)
        attempt_failed(backing, &(struct errmsg){ "out of memory" });
}

struct backing *backing_new(struct unit *unit)
{
    struct backing *backing = calloc(1, sizeof(*backing));

    if (backing) {
        backing->unit = unit;
        backing->retry_ms = RETRY_MIN_MS;
    }
    return backing;
}

void unit_configure_disk(struct unit *unit, const struct lun_config *previous)
{
    struct backing *backing = unit->backing;
    const struct lun_config *lun = unit->config;

    if (!backing)
        return;

    bool grows = !backing->started || lun->size_bytes > previous->size_bytes;
    bool opens_otherwise = strcmp(lun->device, previous->device) != 0 ||
                           lun->block_len != previous->block_len ||
                           (previous->read_only && !lun->read_only && unit_is_local(backing->unit));

    if (!backing->started) {
        backing->started = backing->unsettled = true;
        unit->server->opening_units.pending++;
    }
    backing->may_create |= grows;
    if (grows || opens_otherwise) {
        reopen(backing);
    } else if (unit_is_local(backing->unit) && unit->device) {
        abandon_attempt(backing);
        attempt_after(backing, 0);
    }
}

void unit_check_disk(struct unit *unit)
{
    struct errmsg errmsg;

    if (!unit->device)
        return;
    if (unit->device->stale) {
        reopen(unit->backing);
    } else if (unit->device->unreachable) {
        errmsg_set(&errmsg, 0, "%s does not answer", unit->disk.name);
        abandon_attempt(unit->backing);
        become_not_ready(unit->backing, &errmsg);
    }
}

void unit_close_disk(struct unit *unit)
{
    struct backing *backing = unit->backing;

    if (!backing)
        return;
    abandon_attempt(backing);
    release_device(backing);
    settle(backing);
    errmsg_set(&unit->not_ready, 0, "the LUN has been removed");
    unit->backing = NULL;
    free(backing);
}

struct scsi_result unit_readiness(const struct unit *unit)
{
    if (unit->device || !unit_has_medium(unit))
        return scsi_good();
    return scsi_check_condition(KEY_NOT_READY, unit->backing && unit->backing->needs_operator
                                                   ? ASC_MANUAL_INTERVENTION
                                                   : ASC_BECOMING_READY);
}
