/* What one host may do, looked up in constant time. */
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
    const struct host_config *host;         /* NULL if admitted: everything is allowed */
    uint8_t luns[(LUN_NUMBER_MAX + 1) / 4]; /* an enum right in two bits each */
};

/* Whether the initiator may log in. Sets @host to its section, or to NULL if there is none. */
bool rights_admit(const struct config *config, const struct session_info *info,
                  const struct host_config **host);
void rights_init(struct rights *rights, const struct config *config,
                 const struct session_info *info);
enum right rights_to_lun(const struct rights *rights, const struct lun_config *lun);
enum right rights_to_array(const struct rights *rights, const char *array);

static inline bool right_allows(enum right right, bool write)
{
    return right >= (write ? RIGHT_WRITE : RIGHT_READ);
}
