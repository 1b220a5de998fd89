/* Requests and range locks stand in one queue, in order of arrival. One is granted once nothing
 * ahead of it conflicts: two conflict if they overlap and at least one is a lock. So a lock waits
 * for the requests before it, those after it wait for the lock, and nothing starves. */
#include "transports/device/medium.h"

#include "transports/device/interlock.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct medium {
    size_t paths;                                     /* open devices that lead to it */
    TAILQ_HEAD(request_list, range_request) requests; /* in order of arrival */
    size_t locks, waiting; /* how many of them are locks, and how many are not granted */
};

/* Sameness is a fact about the world, not about a pool or a driver, so the list is global. */
static LIST_HEAD(, device) open_devices;

/* Range locks go by address, so the two must also begin at the same byte. */
static bool belong_together(const struct identity *a, const struct identity *b)
{
    return identity_compare(a, b).evidence == EVIDENCE_NAME &&
           a->base.at_bytes == b->base.at_bytes && a->member_count == b->member_count;
}

bool device_same_medium(const struct device *a, const struct device *b)
{
    return a->medium == b->medium;
}

/* A new path can show that two media are one. */
static void merge(struct medium *into, struct medium *from)
{
    struct device *device;
    LIST_FOREACH (device, &open_devices, link)
        if (device->medium == from)
            device->medium = into;
    into->paths += from->paths;
    into->locks += from->locks;
    into->waiting += from->waiting;
    TAILQ_CONCAT(&into->requests, &from->requests, link);
    free(from);
    interlock_forget_comparisons();
}

void medium_rejoin(struct device *device)
{
    struct device *other;
    LIST_FOREACH (other, &open_devices, link)
        if (other->medium != device->medium &&
            belong_together(&other->info.identity, &device->info.identity))
            merge(device->medium, other->medium);
}

/* One with the very same identity has been compared with all the others already. That spares many
 * hosts who open one disk a comparison with each other. */
static struct medium *medium_of_equal(const struct identity *identity)
{
    struct device *other;
    LIST_FOREACH (other, &open_devices, link) {
        const struct identity *known = &other->info.identity;
        /* NOLINTNEXTLINE(*-memory-comparison,cert-*): padding that differs only costs time */
        if (memcmp(known, identity, sizeof(*known)) == 0 && belong_together(known, identity))
            return other->medium;
    }
    return NULL;
}

int medium_join(struct device *device)
{
    struct medium *known = medium_of_equal(&device->info.identity);
    device->medium = known ? known : calloc(1, sizeof(*device->medium));
    if (!device->medium)
        return -ENOMEM;
    device->medium->paths++;
    LIST_INSERT_HEAD(&open_devices, device, link);
    if (!known) {
        TAILQ_INIT(&device->medium->requests);
        medium_rejoin(device);
    }
    return 0;
}

void medium_leave(struct device *device)
{
    LIST_REMOVE(device, link);
    if (--device->medium->paths == 0)
        free(device->medium);
}

static bool conflict(const struct range_request *a, const struct range_request *b)
{
    return (a->exclusive || b->exclusive) && ranges_overlap(a->at, a->len, b->at, b->len);
}

static bool must_wait(const struct medium *medium, const struct range_request *request)
{
    if (medium->locks == 0)
        return false;
    for (const struct range_request *other = request;
         (other = TAILQ_PREV(other, request_list, link));)
        if (conflict(other, request))
            return true;
    return false;
}

bool medium_enqueue(struct medium *medium, struct range_request *request,
                    void (*wake)(struct range_request *))
{
    assert(!request->queued);
    TAILQ_INSERT_TAIL(&medium->requests, request, link);
    medium->locks += request->exclusive;
    request->wake = wake;
    request->queued = true;
    request->granted = !must_wait(medium, request);
    medium->waiting += !request->granted;
    return request->granted;
}

void medium_dequeue(struct medium *medium, struct range_request *request)
{
    if (!request->queued)
        return;
    struct range_request *later = TAILQ_NEXT(request, link);
    TAILQ_REMOVE(&medium->requests, request, link);
    request->queued = false;
    medium->locks -= request->exclusive;
    medium->waiting -= !request->granted;
    for (; later && medium->waiting > 0; later = TAILQ_NEXT(later, link)) {
        if (later->granted || !conflict(request, later) || must_wait(medium, later))
            continue;
        later->granted = true;
        medium->waiting--;
        later->wake(later);
    }
}

static void tell_owner(struct deferred *call)
{
    struct range_lock *lock = CONTAINER_OF(call, struct range_lock, notice);
    lock->granted(lock);
}

static void wake_lock(struct range_request *request)
{
    struct range_lock *lock = CONTAINER_OF(request, struct range_lock, request);
    loop_defer(lock->device->loop, &lock->notice, tell_owner);
}

void device_lock_range(struct device *device, struct range_lock *lock, uint64_t lba,
                       uint64_t blocks, void (*granted)(struct range_lock *))
{
    uint64_t block_len = device->info.block_len;
    *lock = (struct range_lock){
        .request = { .at = lba * block_len, .len = blocks * block_len, .exclusive = true },
        .device = device_ref(device),
        .granted = granted,
    };
    if (medium_enqueue(device->medium, &lock->request, wake_lock))
        wake_lock(&lock->request);
}

void range_unlock(struct range_lock *lock)
{
    struct device *device = lock->device;
    if (!device)
        return;
    deferred_cancel(&lock->notice);
    medium_dequeue(device->medium, &lock->request);
    lock->device = NULL;
    device_unref(device);
}
