#include "transports/nbd/url.h"

#include "transports/nbd/nbd.h"

#include <errno.h>
#include <limits.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#define NBD_TCP_PORT 10809

static const char forms[] = "expected nbd://HOST[:PORT]/EXPORT, nbds://HOST[:PORT]/EXPORT or "
                            "nbd+unix:///EXPORT?socket=PATH";

static int too_long(struct errmsg *errmsg)
{
    return errmsg_set(errmsg, -EINVAL, "an NBD URL has at most %d bytes", DEVICE_NAME_SIZE - 1);
}

static int bad_escape(struct errmsg *errmsg)
{
    return errmsg_set(errmsg, -EINVAL, "in an NBD URL, %% needs two hex digits, and not 00");
}

/* Decodes the value of an option into @out, and adds it to url->text. */
static int take_path(struct nbd_url *url, const char *value, char *out, size_t size,
                     struct errmsg *errmsg)
{
    char path[DEVICE_NAME_SIZE], folder[PATH_MAX] = "", encoded[DEVICE_NAME_SIZE];
    if (!text_percent_decode(path, sizeof(path), value))
        return bad_escape(errmsg);
    if (path[0] == '\0' || out[0] != '\0')
        return errmsg_set(errmsg, -EINVAL, "an option of an NBD URL is empty, or is given twice");
    if (path[0] != '/' && !getcwd(folder, sizeof(folder) - 1))
        return errmsg_set(errmsg, -EINVAL, "there is no current folder; give an absolute path");
    if (path[0] != '/' && strcmp(folder, "/") != 0)
        text_append(folder, sizeof(folder), "/");
    if (!text_format(out, size, "%s%s", folder, path))
        return errmsg_set(errmsg, -EINVAL, "the path %s%s is longer than %zu bytes", folder, path,
                          size - 1);
    if (!text_percent_encode(encoded, sizeof(encoded), folder, "%&;#") ||
        !text_append(url->text, sizeof(url->text), "%s%s", encoded, value))
        return too_long(errmsg);
    return 0;
}

/* An option that was ignored, such as tls-verify-peer, would promise what does not happen. */
static int parse_options(struct nbd_url *url, char *options, struct errmsg *errmsg)
{
    int error = 0;
    char separator = '?';
    for (char *value; error == 0 && (value = strsep(&options, "&;")); separator = '&') {
        const char *key = strsep(&value, "=");
        text_append(url->text, sizeof(url->text), "%c%s=", separator, key);
        if (value && strcmp(key, "socket") == 0)
            error = take_path(url, value, url->socket, sizeof(url->socket), errmsg);
        else if (value && url->tls && strcmp(key, "tls-certificates") == 0)
            error = take_path(url, value, url->certificates, sizeof(url->certificates), errmsg);
        else
            error = errmsg_set(errmsg, -EINVAL,
                               "the only options of an NBD URL are socket= for nbd+unix:// and "
                               "tls-certificates= for nbds://");
    }
    return error;
}

int nbd_url_parse(const char *text, struct nbd_url *out, struct errmsg *errmsg)
{
    char copy[DEVICE_NAME_SIZE];
    if (!text_copy(copy, sizeof(copy), text))
        return too_long(errmsg);
    struct nbd_url url = { .tls = strncasecmp(text, "nbds://", 7) == 0 };
    bool is_local = strncasecmp(text, "nbd+unix://", 11) == 0;
    if (!url.tls && !is_local && strncasecmp(text, "nbd://", 6) != 0)
        return errmsg_set(errmsg, -EINVAL, "%s", forms);
    if (strchr(text, '#'))
        return errmsg_set(errmsg, -EINVAL, "in an NBD URL, write # as %%23");

    char *options = copy;
    text_copy(url.text, sizeof(url.text), strsep(&options, "?"));
    char *export_name = strchr(copy, ':') + strlen("://");
    const char *host = strsep(&export_name, "/");
    if (strchr(host, '@'))
        return errmsg_set(errmsg, -EINVAL, "an NBD URL takes no user; use a client certificate");
    if (!text_percent_decode(url.export_name, sizeof(url.export_name),
                             export_name ? export_name : ""))
        return bad_escape(errmsg);
    if (options && parse_options(&url, options, errmsg) < 0)
        return -EINVAL;
    if (is_local != (url.socket[0] != '\0') || (is_local && host[0] != '\0'))
        return errmsg_set(errmsg, -EINVAL, "%s", forms);
    if (!is_local && endpoint_parse(host[0] ? host : "localhost", NBD_TCP_PORT, &url.server) < 0)
        return errmsg_set(errmsg, -EINVAL, "'%s' is not a host with an optional port", host);
    *out = url;
    return 0;
}

int nbd_driver_parse(const char *text, struct driver_url *out, struct errmsg *errmsg)
{
    struct nbd_url url;
    if (nbd_url_parse(text, &url, errmsg) < 0)
        return -EINVAL;
    text_copy(out->text, sizeof(out->text), url.text);
    out->server = url.server;
    return 0;
}
