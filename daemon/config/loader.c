/* Builds a configuration by running each section's keys, kind by kind. */
#include "daemon/config/loader.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

__attribute__((format(printf, 3, 0))) static void
describe(const struct loader *loader, struct errmsg *out, const char *format, va_list arguments)
{
    const char *path = loader->document->path;
    char cause[sizeof(out->text)];

    (void)vsnprintf(cause, sizeof(cause), format, arguments);
    out->text[0] = '\0';
    if (path && loader->line)
        errmsg_set(out, 0, "%s:%u: ", path, loader->line);
    else if (path)
        errmsg_set(out, 0, "%s: ", path);
    if (loader->key && path)
        errmsg_set(out, 0, "%s%s: ", out->text, loader->key);
    else if (loader->key)
        errmsg_set(out, 0, "--%s: ", loader->section->kind == SECTION_LUN ? "lun" : loader->key);
    errmsg_set(out, 0, "%s%s", out->text, cause);
}

int loader_fail(struct loader *loader, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    describe(loader, loader->errmsg, format, arguments);
    va_end(arguments);
    return -EINVAL;
}

void loader_warn(struct loader *loader, const char *format, ...)
{
    struct config *config = loader->config;
    va_list arguments;

    if (config->warning_count == CONFIG_MAX_WARNINGS)
        return;
    va_start(arguments, format);
    describe(loader, &config->warnings[config->warning_count++], format, arguments);
    va_end(arguments);
}

int loader_no_memory(struct loader *loader)
{
    return errmsg_set(loader->errmsg, -ENOMEM, "out of memory");
}

static int build_section(struct loader *loader, const struct section *section)
{
    const struct section_type *type = section_types[section->kind];

    loader->section = section;
    loader->line = section->line;

    int error = type->begin ? type->begin(loader) : 0;

    for (size_t i = 0; !error && type->keys[i].name; i++) {
        const struct setting *setting = &section->settings[i];

        if (!setting->value)
            continue;
        loader->key = type->keys[i].name;
        loader->line = setting->line;
        if (!*setting->value)
            error = loader_fail(loader, "the value is missing");
        else if (type->keys[i].add)
            error = read_list(loader, setting->value, type->keys[i].add);
        else
            error = type->keys[i].apply(loader, setting->value);
    }
    loader->key = NULL;
    loader->line = section->line;
    return error || !type->end ? error : type->end(loader);
}

static int build_kind(struct loader *loader, enum section_kind kind)
{
    for (size_t i = 0; i < loader->document->counts[kind]; i++) {
        int error = build_section(loader, &loader->document->sections[kind][i]);

        if (error)
            return error;
    }
    loader->line = 0;
    return section_types[kind]->complete ? section_types[kind]->complete(loader) : 0;
}

/* With room for the automatic ports, LUN 0, and an implicit array for each LUN. */
static bool allocate_lists(struct config *config, const size_t *counts)
{
    struct fabric *fabric = config->fabric = fabric_new();

    if (!fabric)
        return false;
    config->target_ports = calloc(counts[SECTION_PORT] + 1, sizeof(*config->target_ports));
    config->luns = calloc(counts[SECTION_LUN] + 1, sizeof(*config->luns));
    config->hosts = calloc(counts[SECTION_HOST] + 1, sizeof(*config->hosts));
    fabric->ports = calloc(counts[SECTION_PORT] + 1, sizeof(*fabric->ports));
    fabric->arrays =
        calloc(counts[SECTION_ARRAY] + counts[SECTION_LUN] + 1, sizeof(*fabric->arrays));
    return config->target_ports && config->luns && config->hosts && fabric->ports && fabric->arrays;
}

int config_build(const struct document *document, enum config_secrets secrets, struct config **out,
                 struct errmsg *errmsg)
{
    struct config *config = calloc(1, sizeof(*config));
    struct loader loader = {
        .document = document, .secrets = secrets, .config = config, .errmsg = errmsg
    };

    if (!config)
        return loader_no_memory(&loader);
    config->references = 1;

    int error = allocate_lists(config, document->counts) ? 0 : loader_no_memory(&loader);

    for (enum section_kind kind = 0; !error && kind < SECTION_KINDS; kind++)
        error = build_kind(&loader, kind);
    if (error) {
        config_unref(config);
        return error;
    }
    *out = config;
    return 0;
}
