#include "daemon/server/rights.h"

#include <stdlib.h>
#include <string.h>

struct rights rights_of(const struct config *config, const struct session_info *info)
{
    for (size_t i = 0; i < config->host_count; i++) {
        if (iscsi_name_equal(config->hosts[i].initiator, info->initiator))
            return (struct rights){ .admitted = true, .host = &config->hosts[i] };
    }
    return (struct rights){ .admitted =
                                config->host_count == 0 && netaddr_is_loopback(&info->peer) };
}

static int compare_with_grant(const void *number, const void *grant)
{
    return *(const uint16_t *)number - ((const struct lun_grant *)grant)->lun;
}

enum right rights_to_lun(const struct rights *rights, const struct lun_config *lun)
{
    if (!rights->admitted)
        return RIGHT_NONE;
    if (!rights->host || !lun->device)
        return RIGHT_WRITE;
    if (rights->host->lun_count == 0)
        return RIGHT_NONE;
    const struct lun_grant *grant =
        bsearch(&lun->number, rights->host->luns, rights->host->lun_count, sizeof(*grant),
                compare_with_grant);
    return !grant ? RIGHT_NONE : grant->read_only ? RIGHT_READ : RIGHT_WRITE;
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
