/* What the start, a reload and --check say of a configuration. */
#include "daemon/service/service.h"

#define PORTS_NAMED 4

struct errmsg describe_config(const struct config *config)
{
    struct errmsg out = { "" };
    size_t disks = 0, arrays = 0;

    for (size_t i = 0; i < config->lun_count; i++)
        disks += config->luns[i].device != NULL;
    for (size_t i = 0; i < config->fabric->array_count; i++)
        arrays += !array_is_implicit(&config->fabric->arrays[i]);
    errmsg_set(&out, 0, "%s, %s and %s on", text_count(disks, "disk").text,
               text_count(arrays, "array").text, text_count(config->host_count, "host").text);
    for (size_t i = 0; i < min_u64(config->target_port_count, PORTS_NAMED); i++)
        text_append(out.text, sizeof(out.text), "%s %s", i > 0 ? "," : "",
                    netaddr_text(&config->target_ports[i].listen).text);
    if (config->target_port_count > PORTS_NAMED)
        text_append(out.text, sizeof(out.text), " and %zu more",
                    config->target_port_count - PORTS_NAMED);
    return out;
}

void log_config_warnings(const struct config *config)
{
    for (size_t i = 0; i < config->warning_count; i++)
        log_warning("%s", config->warnings[i].text);
}
