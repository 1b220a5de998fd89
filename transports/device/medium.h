/* What all paths to one unit share: its queue of requests and range locks. */
#pragma once

#include "transports/device/device.h"

/* Sets device->medium. Returns 0 or -ENOMEM. */
int medium_join(struct device *device);
/* The identity of @device has changed. It also keeps the paths that it had, and so its locks. */
void medium_rejoin(struct device *device);
void medium_leave(struct device *device);

/* Queues @request, and returns whether it is granted already. If not, @wake runs when it is, from
 * inside the call that removes another. */
bool medium_enqueue(struct medium *medium, struct range_request *request,
                    void (*wake)(struct range_request *));
void medium_dequeue(struct medium *medium, struct range_request *request);
