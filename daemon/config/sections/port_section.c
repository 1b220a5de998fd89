/* [port N] sections, and the ports that there are without one. */
#include "daemon/config/loader.h"

#include <string.h>
#include <strings.h>

static struct netaddr loopback(uint16_t tcp_port)
{
    return netaddr_from_bytes((const uint8_t[]){ 127, 0, 0, 1 }, 4, tcp_port);
}

static int begin_port(struct loader *loader)
{
    const struct section *section = loader->section;
    struct fabric *fabric = loader->config->fabric;
    bool listens = section_get(section, "listen"), is_fc = section_get(section, "fc");
    bool is_iscsi = section_get(section, "initiator") || section_get(section, "interface");

    if (listens + is_fc + is_iscsi != 1)
        return loader_fail(
            loader,
            "%s must be of one kind: a target port (listen), an iSCSI initiator port "
            "(initiator, interface) or a Fibre Channel port (fc)",
            section->title);
    if (listens)
        return 0;
    loader->initiator_port = &fabric->ports[fabric->port_count++];
    loader->initiator_port->id = section->number;
    if (is_iscsi)
        text_copy(loader->initiator_port->name, ISCSI_NAME_SIZE, loader->config->name);
    return 0;
}

static int apply_listen(struct loader *loader, char *value)
{
    struct config *config = loader->config;
    struct endpoint endpoint;
    int error = read_endpoint(loader, value, ISCSI_TCP_PORT, &endpoint);

    if (error)
        return error;
    if (strcasecmp(endpoint.host, "localhost") == 0)
        endpoint.address = loopback(endpoint.address.port);
    else if (*endpoint.host)
        return loader_fail(loader, "\"%.64s\" is not a numeric address, such as 0.0.0.0:3260",
                           value);
    for (size_t i = 0; i < config->target_port_count; i++)
        if (netaddr_equal(&config->target_ports[i].listen, &endpoint.address))
            return loader_fail(loader, "port %u listens on %s too", config->target_ports[i].id,
                               netaddr_text(&endpoint.address).text);
    config->target_ports[config->target_port_count++] =
        (struct target_port){ .id = loader->section->number, .listen = endpoint.address };
    return 0;
}

static int apply_initiator(struct loader *loader, char *value)
{
    return read_iscsi_name(loader, value, loader->initiator_port->name);
}

static int apply_interface(struct loader *loader, char *value)
{
    if (strpbrk(value, " \t/,") ||
        !text_copy(loader->initiator_port->interface, INTERFACE_NAME_SIZE, value))
        return loader_fail(loader, "\"%.64s\" is not the name of one network interface", value);
    return 0;
}

static int apply_fc(struct loader *loader, char *value)
{
    const struct fabric *fabric = loader->config->fabric;
    uint64_t wwpn;
    int error = read_wwpn(loader, value, &wwpn);

    if (error)
        return error;
    for (size_t i = 0; i < fabric->port_count; i++)
        if (fabric->ports[i].wwpn == wwpn)
            return loader_fail(loader, "port %u has this WWPN too", fabric->ports[i].id);
    loader->initiator_port->wwpn = wwpn;
    return 0;
}

/* Past the usual numbers if @usual is taken, so that the other automatic port can have its own. */
static uint16_t free_number(const struct config *config, uint16_t usual)
{
    uint16_t number = usual;

    while (config_has_port(config, number))
        number = (uint16_t)(max_u64(number, USUAL_INITIATOR_PORT) + 1);
    return number;
}

static int complete_ports(struct loader *loader)
{
    struct config *config = loader->config;
    struct fabric *fabric = config->fabric;

    config->automatic_target_port = config->target_port_count == 0;
    if (config->automatic_target_port) {
        config->target_ports[0].id = free_number(config, USUAL_TARGET_PORT);
        config->target_ports[0].listen = loopback(ISCSI_TCP_PORT);
        config->target_port_count = 1;
    }

    config->automatic_initiator_port = true;
    for (size_t i = 0; i < fabric->port_count; i++)
        if (!fabric->ports[i].wwpn)
            config->automatic_initiator_port = false;
    if (config->automatic_initiator_port) {
        struct initiator_port *port = &fabric->ports[fabric->port_count];

        port->id = port->id_in_file = free_number(config, USUAL_INITIATOR_PORT);
        text_copy(port->name, sizeof(port->name), config->name);
        fabric->port_count++;
    }
    return 0;
}

static const struct key keys[SECTION_MAX_KEYS + 1] = {
    { "listen", .apply = apply_listen },
    { "initiator", .apply = apply_initiator },
    { "interface", .apply = apply_interface },
    { "fc", .apply = apply_fc },
};

const struct section_type port_section = {
    .name = "port",
    .label = LABEL_NUMBER,
    .min_number = 1,
    .max_number = UINT16_MAX,
    .limit = CONFIG_MAX_PORTS,
    .keys = keys,
    .begin = begin_port,
    .complete = complete_ports,
};
