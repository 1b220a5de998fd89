#include "daemon/server/rights.h"

#include <string.h>

bool rights_admit(const struct config *config, const struct session_info *info,
                  const struct host_config **host)
{
    *host = NULL;
    if (config->host_count == 0)
        return netaddr_is_loopback(&info->peer);
    for (size_t i = 0; i < config->host_count; i++) {
        if (iscsi_name_equal(config->hosts[i].initiator, info->initiator)) {
            *host = &config->hosts[i];
            return true;
        }
    }
    return false;
}

static unsigned shift_of(uint16_t lun)
{
    return lun % 4U * 2;
}

void rights_init(struct rights *rights, const struct config *config,
                 const struct session_info *info)
{
    memset(rights, 0, sizeof(*rights));
    rights->admitted = rights_admit(config, info, &rights->host);
    for (size_t i = 0; rights->host && i < rights->host->lun_count; i++) {
        const struct lun_grant *grant = &rights->host->luns[i];
        unsigned right = grant->read_only ? RIGHT_READ : RIGHT_WRITE;
        uint8_t *cell = &rights->luns[grant->lun / 4];

        *cell = (uint8_t)((*cell & ~(3U << shift_of(grant->lun))) | right << shift_of(grant->lun));
    }
}

enum right rights_to_lun(const struct rights *rights, const struct lun_config *lun)
{
    if (!rights->admitted)
        return RIGHT_NONE;
    if (!rights->host || !lun->device)
        return RIGHT_WRITE;
    return (enum right)(rights->luns[lun->number / 4] >> shift_of(lun->number) & 3);
}

enum right rights_to_array(const struct rights *rights, const char *array)
{
    if (!rights->admitted)
        return RIGHT_NONE;
    if (!rights->host)
        return RIGHT_WRITE;
    for (size_t i = 0; i < rights->host->array_count; i++) {
        const struct array_grant *grant = &rights->host->arrays[i];

        if (strcmp(grant->array, array) == 0)
            return grant->read_only ? RIGHT_READ : RIGHT_WRITE;
    }
    return RIGHT_NONE;
}
