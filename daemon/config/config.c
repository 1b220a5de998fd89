#include "daemon/config/config.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

struct config *config_ref(struct config *config)
{
    config->references++;
    return config;
}

void config_unref(struct config *config)
{
    if (!config || --config->references > 0)
        return;
    for (size_t i = 0; i < config->lun_count; i++) {
        free(config->luns[i].device);
        free(config->luns[i].saved_reservations);
        free(config->luns[i].saved_disk);
    }
    for (size_t i = 0; i < config->host_count; i++) {
        free(config->hosts[i].luns);
        free(config->hosts[i].arrays);
        explicit_bzero(&config->hosts[i], sizeof(config->hosts[i]));
    }
    if (config->fabric)
        fabric_unref(config->fabric);
    free(config->luns);
    free(config->hosts);
    free(config->target_ports);
    free(config->state_path);
    free(config->control_path);
    free(config);
}

bool array_lists(const struct array *array, const struct locator *locator)
{
    for (size_t i = 0; locator->kind == LOCATE_FC && i < array->wwpn_count; i++)
        if (array->wwpns[i] == locator->wwpn)
            return true;
    for (size_t i = 0; locator->kind != LOCATE_FC && i < array->portal_count; i++)
        if (netaddr_equal(&array->portals[i].address, &locator->hint.address) &&
            strcasecmp(array->portals[i].host, locator->hint.host) == 0)
            return true;
    return false;
}

const struct array *config_array_of(const struct config *config, const struct locator *locator)
{
    const struct fabric *fabric = config->fabric;

    for (size_t i = 0; i < fabric->array_count; i++)
        if (array_lists(&fabric->arrays[i], locator))
            return &fabric->arrays[i];
    for (size_t i = 0; locator->hint.address.family && i < fabric->array_count; i++)
        for (size_t j = 0; j < fabric->arrays[i].network_count; j++)
            if (network_contains(&fabric->arrays[i].networks[j], &locator->hint.address))
                return &fabric->arrays[i];
    return NULL;
}

bool config_has_port(const struct config *config, uint16_t number)
{
    for (size_t i = 0; i < config->target_port_count; i++)
        if (config->target_ports[i].id == number)
            return true;
    for (size_t i = 0; i < config->fabric->port_count; i++)
        if (config->fabric->ports[i].id == number)
            return true;
    return false;
}

void config_rename(struct config *config, const char *name)
{
    for (size_t i = 0; i < config->fabric->port_count; i++)
        if (strcmp(config->fabric->ports[i].name, config->name) == 0)
            text_copy(config->fabric->ports[i].name, ISCSI_NAME_SIZE, name);
    text_copy(config->name, sizeof(config->name), name);
}
