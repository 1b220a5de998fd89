/* The kinds of value that more than one key takes. */
#include "daemon/config/loader.h"
#include "daemon/config/paths.h"
#include "daemon/config/textfile.h"

#include <errno.h>
#include <string.h>
#include <strings.h>

int word_meaning(const struct value_word *words, const char *text)
{
    while (words->text && strcasecmp(words->text, text) != 0)
        words++;
    return words->text ? words->meaning : -1;
}

int read_switch(struct loader *loader, const char *value, bool *out)
{
    static const struct value_word words[] = {
        { "no", 0 },   { "false", 0 }, { "off", 0 }, { "0", 0 }, { "n", 0 }, { "yes", 1 },
        { "true", 1 }, { "on", 1 },    { "1", 1 },   { "y", 1 }, { 0 },
    };
    int meaning = word_meaning(words, value);

    *out = meaning > 0;
    return meaning < 0 ? loader_fail(loader, "\"%.64s\" is neither yes nor no", value) : 0;
}

int read_size(struct loader *loader, char *value, uint64_t *out_bytes)
{
    size_t digits = strspn(value, "0123456789.");
    char plain[64];
    /* Whatever kind of space stands before the unit becomes a plain one. */
    const char *unit = trim(value + digits);
    bool fits =
        text_format(plain, sizeof(plain), "%.*s%s%s", (int)digits, value, *unit ? " " : "", unit);
    int error = fits ? text_parse_size(plain, out_bytes) : -EINVAL;

    if (error == -ERANGE || (!error && *out_bytes > DEVICE_MAX_BYTES))
        return loader_fail(loader, "\"%.64s\" is too large", value);
    if (error)
        return loader_fail(loader, "\"%.64s\" is not a size such as 4096, 10G or 1.5 TiB", value);
    return 0;
}

int read_iscsi_name(struct loader *loader, const char *value, char out[ISCSI_NAME_SIZE])
{
    if (!iscsi_name_valid(value) || strpbrk(value, ",/") ||
        (strncasecmp(value, "iqn.", 4) != 0 && strncasecmp(value, "eui.", 4) != 0 &&
         strncasecmp(value, "naa.", 4) != 0))
        return loader_fail(
            loader,
            "\"%.64s\" is not an iSCSI name: one starts with iqn., eui. or naa., and "
            "has at most %d bytes with no space, comma or slash",
            value, ISCSI_NAME_SIZE - 1);
    text_copy(out, ISCSI_NAME_SIZE, value);
    return 0;
}

int read_endpoint(struct loader *loader, const char *value, uint16_t default_port,
                  struct endpoint *out)
{
    if (strchr(value, '@'))
        return loader_fail(loader, "an address takes no user or secret");
    if (endpoint_parse(value, default_port, out) < 0)
        return loader_fail(loader, "\"%.64s\" is not HOST, HOST:PORT or [IPV6]:PORT", value);
    return 0;
}

int read_wwpn(struct loader *loader, const char *value, uint64_t *out)
{
    if (wwpn_parse(value, out) < 0)
        return loader_fail(loader, "\"%.64s\" is not a WWPN such as 20:00:00:25:b5:00:00:0f",
                           value);
    return 0;
}

/* A name in a legacy code page would silently mean another file, which `size` would then create. */
static bool is_plain_utf8(const char *text)
{
    char escaped[LOCATOR_PATH_SIZE];

    return text_escape(escaped, sizeof(escaped), text) && strcmp(escaped, text) == 0;
}

int read_path(struct loader *loader, const char *value, char **out)
{
    const char *file = loader->document->path;
    char path[LOCATOR_PATH_SIZE];

    if (file && *value == '~')
        return loader_fail(loader, "~ is not expanded here; write the whole path");

    int error = path_resolve(file, value, path, sizeof(path));

    if (error)
        return loader_fail(loader, "cannot use the path \"%.64s\": %s", value, strerror(-error));
    if (file && !is_plain_utf8(value))
        return loader_fail(loader,
                           "the path has a control character or is not UTF-8; save the file "
                           "as UTF-8");
    *out = strdup(path);
    return *out ? 0 : loader_no_memory(loader);
}

int read_list(struct loader *loader, char *list, int (*read_item)(struct loader *, char *item))
{
    size_t count = 0;

    while (list) {
        char *item = unquote(trim(strsep(&list, ",")));

        if (!item)
            return loader_fail(loader, "an item has no closing quote");
        if (!*item)
            continue;

        int error = read_item(loader, item);

        if (error)
            return error;
        count++;
    }
    return count > 0 ? 0 : loader_fail(loader, "the list is empty");
}
