#include "daemon/config/loader.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

struct config *config_ref(struct config *config)
{
    config->references++;
    return config;
}

static void free_luns_and_hosts(struct config *config)
{
    for (size_t i = 0; i < config->lun_count; i++)
        free(config->luns[i].device);
    for (size_t i = 0; i < config->host_count; i++) {
        free(config->hosts[i].luns);
        free(config->hosts[i].arrays);
        explicit_bzero(&config->hosts[i], sizeof(config->hosts[i]));
    }
    free(config->luns);
    free(config->hosts);
}

void config_unref(struct config *config)
{
    while (config && --config->references == 0) {
        struct config *original = config->original;

        if (!original) {
            free_luns_and_hosts(config);
            free(config->snapshot_dir);
        }
        fabric_unref(config->fabric);
        free(config->target_ports);
        free(config->state_path);
        free(config->control_path);
        free(config);
        config = original;
    }
}

struct config_kept config_kept(const struct config *config)
{
    struct config_kept kept = {
        .target_port = config->target_ports[config->target_port_count - 1].id,
        .initiator_port = config->fabric->ports[config->fabric->port_count - 1].id,
        .state_path = config->state_path,
        .control_path = config->control_path,
        .failover = config->failover,
    };

    text_copy(kept.name, sizeof(kept.name), config->name);
    return kept;
}

struct config *config_keep(struct config *config, const struct config_kept *kept)
{
    size_t ports_size = config->target_port_count * sizeof(*config->target_ports);
    struct config *copy = malloc(sizeof(*copy));

    if (!copy)
        return NULL;
    *copy = *config;
    copy->references = 1;
    copy->failover = kept->failover;
    copy->original = config_ref(config);
    copy->fabric = fabric_with_own_ports(config->fabric);
    copy->target_ports = malloc(ports_size);
    copy->state_path = strdup(kept->state_path);
    copy->control_path = strdup(kept->control_path);
    if (!copy->fabric || !copy->target_ports || !copy->state_path || !copy->control_path) {
        config_unref(copy);
        return NULL;
    }
    memcpy(copy->target_ports, config->target_ports, ports_size);
    copy->target_ports[copy->target_port_count - 1].id = kept->target_port;
    copy->fabric->ports[copy->fabric->port_count - 1].id = kept->initiator_port;
    config_rename(copy, kept->name);
    return copy;
}

bool array_lists(const struct array *array, const struct locator *locator)
{
    if (locator->kind == LOCATE_FC)
        return array_has_wwpn(array, locator->wwpn);
    for (size_t i = 0; i < array->portal_count; i++)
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
    return fabric_port(config->fabric, number) != NULL;
}

void config_rename(struct config *config, const char *name)
{
    for (size_t i = 0; i < config->fabric->port_count; i++)
        if (strcmp(config->fabric->ports[i].name, config->name) == 0)
            text_copy(config->fabric->ports[i].name, ISCSI_NAME_SIZE, name);
    text_copy(config->name, sizeof(config->name), name);
}
