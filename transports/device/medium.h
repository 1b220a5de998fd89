/* What all paths to one unit share: its queue of claims and its write watches. */
#pragma once

#include "transports/device/device.h"

/* Sets device->medium. Returns 0 or -ENOMEM. */
int medium_join(struct device *device);
void medium_leave(struct device *device);

/* Queues @request, and returns whether it is granted already. If not, @wake runs when it is, from
 * inside the call that removes another claim. */
bool medium_enqueue(struct medium *medium, struct range_request *request,
                    void (*wake)(struct range_request *));
void medium_dequeue(struct medium *medium, struct range_request *request);
void medium_announce_write(struct medium *medium, uint64_t at_bytes, uint64_t len_bytes);
