/* The ways in: a file, a buffer, or the command line. */
#include "daemon/config/installed.h"
#include "daemon/config/loader.h"
#include "daemon/config/paths.h"
#include "daemon/config/textfile.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

const char config_default_path[] = XCOPYD_CONFIG_PATH;

int document_load(struct document *document, struct errmsg *errmsg)
{
    int fd = open(document->path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    uint8_t *bytes = NULL;
    size_t len = 0;
    int error = fd < 0 ? -errno : textfile_read(fd, CONFIG_MAX_BYTES, &bytes, &len);

    if (fd >= 0)
        close(fd);
    if (error == -EFBIG)
        return errmsg_set(errmsg, error, "%s: the file is larger than %s", document->path,
                          text_size(CONFIG_MAX_BYTES).text);
    if (error)
        return errmsg_set(errmsg, error, "cannot read %s: %s", document->path, strerror(-error));
    error = document_parse(document, (struct view){ bytes, len }, errmsg);
    free(bytes);
    return error;
}

/* More likely what a failed save left behind than a wish to drop every LUN and every rule. */
static int refuse_if_empty(const struct document *document, struct errmsg *errmsg)
{
    for (size_t kind = 0; kind < SECTION_KINDS; kind++)
        if (document->counts[kind] > 0)
            return 0;
    return errmsg_set(errmsg, -EINVAL, "%s has no section; for the defaults, write [daemon]",
                      document->path);
}

int config_load(const char *path, struct config **out, struct errmsg *errmsg)
{
    struct document document = { .path = path };

    int error = document_load(&document, errmsg);

    if (!error)
        error = refuse_if_empty(&document, errmsg);
    if (!error)
        error = config_build(&document, CONFIG_READ_SECRETS, out, errmsg);
    document_done(&document);
    return error;
}

int config_parse(struct view text, const char *path, enum config_secrets secrets,
                 struct config **out, struct errmsg *errmsg)
{
    struct document document = { .path = path };

    int error = document_parse(&document, text, errmsg);

    if (!error)
        error = config_build(&document, secrets, out, errmsg);
    document_done(&document);
    return error;
}

/* One section for each value, numbered from 1. */
static int add_numbered(struct document *document, enum section_kind kind, const char *key,
                        const char *const *values, size_t count, struct errmsg *errmsg)
{
    for (size_t i = 0; i < count; i++) {
        struct section *section;
        char header[32];

        text_format(header, sizeof(header), "%s %zu", section_types[kind]->name, i + 1);

        int error = document_add_section(document, header, 0, &section, errmsg);

        if (!error)
            error = section_set(section, key, values[i], 0, errmsg);
        if (error)
            return error;
    }
    return 0;
}

static int add_flags(struct document *document, const struct config_flags *flags,
                     struct errmsg *errmsg)
{
    const char *const settings[][2] = {
        { "name", flags->name },
        { "state", flags->state },
        { "control", flags->control },
    };
    struct section *daemon;
    int error = document_add_section(document, (char[]){ "daemon" }, 0, &daemon, errmsg);

    for (size_t i = 0; !error && i < COUNT_OF(settings); i++)
        if (settings[i][1])
            error = section_set(daemon, settings[i][0], settings[i][1], 0, errmsg);
    if (!error)
        error = add_numbered(document, SECTION_PORT, "listen", flags->listen, flags->listen_count,
                             errmsg);
    if (!error)
        error =
            add_numbered(document, SECTION_LUN, "device", flags->luns, flags->lun_count, errmsg);
    return error;
}

static int default_path(char **path, int (*find_folder)(char *, size_t, struct errmsg *),
                        const char *instance, const char *extension, struct errmsg *errmsg)
{
    char folder[LOCATOR_PATH_SIZE];

    if (*path)
        return 0;

    int error = find_folder(folder, sizeof(folder), errmsg);

    if (error)
        return error;
    text_append(folder, sizeof(folder), "/%s.%s", instance, extension);
    *path = strdup(folder);
    return *path ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");
}

/* Daemons side by side differ in their first address, so it names what they must not share. */
static int name_after_address(struct config *config, struct errmsg *errmsg)
{
    struct netaddr_text address = netaddr_text(&config->target_ports[0].listen);
    char instance[sizeof(address.text)] = "", name[ISCSI_NAME_SIZE];

    for (const char *c = address.text; *c; c++)
        if (*c != '[' && *c != ']')
            text_append(instance, sizeof(instance), "%c", *c == ':' ? '-' : *c);
    if (config->automatic_name && strcmp(instance, USUAL_INSTANCE) != 0) {
        text_format(name, sizeof(name), "%s:%s", config->name, instance);
        config_rename(config, name);
    }

    int error = default_path(&config->state_path, user_state_folder, instance, "db", errmsg);

    return error
               ? error
               : default_path(&config->control_path, user_control_folder, instance, "sock", errmsg);
}

int config_from_flags(const struct config_flags *flags, struct config **out, struct errmsg *errmsg)
{
    struct config *config = NULL;
    struct document document = { 0 };

    int error = add_flags(&document, flags, errmsg);

    if (!error)
        error = config_build(&document, CONFIG_READ_SECRETS, &config, errmsg);
    if (!error)
        error = name_after_address(config, errmsg);
    document_done(&document);
    if (error)
        config_unref(config);
    else
        *out = config;
    return error;
}
