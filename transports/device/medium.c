#include "transports/device/medium.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct medium {
    size_t paths;
    TAILQ_HEAD(claim_list, claim) claims; /* in order of arrival */
    size_t holds, waiting;
    TAILQ_HEAD(, write_watch) watches;
};

/* Sameness is a fact about the world, not about a pool or a back end, so the list is global. */
static LIST_HEAD(, device) open_devices;

bool device_info_has_designator(const struct device_info *info, const struct designator *designator)
{
    for (size_t i = 0; i < info->designator_count; i++)
        if (designator_equal(&info->designators[i], designator))
            return true;
    return false;
}

/* Only the most telling one counts: some arrays give all their units one T10 designator. */
static bool share_designator(const struct device_info *a, const struct device_info *b)
{
    return a->designator_count > 0 && b->designator_count > 0 &&
           (device_info_has_designator(b, &a->designators[0]) ||
            device_info_has_designator(a, &b->designators[0]));
}

bool device_info_same_unit(const struct device_info *a, const struct device_info *b)
{
    if (a->unit_key[0] && strcmp(a->unit_key, b->unit_key) == 0)
        return true;
    return a->chassis[0] && strcmp(a->chassis, b->chassis) == 0 && share_designator(a, b);
}

bool device_same_medium(const struct device *a, const struct device *b)
{
    return a->medium == b->medium;
}

bool device_may_overlap(const struct device *a, const struct device *b)
{
    return a->medium == b->medium || share_designator(&a->info, &b->info);
}

/* A new path can show that two media are one. */
static void merge(struct medium *into, struct medium *from)
{
    struct device *device;
    LIST_FOREACH (device, &open_devices, link)
        if (device->medium == from)
            device->medium = into;
    into->paths += from->paths;
    into->holds += from->holds;
    into->waiting += from->waiting;
    TAILQ_CONCAT(&into->claims, &from->claims, link);
    TAILQ_CONCAT(&into->watches, &from->watches, link);
    free(from);
}

int medium_join(struct device *device)
{
    struct medium *medium = calloc(1, sizeof(*medium));
    if (!medium)
        return -ENOMEM;
    medium->paths = 1;
    TAILQ_INIT(&medium->claims);
    TAILQ_INIT(&medium->watches);
    struct device *other;
    LIST_FOREACH (other, &open_devices, link)
        if (other->medium != medium && device_info_same_unit(&other->info, &device->info))
            merge(medium, other->medium);
    device->medium = medium;
    LIST_INSERT_HEAD(&open_devices, device, link);
    return 0;
}

void medium_leave(struct device *device)
{
    LIST_REMOVE(device, link);
    if (--device->medium->paths == 0)
        free(device->medium);
}

static bool conflict(const struct claim *a, const struct claim *b)
{
    return (a->exclusive || b->exclusive) && ranges_overlap(a->at, a->len, b->at, b->len);
}

static bool must_wait(const struct medium *medium, const struct claim *claim)
{
    if (medium->holds == 0)
        return false;
    for (const struct claim *other = claim; (other = TAILQ_PREV(other, claim_list, link));)
        if (conflict(other, claim))
            return true;
    return false;
}

bool medium_claim(struct medium *medium, struct claim *claim, void (*wake)(struct claim *))
{
    TAILQ_INSERT_TAIL(&medium->claims, claim, link);
    medium->holds += claim->exclusive;
    claim->wake = wake;
    claim->queued = true;
    claim->granted = !must_wait(medium, claim);
    medium->waiting += !claim->granted;
    return claim->granted;
}

void medium_unclaim(struct medium *medium, struct claim *claim)
{
    if (!claim->queued)
        return;
    struct claim *later = TAILQ_NEXT(claim, link);
    TAILQ_REMOVE(&medium->claims, claim, link);
    claim->queued = false;
    medium->holds -= claim->exclusive;
    medium->waiting -= !claim->granted;
    for (; later && medium->waiting > 0; later = TAILQ_NEXT(later, link)) {
        if (later->granted || !conflict(claim, later) || must_wait(medium, later))
            continue;
        later->granted = true;
        medium->waiting--;
        later->wake(later);
    }
}

static void tell_holder(struct deferred *call)
{
    struct hold *hold = CONTAINER_OF(call, struct hold, notice);
    hold->granted(hold);
}

static void wake_hold(struct claim *claim)
{
    struct hold *hold = CONTAINER_OF(claim, struct hold, claim);
    loop_defer(hold->device->loop, &hold->notice, tell_holder);
}

void device_hold(struct device *device, struct hold *hold, uint64_t lba, uint64_t blocks,
                 void (*granted)(struct hold *))
{
    uint64_t block_len = device->info.block_len;
    *hold = (struct hold){
        .claim = { .at = lba * block_len, .len = blocks * block_len, .exclusive = true },
        .device = device_ref(device),
        .granted = granted,
    };
    if (medium_claim(device->medium, &hold->claim, wake_hold))
        wake_hold(&hold->claim);
}

void hold_release(struct hold *hold)
{
    struct device *device = hold->device;
    if (!device)
        return;
    deferred_cancel(&hold->notice);
    medium_unclaim(device->medium, &hold->claim);
    hold->device = NULL;
    device_unref(device);
}

void device_watch(struct device *device, struct write_watch *watch,
                  void (*writing)(struct write_watch *, uint64_t at_bytes, uint64_t len_bytes))
{
    watch->device = device_ref(device);
    watch->writing = writing;
    TAILQ_INSERT_TAIL(&device->medium->watches, watch, link);
}

void write_watch_stop(struct write_watch *watch)
{
    struct device *device = watch->device;
    if (!device)
        return;
    TAILQ_REMOVE(&device->medium->watches, watch, link);
    watch->device = NULL;
    device_unref(device);
}

void medium_announce_write(struct medium *medium, uint64_t at_bytes, uint64_t len_bytes)
{
    struct write_watch *watch, *next;
    TAILQ_FOREACH_SAFE (watch, &medium->watches, link, next)
        watch->writing(watch, at_bytes, len_bytes);
}
