/* The fields of CSCD descriptors that name a device (SPC-4 6.4.5 and 7.6.3). */
#include "aliases/locator.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define AT_LU_ID_TYPE 1
#define AT_RELATIVE_PORT 2
#define AT_LUN 4
#define AT_TARGET 12
#define AT_N_PORT_ID 21
#define AT_DESIGNATOR_LEN 7
#define AT_IPV4_PORT 22
#define AT_IPV4_PROTOCOL 26
#define AT_EXTENSION 32
#define AT_IPV6_PORT 36
#define AT_IPV6_PROTOCOL 38
#define EXTENSION_TYPE 0xff

struct cscd_format {
    uint8_t type;
    uint8_t len;
    bool fibre_channel;
    bool has_lun;
    struct scsi_result (*check)(const uint8_t *cscd, size_t offset); /* optional */
    void (*read)(const uint8_t *cscd, struct locator *out);          /* none for an alias */
};

static void read_wwpn(const uint8_t *cscd, struct locator *out)
{
    out->kind = LOCATE_FC;
    out->wwpn = get_be64(cscd + AT_TARGET);
}

static void read_n_port_id(const uint8_t *cscd, struct locator *out)
{
    out->kind = LOCATE_FC;
    out->has_n_port_id = true;
    out->n_port_id = get_be24(cscd + AT_N_PORT_ID);
}

static void read_wwpn_and_id(const uint8_t *cscd, struct locator *out)
{
    read_wwpn(cscd, out);
    read_n_port_id(cscd, out);
}

/* A locator takes a WWPN of 0 for none, which would switch the N_Port check off. */
static struct scsi_result check_wwpn(const uint8_t *cscd, size_t offset)
{
    if (get_be64(cscd + AT_TARGET) == 0)
        return scsi_bad_parameter(offset + AT_TARGET, NO_BIT);
    return scsi_good();
}

static struct scsi_result check_designator(const uint8_t *cscd, size_t offset)
{
    if (cscd[AT_DESIGNATOR_LEN] > CSCD_DESIGNATOR_MAX_LEN)
        return scsi_bad_parameter(offset + AT_DESIGNATOR_LEN, NO_BIT);
    return scsi_good();
}

/* Clients leave the protocol identifier and PIV of the VPD page in the bits beside these. */
static void read_designator(const uint8_t *cscd, struct locator *out)
{
    out->kind = LOCATE_DESIGNATOR;
    out->designator.code_set = cscd[4] & 0x0f;
    out->designator.association = cscd[5] >> 4 & 0x03;
    out->designator.type = cscd[5] & 0x0f;
    out->designator.len = (uint8_t)min_u64(cscd[AT_DESIGNATOR_LEN], CSCD_DESIGNATOR_MAX_LEN);
    memcpy(out->designator.value, cscd + 8, out->designator.len);
}

static struct scsi_result check_tcp(const uint8_t *cscd, size_t offset, size_t at)
{
    if (!ip_protocol_is_tcp(get_be16(cscd + at)))
        return scsi_bad_parameter(offset + at, NO_BIT);
    return scsi_good();
}

static struct scsi_result check_ipv4(const uint8_t *cscd, size_t offset)
{
    return check_tcp(cscd, offset, AT_IPV4_PROTOCOL);
}

static struct scsi_result check_ipv6(const uint8_t *cscd, size_t offset)
{
    if (cscd[AT_EXTENSION] != EXTENSION_TYPE)
        return scsi_aborted_field(ASC_INVALID_FIELD_IN_LIST, FIELD_IN_LIST, offset + AT_EXTENSION);
    return check_tcp(cscd, offset, AT_IPV6_PROTOCOL);
}

static void read_portal(const uint8_t *cscd, size_t len, size_t port_at, struct locator *out)
{
    uint16_t port = get_be16(cscd + port_at);
    out->kind = LOCATE_PORTAL;
    out->hint.address = netaddr_from_bytes(cscd + AT_TARGET, len, port ? port : ISCSI_TCP_PORT);
}

static void read_ipv4(const uint8_t *cscd, struct locator *out)
{
    read_portal(cscd, 4, AT_IPV4_PORT, out);
}

static void read_ipv6(const uint8_t *cscd, struct locator *out)
{
    read_portal(cscd, 16, AT_IPV6_PORT, out);
}

/* clang-format off */
static const struct cscd_format formats[] = {
    { .type = 0xe0, .len = 32, .has_lun = true, .fibre_channel = true,
      .check = check_wwpn, .read = read_wwpn },
    { .type = 0xe1, .len = 32, .has_lun = true, .fibre_channel = true, .read = read_n_port_id },
    { .type = 0xe2, .len = 32, .has_lun = true, .fibre_channel = true,
      .check = check_wwpn, .read = read_wwpn_and_id },
    { .type = 0xe4, .len = 32, .check = check_designator, .read = read_designator },
    { .type = 0xe5, .len = 32, .has_lun = true, .check = check_ipv4, .read = read_ipv4 },
    { .type = CSCD_ALIAS, .len = 32, .has_lun = true },
    { .type = 0xea, .len = 64, .has_lun = true, .check = check_ipv6, .read = read_ipv6 },
};
/* clang-format on */

static const struct cscd_format *find_format(uint8_t type)
{
    for (size_t i = 0; i < COUNT_OF(formats); i++)
        if (formats[i].type == type)
            return &formats[i];
    return NULL;
}

/* NULL unless @descriptor is all there. */
static const struct cscd_format *format_of(struct view descriptor)
{
    const struct cscd_format *format = descriptor.len > 0 ? find_format(descriptor.data[0]) : NULL;
    return format && descriptor.len >= format->len ? format : NULL;
}

size_t cscd_len(uint8_t type, bool with_fibre_channel)
{
    const struct cscd_format *format = find_format(type);
    return format && (with_fibre_channel || !format->fibre_channel) ? format->len : 0;
}

size_t cscd_types(bool with_fibre_channel, uint8_t out[32])
{
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(formats); i++)
        if (cscd_len(formats[i].type, with_fibre_channel) > 0)
            out[count++] = formats[i].type;
    return count;
}

struct scsi_result cscd_check(struct view descriptor, size_t offset)
{
    const struct cscd_format *format = format_of(descriptor);
    if (!format)
        return scsi_illegal_field(ASC_UNSUPPORTED_CSCD, FIELD_IN_LIST, offset);
    if (format->has_lun && descriptor.data[AT_LU_ID_TYPE] >> 6 != 0)
        return scsi_bad_parameter(offset + AT_LU_ID_TYPE, 7);
    return format->check ? format->check(descriptor.data, offset) : scsi_good();
}

int locator_from_alias(const struct alias_list *aliases, uint64_t alias, uint64_t lun,
                       struct locator *out, struct errmsg *errmsg)
{
    struct designation designation;
    struct errmsg cause;
    if (!alias_list_find(aliases, alias, &designation))
        return errmsg_set(errmsg, -ENOENT, "alias 0x%" PRIx64 " is not in the list", alias);
    if (designation_parse(&designation, out, &cause) < 0)
        return errmsg_set(errmsg, -ENOENT, "alias 0x%" PRIx64 ": %s", alias, cause.text);
    out->lun = lun;
    return 0;
}

int locator_from_cscd(struct view descriptor, const struct alias_list *aliases, struct locator *out,
                      struct errmsg *errmsg)
{
    const struct cscd_format *format = format_of(descriptor);
    if (!format)
        return errmsg_set(errmsg, -ENOENT, "unsupported CSCD descriptor");
    const uint8_t *cscd = descriptor.data;
    uint64_t lun = format->has_lun ? get_be64(cscd + AT_LUN) : 0;
    if (format->read) {
        *out = (struct locator){ .lun = lun };
        format->read(cscd, out);
    } else if (locator_from_alias(aliases, get_be64(cscd + AT_TARGET), lun, out, errmsg) < 0) {
        return -ENOENT;
    }
    out->port = get_be16(cscd + AT_RELATIVE_PORT);
    return 0;
}
