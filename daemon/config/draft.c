/* Builds a configuration by running each section's keys, kind by kind. */
#include "daemon/config/draft.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

__attribute__((format(printf, 3, 0))) static void
describe(const struct draft *draft, struct errmsg *out, const char *format, va_list arguments)
{
    const char *path = draft->document->path;
    char cause[sizeof(out->text)];

    (void)vsnprintf(cause, sizeof(cause), format, arguments);
    out->text[0] = '\0';
    if (path && draft->line)
        errmsg_set(out, 0, "%s:%u: ", path, draft->line);
    else if (path)
        errmsg_set(out, 0, "%s: ", path);
    if (draft->key && path)
        errmsg_set(out, 0, "%s%s: ", out->text, draft->key);
    else if (draft->key)
        errmsg_set(out, 0, "--%s: ", draft->section->kind == SECTION_LUN ? "lun" : draft->key);
    errmsg_set(out, 0, "%s%s", out->text, cause);
}

int draft_fail(struct draft *draft, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    describe(draft, draft->errmsg, format, arguments);
    va_end(arguments);
    return -EINVAL;
}

void draft_warn(struct draft *draft, const char *format, ...)
{
    struct config *config = draft->config;
    va_list arguments;

    if (config->warning_count == CONFIG_MAX_WARNINGS)
        return;
    va_start(arguments, format);
    describe(draft, &config->warnings[config->warning_count++], format, arguments);
    va_end(arguments);
}

int draft_no_memory(struct draft *draft)
{
    return errmsg_set(draft->errmsg, -ENOMEM, "out of memory");
}

static int build_section(struct draft *draft, const struct section *section)
{
    const struct section_type *type = section_types[section->kind];

    draft->section = section;
    draft->line = section->line;

    int error = type->begin ? type->begin(draft) : 0;

    for (size_t i = 0; !error && type->keys[i].name; i++) {
        const struct setting *setting = &section->settings[i];

        if (!setting->value)
            continue;
        draft->key = type->keys[i].name;
        draft->line = setting->line;
        if (!*setting->value)
            error = draft_fail(draft, "the value is missing");
        else if (type->keys[i].add)
            error = read_list(draft, setting->value, type->keys[i].add);
        else
            error = type->keys[i].apply(draft, setting->value);
    }
    draft->key = NULL;
    draft->line = section->line;
    return error || !type->end ? error : type->end(draft);
}

static int build_kind(struct draft *draft, enum section_kind kind)
{
    for (size_t i = 0; i < draft->document->counts[kind]; i++) {
        int error = build_section(draft, &draft->document->sections[kind][i]);

        if (error)
            return error;
    }
    draft->line = 0;
    return section_types[kind]->complete ? section_types[kind]->complete(draft) : 0;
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
    struct draft draft = {
        .document = document, .secrets = secrets, .config = config, .errmsg = errmsg
    };

    if (!config)
        return draft_no_memory(&draft);
    config->references = 1;

    int error = allocate_lists(config, document->counts) ? 0 : draft_no_memory(&draft);

    for (enum section_kind kind = 0; !error && kind < SECTION_KINDS; kind++)
        error = build_kind(&draft, kind);
    if (error) {
        config_unref(config);
        return error;
    }
    *out = config;
    return 0;
}
