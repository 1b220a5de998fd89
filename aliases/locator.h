/* Every way to name a device, in one form: typed by a person, or sent as a CSCD descriptor. */
#pragma once

#include "aliases/alias_list.h"
#include "transports/device/driver.h"
#include "transports/support/netaddr.h"

#define LOCATOR_PATH_SIZE 4096
#define SNAPSHOT_NAME_SIZE 65

enum locator_kind {
    LOCATE_ISCSI,  /* @name, with @hint if its host or its address family is set */
    LOCATE_PORTAL, /* @hint alone */
    LOCATE_FC,     /* @wwpn, @n_port_id or both */
    LOCATE_DESIGNATOR,
    LOCATE_LUN, /* one of the daemon's own; only the daemon resolves these */
    LOCATE_PATH,
    LOCATE_URL, /* @url, of a driver that opens it; @hint is its server, if it has one */
};

struct locator {
    enum locator_kind kind;
    uint64_t lun;
    uint16_t port; /* the relative initiator port, or 0 for any */
    char name[ISCSI_NAME_SIZE];
    struct endpoint hint;
    bool hint_is_meant; /* a person typed it, so the target is not looked for on other arrays */
    bool header_digest; /* the URL insists on them */
    uint64_t wwpn;      /* 0 if not given */
    bool has_n_port_id;
    uint32_t n_port_id;
    struct designator designator;
    const char *path; /* borrowed from the text that was parsed */
    char url[DEVICE_NAME_SIZE];
    char snapshot[SNAPSHOT_NAME_SIZE]; /* of a LOCATE_LUN; empty for the LUN itself */
};

/* One row for each form of device name. */
struct driver {
    const char *prefix; /* NULL if only hosts use this form */
    enum locator_kind kind;
    int (*parse)(const char *name, struct locator *out, struct errmsg *errmsg);
    driver_parse_fn *parse_url;  /* in place of @parse, with LOCATE_URL */
    const struct finder *finder; /* how the resolver gets from the name to the device */
    driver_open_fn *open;        /* what driver_finder calls */
};

const struct driver *locator_driver(const struct locator *locator);

/* iscsi://HOST[:PORT]/NAME/LUN, iscsi:///NAME/LUN, fc://WWPN/LUN, naa.HEX, eui.HEX, t10.HEX,
 * lun:N, lun:N@NAME, another driver's URL or a path. Returns 0 or -EINVAL. */
int locator_parse(const char *text, struct locator *out, struct errmsg *errmsg);
/* Returns 0 or -EINVAL. */
int snapshot_name_check(const char *name, struct errmsg *errmsg);
void locator_format(const struct locator *locator, char *out, size_t size);
/* The same without the LUN. */
void locator_format_target(const struct locator *locator, char *out, size_t size);
bool locator_has_hint(const struct locator *locator);
/* Both are iSCSI or FC and name one target and LUN, whatever their hints and ports; or both
 * are one URL. */
bool locator_same_unit(const struct locator *a, const struct locator *b);
/* All that a name alone can say of a disk: unknown if the disk may bear it, or else different. */
struct identity_match locator_compare(const struct locator *locator, const struct device *device);
/* Peripheral and flat addressing are two spellings of one number. */
bool lun_same(uint64_t a, uint64_t b);

/* With colons, with 0x or bare, in either case. Returns 0 or -EINVAL. */
int wwpn_parse(const char *text, uint64_t *out);

struct wwpn_text {
    char text[24];
};

/* "50:06:01:60:3b:20:19:d4". */
struct wwpn_text wwpn_text(uint64_t wwpn);

#define CSCD_LEN 32
#define CSCD_ALIAS 0xe6

/* Writes the supported CSCD types in ascending order, and returns their count. */
size_t cscd_types(bool with_fibre_channel, uint8_t out[32]);
/* 32 or 64; 0 for a type that is not supported. */
size_t cscd_len(uint8_t type, bool with_fibre_channel);
/* Checks the fields that name the device, in a descriptor of a supported type and full length
 * that stands at @offset in a parameter list. */
struct scsi_result cscd_check(struct view descriptor, size_t offset);
/* For a descriptor that passed cscd_check(). Returns 0, or -ENOENT for an alias that is missing
 * or whose designation is not valid. @aliases may be NULL. */
int locator_from_cscd(struct view descriptor, const struct alias_list *aliases, struct locator *out,
                      struct errmsg *errmsg);
/* The same for an alias value alone. */
int locator_from_alias(const struct alias_list *aliases, uint64_t alias, uint64_t lun,
                       struct locator *out, struct errmsg *errmsg);
