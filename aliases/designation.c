#include "aliases/designation.h"

#include "aliases/locator.h"

#include <errno.h>
#include <netinet/in.h>

#define TAIL_LEN 8
/* The draft of format 02h leaves this many bytes between the padded names and the tail. */
#define DRAFT_GAP_LEN 4

struct designation_format {
    uint8_t protocol, code;
    bool (*parse)(struct view bytes, struct locator *out);
};

bool ip_protocol_is_tcp(uint16_t protocol)
{
    return protocol == IPPROTO_TCP || protocol == 0;
}

static bool take_name(struct view *rest, struct locator *out)
{
    const char *name = view_take_string(rest);
    out->kind = LOCATE_ISCSI;
    return name && iscsi_name_valid(name) && text_copy(out->name, sizeof(out->name), name);
}

static bool take_from_end(struct view *rest, size_t len, struct view *out)
{
    if (rest->len < len || !view_slice(*rest, rest->len - len, len, out))
        return false;
    rest->len -= len;
    return true;
}

static uint16_t tail_port(struct view tail)
{
    uint16_t port = get_be16(tail.data + 2);
    return port != 0 ? port : ISCSI_TCP_PORT;
}

static bool tail_is_tcp(struct view tail)
{
    return ip_protocol_is_tcp(get_be16(tail.data + 6));
}

static bool parse_name(struct view bytes, struct locator *out)
{
    return take_name(&bytes, out) && view_is_zeros(bytes);
}

static bool parse_name_and_address(struct view bytes, size_t address_len, struct locator *out)
{
    struct view tail;
    struct view address;
    if (!take_from_end(&bytes, TAIL_LEN, &tail) || !take_from_end(&bytes, address_len, &address) ||
        !parse_name(bytes, out))
        return false;
    struct netaddr hint = netaddr_from_bytes(address.data, address.len, tail_port(tail));
    if (tail_is_tcp(tail) && !netaddr_is_wildcard(&hint))
        out->hint.address = hint;
    return true;
}

static bool parse_name_and_ipv4(struct view bytes, struct locator *out)
{
    return parse_name_and_address(bytes, 4, out);
}

static bool parse_name_and_ipv6(struct view bytes, struct locator *out)
{
    return parse_name_and_address(bytes, 16, out);
}

static bool parse_name_and_host(struct view bytes, struct locator *out)
{
    struct view tail;
    if (!take_from_end(&bytes, TAIL_LEN, &tail) || !take_name(&bytes, out))
        return false;
    const char *host = view_take_string(&bytes);
    if (!host)
        return false;
    if (bytes.len >= DRAFT_GAP_LEN)
        bytes.len -= DRAFT_GAP_LEN;
    struct endpoint hint;
    if (tail_is_tcp(tail) && endpoint_parse(host, tail_port(tail), &hint) == 0)
        out->hint = hint;
    return view_is_zeros(bytes);
}

static bool parse_wwpn(struct view bytes, struct locator *out)
{
    if (bytes.len != 8)
        return false;
    out->kind = LOCATE_FC;
    out->wwpn = get_be64(bytes.data);
    return out->wwpn != 0;
}

static bool parse_wwpn_and_id(struct view bytes, struct locator *out)
{
    struct view id;
    if (!take_from_end(&bytes, 4, &id))
        return false;
    out->has_n_port_id = true;
    out->n_port_id = get_be24(id.data + 1);
    return parse_wwpn(bytes, out);
}

static const struct designation_format formats[] = {
    { .protocol = PROTOCOL_FC, .code = 0x00, .parse = parse_wwpn },
    { .protocol = PROTOCOL_FC, .code = 0x01, .parse = parse_wwpn_and_id },
    { .protocol = PROTOCOL_ISCSI, .code = 0x00, .parse = parse_name },
    { .protocol = PROTOCOL_ISCSI, .code = 0x01, .parse = parse_name_and_ipv4 },
    { .protocol = PROTOCOL_ISCSI, .code = 0x02, .parse = parse_name_and_host },
    { .protocol = PROTOCOL_ISCSI, .code = 0x03, .parse = parse_name_and_ipv6 },
};

int designation_parse(const struct designation *designation, struct locator *out,
                      struct errmsg *errmsg)
{
    const char *fault = "unsupported";
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        if (formats[i].protocol != designation->protocol || formats[i].code != designation->format)
            continue;
        struct locator locator = { 0 };
        if (formats[i].parse(designation->bytes, &locator)) {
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
