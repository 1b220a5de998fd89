#include "aliases/designation.h"

#include "aliases/locator.h"

#include <errno.h>
#include <netinet/in.h>

#define TAIL_LEN 8
/* The draft of format 02h leaves this many bytes between the padded names and the tail. */
#define DRAFT_GAP_LEN 4

struct designation_format {
    uint8_t protocol, code;
    bool has_n_port_id, has_host;
    uint8_t address_len;
};

bool ip_protocol_is_tcp(uint16_t protocol)
{
    return protocol == IPPROTO_TCP || protocol == 0;
}

static bool take_from_end(struct view *rest, size_t len, struct view *out)
{
    if (rest->len < len || !view_slice(*rest, rest->len - len, len, out))
        return false;
    rest->len -= len;
    return true;
}

/* The name comes first, and any host name after it. An address and the tail, which has the port and
 * the protocol, stand at the end. */
static bool parse_iscsi(const struct designation_format *format, struct view bytes,
                        struct locator *out)
{
    bool has_tail = format->has_host || format->address_len > 0;
    struct view tail, address;
    if (has_tail && !(take_from_end(&bytes, TAIL_LEN, &tail) &&
                      take_from_end(&bytes, format->address_len, &address)))
        return false;
    const char *name = view_take_string(&bytes);
    const char *host = format->has_host ? view_take_string(&bytes) : "";
    if (host && format->has_host && bytes.len >= DRAFT_GAP_LEN)
        bytes.len -= DRAFT_GAP_LEN;
    if (!name || !host || !iscsi_name_valid(name) || !view_is_zeros(bytes))
        return false;
    out->kind = LOCATE_ISCSI;
    text_copy(out->name, sizeof(out->name), name);
    if (!has_tail || !ip_protocol_is_tcp(get_be16(tail.data + 6)))
        return true;

    uint16_t port = get_be16(tail.data + 2) != 0 ? get_be16(tail.data + 2) : ISCSI_TCP_PORT;
    if (format->has_host) {
        endpoint_parse(host, port, &out->hint); /* which leaves it empty if the name is not valid */
        return true;
    }
    struct netaddr hint = netaddr_from_bytes(address.data, address.len, port);
    if (!netaddr_is_wildcard(&hint))
        out->hint.address = hint;
    return true;
}

static bool parse_fc(const struct designation_format *format, struct view bytes,
                     struct locator *out)
{
    if (bytes.len != (format->has_n_port_id ? 12U : 8U))
        return false;
    out->kind = LOCATE_FC;
    out->wwpn = get_be64(bytes.data);
    out->has_n_port_id = format->has_n_port_id;
    out->n_port_id = format->has_n_port_id ? get_be24(bytes.data + 9) : 0;
    return out->wwpn != 0;
}

static const struct designation_format formats[] = {
    { .protocol = PROTOCOL_FC, .code = 0x00 },
    { .protocol = PROTOCOL_FC, .code = 0x01, .has_n_port_id = true },
    { .protocol = PROTOCOL_ISCSI, .code = 0x00 },
    { .protocol = PROTOCOL_ISCSI, .code = 0x01, .address_len = 4 },
    { .protocol = PROTOCOL_ISCSI, .code = 0x02, .has_host = true },
    { .protocol = PROTOCOL_ISCSI, .code = 0x03, .address_len = 16 },
};

int designation_parse(const struct designation *designation, struct locator *out,
                      struct errmsg *errmsg)
{
    const char *fault = "unsupported";
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        if (formats[i].protocol != designation->protocol || formats[i].code != designation->format)
            continue;
        struct locator locator = { 0 };
        if (designation->protocol == PROTOCOL_FC
                ? parse_fc(&formats[i], designation->bytes, &locator)
                : parse_iscsi(&formats[i], designation->bytes, &locator)) {
            *out = locator;
            return 0;
        }
        fault = "malformed";
    }
    return errmsg_set(errmsg, -ENOENT, "%s designation (protocol %02Xh, format %02Xh, %zu bytes)",
                      fault, designation->protocol, designation->format, designation->bytes.len);
}

void designation_describe(const struct designation *designation, char *out, size_t size)
{
    struct locator locator;
    struct errmsg errmsg;
    if (designation_parse(designation, &locator, &errmsg) == 0)
        locator_format_target(&locator, out, size);
    else
        text_copy(out, size, errmsg.text);
}
