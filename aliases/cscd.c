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
#define AT_EXTENSION 32
#define EXTENSION_TYPE 0xff

struct cscd_format {
    uint8_t type;
    uint8_t len;
    enum locator_kind kind; /* void for an alias */
    bool has_wwpn, has_n_port_id;
    uint8_t address_len, port_at, protocol_at; /* of a portal */
};

/* Clients leave the protocol identifier and PIV of the VPD page in the bits beside these. */
static void read_designator(const uint8_t *cscd, struct locator *out)
{
    out->designator.code_set = cscd[4] & 0x0f;
    out->designator.association = cscd[5] >> 4 & 0x03;
    out->designator.type = cscd[5] & 0x0f;
    out->designator.len = (uint8_t)min_u64(cscd[AT_DESIGNATOR_LEN], CSCD_DESIGNATOR_MAX_LEN);
    memcpy(out->designator.value, cscd + 8, out->designator.len);
}

static const struct cscd_format formats[] = {
    { 0xe0, 32, LOCATE_FC, .has_wwpn = true },
    { 0xe1, 32, LOCATE_FC, .has_n_port_id = true },
    { 0xe2, 32, LOCATE_FC, .has_wwpn = true, .has_n_port_id = true },
    { CSCD_DESIGNATOR, 32, .kind = LOCATE_DESIGNATOR },
    { 0xe5, 32, LOCATE_PORTAL, .address_len = 4, .port_at = 22, .protocol_at = 26 },
    { CSCD_ALIAS, .len = 32 },
    { 0xea, 64, LOCATE_PORTAL, .address_len = 16, .port_at = 36, .protocol_at = 38 },
};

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
    return format && (with_fibre_channel || format->kind != LOCATE_FC) ? format->len : 0;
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
    const uint8_t *cscd = descriptor.data;
    if (format->kind != LOCATE_DESIGNATOR && cscd[AT_LU_ID_TYPE] >> 6 != 0)
        return scsi_bad_parameter(offset + AT_LU_ID_TYPE, 7);
    if (format->kind == LOCATE_DESIGNATOR && cscd[AT_DESIGNATOR_LEN] > CSCD_DESIGNATOR_MAX_LEN)
        return scsi_bad_parameter(offset + AT_DESIGNATOR_LEN, NO_BIT);
    /* A locator takes a WWPN of 0 for none, which would switch the N_Port check off. */
    if (format->has_wwpn && get_be64(cscd + AT_TARGET) == 0)
        return scsi_bad_parameter(offset + AT_TARGET, NO_BIT);
    if (format->len > AT_EXTENSION && cscd[AT_EXTENSION] != EXTENSION_TYPE)
        return scsi_aborted_field(ASC_INVALID_FIELD_IN_LIST, FIELD_IN_LIST, offset + AT_EXTENSION);
    if (format->kind == LOCATE_PORTAL && !ip_protocol_is_tcp(get_be16(cscd + format->protocol_at)))
        return scsi_bad_parameter(offset + format->protocol_at, NO_BIT);
    return scsi_good();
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
    uint64_t lun = format->kind == LOCATE_DESIGNATOR ? 0 : get_be64(cscd + AT_LUN);
    *out = (struct locator){ .kind = format->kind, .lun = lun };
    if (format->kind == LOCATE_DESIGNATOR) {
        read_designator(cscd, out);
    } else if (format->kind == LOCATE_FC) {
        out->wwpn = format->has_wwpn ? get_be64(cscd + AT_TARGET) : 0;
        out->has_n_port_id = format->has_n_port_id;
        out->n_port_id = format->has_n_port_id ? get_be24(cscd + AT_N_PORT_ID) : 0;
    } else if (format->kind == LOCATE_PORTAL) {
        uint16_t port = get_be16(cscd + format->port_at);
        out->hint.address =
            netaddr_from_bytes(cscd + AT_TARGET, format->address_len, port ? port : ISCSI_TCP_PORT);
    } else if (locator_from_alias(aliases, get_be64(cscd + AT_TARGET), lun, out, errmsg) < 0) {
        return -ENOENT;
    }
    out->port = get_be16(cscd + AT_RELATIVE_PORT);
    return 0;
}
