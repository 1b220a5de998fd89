/* Device names as people type them. No message quotes a whole URL, which may hold a password. */
#include "aliases/locator.h"

#include "aliases/resolve/lookup.h"
#include "transports/file/file.h"
#include "transports/nbd/nbd.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <strings.h>

#define WWPN_LEN 8
#define NAME_STRING_PREFIX "id."
#define NAME_STRING_MIN_LEN 4
#define HEADER_DIGEST "header_digest=crc32c"
#define NO_CREDENTIALS \
    "an iSCSI URL takes no credentials; set chap_user and chap_secret_file in an [array]"

int wwpn_parse(const char *text, uint64_t *out)
{
    uint8_t bytes[WWPN_LEN];
    if (strncasecmp(text, "0x", 2) == 0)
        text += 2;
    char separator = strchr(text, ':') ? ':' : strchr(text, '-') ? '-' : '\0';
    if (text_parse_hex(text, separator, bytes, sizeof(bytes)) != WWPN_LEN || get_be64(bytes) == 0)
        return -EINVAL;
    *out = get_be64(bytes);
    return 0;
}

struct wwpn_text wwpn_text(uint64_t wwpn)
{
    struct wwpn_text out = { "" };
    for (int shift = 56; shift >= 0; shift -= 8)
        text_append(out.text, sizeof(out.text), "%02x%s", (unsigned)(wwpn >> shift & 0xff),
                    shift > 0 ? ":" : "");
    return out;
}

/* Copies what stands before the next slash, and steps past it. */
static bool take_part(const char **rest, char *out, size_t size)
{
    const char *slash = strchr(*rest, '/');
    if (!slash || (size_t)(slash - *rest) >= size)
        return false;
    text_format(out, size, "%.*s", (int)(slash - *rest), *rest);
    *rest = slash + 1;
    return true;
}

/* libiscsi's tools take the first two bytes of the LUN field as a number, so 16640 is LUN 256. */
static int parse_remote_lun(const char *text, struct locator *out, struct errmsg *errmsg)
{
    uint64_t number;
    if (strncasecmp(text, "0x", 2) == 0 && text_parse_hex_number(text + 2, 16, &out->lun))
        return 0;
    if (text_parse_number(text + (*text == '+'), UINT16_MAX, &number) < 0)
        return errmsg_set(errmsg, -EINVAL, "the LUN must be a number from 0 to %d", UINT16_MAX);
    out->lun = number <= LUN_NUMBER_MAX ? lun_from_number((uint16_t)number) : number << 48;
    return 0;
}

/* Like libiscsi, this passes over the options that it does not know. */
static int parse_iscsi_options(const char *text, struct locator *out, struct errmsg *errmsg)
{
    static const char *const credentials[] = { "user", "pass", "secret" };
    for (size_t i = 0; i < COUNT_OF(credentials); i++)
        if (strcasestr(text, credentials[i]))
            return errmsg_set(errmsg, -EINVAL, NO_CREDENTIALS);
    for (; *text; text += strcspn(text, "&")) {
        text++;
        size_t len = strcspn(text, "&");
        if (len == strlen(HEADER_DIGEST) && strncmp(text, HEADER_DIGEST, len) == 0)
            out->header_digest = true;
    }
    return 0;
}

static int parse_iscsi(const char *text, struct locator *out, struct errmsg *errmsg)
{
    char host[HOST_NAME_SIZE + 8];
    char name[3 * ISCSI_NAME_SIZE];
    text += strlen("iscsi://");
    char lun[24];
    const char *options = text + strcspn(text, "?");
    if (strchr(text, '@'))
        return errmsg_set(errmsg, -EINVAL, NO_CREDENTIALS);
    if (parse_iscsi_options(options, out, errmsg) < 0)
        return -EINVAL;
    if (!take_part(&text, host, sizeof(host)) || !take_part(&text, name, sizeof(name)) ||
        text > options)
        return errmsg_set(errmsg, -EINVAL,
                          "expected iscsi://HOST[:PORT]/NAME/LUN or iscsi:///NAME/LUN");
    host[strcspn(host, ",")] = '\0'; /* the portal group tag, as SendTargets gives it */
    if (host[0] != '\0' && endpoint_parse(host, ISCSI_TCP_PORT, &out->hint) < 0)
        return errmsg_set(errmsg, -EINVAL, "'%s' is not a host with an optional port", host);
    if (!text_percent_decode(out->name, sizeof(out->name), name) || !iscsi_name_valid(out->name))
        return errmsg_set(errmsg, -EINVAL,
                          "an iSCSI name has 1 to %d bytes and no space or control character",
                          ISCSI_NAME_SIZE - 1);
    bool fits = text_format(lun, sizeof(lun), "%.*s", (int)(options - text), text);
    return parse_remote_lun(fits ? lun : "", out, errmsg);
}

static int parse_fc(const char *text, struct locator *out, struct errmsg *errmsg)
{
    char wwpn[64];
    text += strlen("fc://");
    if (!take_part(&text, wwpn, sizeof(wwpn)))
        return errmsg_set(errmsg, -EINVAL, "expected fc://WWPN/LUN");
    if (wwpn_parse(wwpn, &out->wwpn) < 0)
        return errmsg_set(errmsg, -EINVAL, "'%s' is not a WWPN, which has 16 hex digits", wwpn);
    return parse_remote_lun(text, out, errmsg);
}

static int parse_designator(const char *name, struct locator *out, struct errmsg *errmsg)
{
    size_t len = designator_parse(name, &out->designator) ? out->designator.len : 0;
    if (out->designator.type == DESIGNATOR_NAA && len != 8 && len != 16)
        return errmsg_set(errmsg, -EINVAL, "expected 16 or 32 hex digits after 'naa.'");
    if (out->designator.type == DESIGNATOR_EUI64 && len != 8 && len != 12 && len != 16)
        return errmsg_set(errmsg, -EINVAL, "expected 16, 24 or 32 hex digits after 'eui.'");
    if (len == 0)
        return errmsg_set(errmsg, -EINVAL, "expected pairs of hex digits after 't10.'");
    return 0;
}

int snapshot_name_check(const char *name, struct errmsg *errmsg)
{
    char shown[SNAPSHOT_NAME_SIZE];
    if (name[0] && text_escape(shown, sizeof(shown), name) && strcmp(shown, name) == 0)
        return 0;
    return errmsg_set(errmsg, -EINVAL,
                      "a snapshot's name has 1 to %d bytes of UTF-8, and no control character",
                      SNAPSHOT_NAME_SIZE - 1);
}

static int parse_exported(const char *name, struct locator *out, struct errmsg *errmsg)
{
    uint64_t number;
    char digits[24];
    name += strlen("lun:");
    size_t len = strcspn(name, "@");
    if (name[len] && snapshot_name_check(name + len + 1, errmsg) < 0)
        return -EINVAL;
    text_copy(out->snapshot, sizeof(out->snapshot), name + len + (name[len] != '\0'));
    if (!text_format(digits, sizeof(digits), "%.*s", (int)len, name) ||
        text_parse_number(digits, LUN_NUMBER_MAX, &number) < 0)
        return errmsg_set(errmsg, -EINVAL, "the LUN must be a number from 0 to %d", LUN_NUMBER_MAX);
    out->lun = lun_from_number((uint16_t)number);
    return 0;
}

static int parse_url(const struct driver *driver, const char *text, struct locator *out,
                     struct errmsg *errmsg)
{
    struct driver_url url = { 0 };
    if (driver->parse_url(text, &url, errmsg) < 0)
        return -EINVAL;
    text_copy(out->url, sizeof(out->url), url.text);
    out->hint = url.server;
    return 0;
}

static int unknown_scheme(struct errmsg *errmsg);

static int parse_path(const char *text, struct locator *out, struct errmsg *errmsg)
{
    size_t scheme_len = strcspn(text, ":/");
    if (text[0] == '\0')
        return errmsg_set(errmsg, -EINVAL, "the device's name is empty");
    /* A mistyped URL must not be taken for a file to create. */
    if (strncmp(text + scheme_len, "://", 3) == 0 || strncasecmp(text, "iscsi:", 6) == 0 ||
        strncasecmp(text, "fc:", 3) == 0 || strncasecmp(text, "nbd:", 4) == 0)
        return unknown_scheme(errmsg);
    if (strlen(text) >= LOCATOR_PATH_SIZE)
        return errmsg_set(errmsg, -EINVAL, "the path is longer than %d bytes",
                          LOCATOR_PATH_SIZE - 1);
    out->path = text;
    return 0;
}

#define BY_DESIGNATOR \
    .kind = LOCATE_DESIGNATOR, .parse = parse_designator, .finder = &designator_finder
#define URL_DRIVER(scheme, parse_fn, open_fn)                                \
    {                                                                        \
        .prefix = scheme "://", .kind = LOCATE_URL, .parse_url = (parse_fn), \
        .finder = &driver_finder, .open = (open_fn)                          \
    }

/* The first prefix that fits counts. An exported LUN needs no finder: see struct lookup_request. */
static const struct driver drivers[] = {
    { .prefix = "iscsi://", .kind = LOCATE_ISCSI, .parse = parse_iscsi, .finder = &name_finder },
    { .prefix = "fc://", .kind = LOCATE_FC, .parse = parse_fc, .finder = &fc_finder },
    { .prefix = "naa.", BY_DESIGNATOR },
    { .prefix = "eui.", BY_DESIGNATOR },
    { .prefix = "t10.", BY_DESIGNATOR },
    { .prefix = NAME_STRING_PREFIX, BY_DESIGNATOR },
    { .prefix = "lun:", .kind = LOCATE_LUN, .parse = parse_exported },
    URL_DRIVER("nbd", nbd_driver_parse, nbd_driver_open),
    URL_DRIVER("nbds", nbd_driver_parse, nbd_driver_open),
    URL_DRIVER("nbd+unix", nbd_driver_parse, nbd_driver_open),
    { .prefix = "",
      .kind = LOCATE_PATH,
      .parse = parse_path,
      .finder = &driver_finder,
      .open = file_open },
    { .kind = LOCATE_PORTAL, .finder = &portal_finder },
};

static int unknown_scheme(struct errmsg *errmsg)
{
    char others[128] = "";
    for (size_t i = 0; i < COUNT_OF(drivers); i++)
        if (drivers[i].kind == LOCATE_URL)
            text_append(others, sizeof(others), "%s..., ", drivers[i].prefix);
    return errmsg_set(errmsg, -EINVAL,
                      "expected iscsi://HOST[:PORT]/NAME/LUN, iscsi:///NAME/LUN, fc://WWPN/LUN, "
                      "%slun:N or a path",
                      others);
}

/* A name such as id.img is a file's. */
static bool has_prefix(const char *text, const char *prefix)
{
    struct designator designator;
    if (strncasecmp(text, prefix, strlen(prefix)) != 0)
        return false;
    return strcmp(prefix, NAME_STRING_PREFIX) != 0 ||
           (designator_parse(text, &designator) && designator.len >= NAME_STRING_MIN_LEN);
}

static const struct driver *driver_of_name(const char *text)
{
    const struct driver *driver = drivers;
    while (!has_prefix(text, driver->prefix))
        driver++;
    return driver;
}

const struct driver *locator_driver(const struct locator *locator)
{
    if (locator->kind == LOCATE_URL)
        return driver_of_name(locator->url);
    const struct driver *driver = drivers;
    while (driver->kind != locator->kind)
        driver++;
    return driver;
}

int locator_parse(const char *text, struct locator *out, struct errmsg *errmsg)
{
    const struct driver *driver = driver_of_name(text);
    struct locator locator = { .kind = driver->kind };
    int error = driver->parse ? driver->parse(text, &locator, errmsg)
                              : parse_url(driver, text, &locator, errmsg);
    locator.hint_is_meant = locator_has_hint(&locator);
    if (error == 0)
        *out = locator;
    return error;
}

bool locator_has_hint(const struct locator *locator)
{
    return locator->hint.host[0] != '\0' || locator->hint.address.family != 0;
}

void locator_format_target(const struct locator *locator, char *out, size_t size)
{
    if (locator->kind == LOCATE_ISCSI || locator->kind == LOCATE_PORTAL) {
        char name[3 * ISCSI_NAME_SIZE];
        text_percent_encode(name, sizeof(name), locator->name, URL_RESERVED);
        text_format(out, size, "iscsi://%s/%s%s", endpoint_text(&locator->hint).text,
                    locator->kind == LOCATE_PORTAL ? "*" : "", name);
    } else if (locator->kind == LOCATE_FC) {
        text_format(out, size, "fc://%s", locator->wwpn != 0 ? wwpn_text(locator->wwpn).text : "*");
        if (locator->has_n_port_id)
            text_append(out, size, "(N_Port 0x%06" PRIx32 ")", locator->n_port_id);
    } else if (locator->kind == LOCATE_DESIGNATOR) {
        designator_format(&locator->designator, out, size);
    } else if (locator->kind == LOCATE_LUN) {
        text_copy(out, size, "lun");
    } else {
        text_copy(out, size, locator->kind == LOCATE_PATH ? locator->path : locator->url);
    }
}

void locator_format(const struct locator *locator, char *out, size_t size)
{
    locator_format_target(locator, out, size);
    if (locator->kind == LOCATE_DESIGNATOR || locator->kind == LOCATE_PATH ||
        locator->kind == LOCATE_URL)
        return;
    text_append(out, size, "%c%s%s", locator->kind == LOCATE_LUN ? ':' : '/',
                lun_text(locator->lun).text, locator->header_digest ? "?" HEADER_DIGEST : "");
    if (locator->snapshot[0])
        text_append(out, size, "@%s", locator->snapshot);
}

bool lun_same(uint64_t a, uint64_t b)
{
    return a == b || a == lun_other_form(b);
}

bool locator_same_unit(const struct locator *a, const struct locator *b)
{
    if (a->kind != b->kind || !lun_same(a->lun, b->lun))
        return false;
    if (a->kind == LOCATE_ISCSI)
        return iscsi_name_equal(a->name, b->name);
    if (a->kind == LOCATE_URL)
        return strcmp(a->url, b->url) == 0;
    return a->kind == LOCATE_FC && a->wwpn != 0 && a->wwpn == b->wwpn;
}

struct identity_match locator_compare(const struct locator *locator, const struct device *device)
{
    struct locator found;
    if (locator->kind == LOCATE_DESIGNATOR &&
        identity_has_designator(&device->info.identity, &locator->designator))
        return (struct identity_match){ DISKS_UNKNOWN, EVIDENCE_DESIGNATOR,
                                        "it has that designator" };
    if (locator->kind == LOCATE_PATH ? strcmp(locator->path, device->info.name) == 0
                                     : locator_parse(device->info.name, &found, NULL) == 0 &&
                                           locator_same_unit(locator, &found))
        return (struct identity_match){ DISKS_UNKNOWN, EVIDENCE_NAME, "it has that name" };
    return (struct identity_match){ .reason = "it has another name" };
}
