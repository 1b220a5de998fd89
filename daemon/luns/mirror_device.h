/* The layer through which hosts use a mirror. */
#pragma once

#include "daemon/luns/mirror.h"
#include "daemon/services.h"

/* Over the primary that @mirror has now. NULL when out of memory. */
struct device *mirror_device_new(struct mirror *mirror, const struct services *services);
