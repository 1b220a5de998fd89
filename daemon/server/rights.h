/* What one host may do. */
#pragma once

#include "daemon/config/config.h"

enum right {
    RIGHT_NONE,
    RIGHT_READ,
    RIGHT_WRITE
};

/* All zeros allows nothing. It borrows from the configuration that it was made from. */
struct rights {
    bool admitted;
    const struct host_config *host; /* NULL if admitted: everything is allowed */
};

struct rights rights_of(const struct config *config, const struct session_info *info);
enum right rights_to_lun(const struct rights *rights, const struct lun_config *lun);
enum right rights_to_array(const struct rights *rights, const char *array);

static inline bool right_allows(enum right right, bool write)
{
    return right >= (write ? RIGHT_WRITE : RIGHT_READ);
}
