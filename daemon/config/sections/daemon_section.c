/* The [daemon] section. */
#include "daemon/config/loader.h"
#include "daemon/config/paths.h"
#include "daemon/config/textfile.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#define DEFAULT_MEMORY_BYTES (160 * MIB)
#define MAX_MEMORY_BYTES (64 * GIB)
#define DEFAULT_TIMEOUT_S 30
#define DEFAULT_STOP_TIMEOUT_S 20
#define MAX_TIMEOUT_S 86400
#define ISNS_TCP_PORT 3205
#define DEFAULT_NAME_PREFIX "iqn.2026-12.local.xcopyd:"

static int apply_name(struct loader *loader, char *value)
{
    return read_iscsi_name(loader, value, loader->config->name);
}

static int apply_state(struct loader *loader, char *value)
{
    return read_path(loader, value, &loader->config->state_path);
}

static int apply_control(struct loader *loader, char *value)
{
    int error = read_path(loader, value, &loader->config->control_path);

    if (!error && strlen(loader->config->control_path) >= CONTROL_PATH_SIZE)
        return loader_fail(loader, "the path of a socket has at most %d bytes",
                           CONTROL_PATH_SIZE - 1);
    return error;
}

static int apply_isns(struct loader *loader, char *value)
{
    loader->config->fabric->has_isns = true;
    return read_endpoint(loader, value, ISNS_TCP_PORT, &loader->config->fabric->isns);
}

static int apply_failover(struct loader *loader, char *value)
{
    return read_switch(loader, value, &loader->config->failover);
}

static int read_timeout(struct loader *loader, char *value, uint32_t *out_ms)
{
    static const struct value_word units[] = {
        { "", 1 },         { "s", 1 },    { "sec", 1 },  { "second", 1 },
        { "seconds", 1 },  { "m", 60 },   { "min", 60 }, { "minute", 60 },
        { "minutes", 60 }, { "h", 3600 }, { 0 },
    };
    size_t digits = strspn(value, "0123456789");
    int64_t seconds = digits > 0 && digits <= 9 ? strtoll(value, NULL, 10) : 0;

    seconds *= word_meaning(units, trim(value + digits));
    if (seconds <= 0 || seconds > MAX_TIMEOUT_S)
        return loader_fail(loader, "\"%.64s\" is not a whole number of seconds from 1 to %d", value,
                           MAX_TIMEOUT_S);
    *out_ms = (uint32_t)seconds * 1000;
    return 0;
}

static int apply_device_timeout(struct loader *loader, char *value)
{
    return read_timeout(loader, value, &loader->config->fabric->device_timeout_ms);
}

static int apply_stop_timeout(struct loader *loader, char *value)
{
    return read_timeout(loader, value, &loader->config->stop_timeout_ms);
}

static int apply_memory(struct loader *loader, char *value)
{
    uint64_t bytes, most = min_u64(MAX_MEMORY_BYTES, SIZE_MAX / 2);
    int error = read_size(loader, value, &bytes);

    if (error)
        return error;
    if (bytes < BUFFER_MIN_BUDGET || bytes > most)
        return loader_fail(loader, "%s is not between %s and %s", text_size(bytes).text,
                           text_size(BUFFER_MIN_BUDGET).text, text_size(most).text);
    loader->config->memory_bytes = bytes;
    return 0;
}

static int apply_snapshot_dir(struct loader *loader, char *value)
{
    return read_path(loader, value, &loader->config->snapshot_dir);
}

static int apply_snapshot_limit(struct loader *loader, char *value)
{
    int error = read_size(loader, value, &loader->config->snapshot_limit_bytes);

    if (!error && loader->config->snapshot_limit_bytes == 0)
        return loader_fail(loader, "the limit must be more than 0; for none, leave the key out");
    return error;
}

static int apply_log_level(struct loader *loader, char *value)
{
    static const struct value_word levels[] = {
        { "error", LEVEL_ERROR }, { "warning", LEVEL_WARNING }, { "warn", LEVEL_WARNING },
        { "info", LEVEL_INFO },   { "debug", LEVEL_DEBUG },     { 0 },
    };
    int level = word_meaning(levels, value);

    if (level < 0)
        return loader_fail(loader, "\"%.64s\" is not error, warning, info or debug", value);
    loader->config->log_level = (enum log_level)level;
    return 0;
}

static void name_after_host(char name[ISCSI_NAME_SIZE])
{
    char host[HOST_NAME_SIZE] = "";

    if (gethostname(host, sizeof(host) - 1) < 0 || !*host)
        text_copy(host, sizeof(host), "localhost");
    host[strcspn(host, ".")] = '\0';
    for (char *c = host; *c; c++)
        *c = (char)(isalnum((unsigned char)*c) ? tolower((unsigned char)*c) : '-');
    text_format(name, ISCSI_NAME_SIZE, DEFAULT_NAME_PREFIX "%.64s", host);
}

static int complete_daemon(struct loader *loader)
{
    struct config *config = loader->config;

    config->automatic_name = !*config->name;
    if (config->automatic_name)
        name_after_host(config->name);
    if (!config->memory_bytes)
        config->memory_bytes = DEFAULT_MEMORY_BYTES;
    if (!config->stop_timeout_ms)
        config->stop_timeout_ms = DEFAULT_STOP_TIMEOUT_S * 1000;
    if (!config->log_level)
        config->log_level = LEVEL_INFO;
    if (!config->fabric->device_timeout_ms)
        config->fabric->device_timeout_ms = DEFAULT_TIMEOUT_S * 1000;
    /* Without a file the paths depend on the address, so config_from_flags() sets them. */
    if (!loader->document->path)
        return 0;
    if (!config->state_path)
        config->state_path = strdup(SYSTEM_STATE_PATH);
    if (!config->control_path)
        config->control_path = strdup(SYSTEM_CONTROL_PATH);
    return config->state_path && config->control_path ? 0 : loader_no_memory(loader);
}

static const struct key keys[SECTION_MAX_KEYS + 1] = {
    { "name", .apply = apply_name },
    { "state", .apply = apply_state },
    { "control", .apply = apply_control },
    { "isns", .apply = apply_isns },
    { "failover", .apply = apply_failover },
    { "device_timeout", .apply = apply_device_timeout },
    { "stop_timeout", .apply = apply_stop_timeout },
    { "memory", .apply = apply_memory },
    { "snapshot_dir", .apply = apply_snapshot_dir },
    { "snapshot_limit", .apply = apply_snapshot_limit },
    { "log_level", .apply = apply_log_level },
};

const struct section_type daemon_section = {
    .name = "daemon", .limit = 1, .keys = keys, .complete = complete_daemon
};
