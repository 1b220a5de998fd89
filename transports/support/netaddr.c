#include "transports/support/netaddr.h"

#include "transports/support/text.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <errno.h>
#include <string.h>

static const uint8_t ipv4_mapped_prefix[12] = { [10] = 0xff, [11] = 0xff };

static size_t address_len(const struct netaddr *address)
{
    return address->family == AF_INET ? 4 : 16;
}

struct netaddr netaddr_from_bytes(const uint8_t *bytes, size_t len, uint16_t port)
{
    if (len == 16 && memcmp(bytes, ipv4_mapped_prefix, sizeof(ipv4_mapped_prefix)) == 0) {
        bytes += sizeof(ipv4_mapped_prefix);
        len = 4;
    }
    struct netaddr address = { .family = len == 4 ? AF_INET : AF_INET6, .port = port };
    memcpy(address.bytes, bytes, address_len(&address));
    return address;
}

struct netaddr netaddr_from_sockaddr(const struct sockaddr *address)
{
    if (address->sa_family == AF_INET) {
        const struct sockaddr_in *in = (const void *)address;
        return netaddr_from_bytes((const uint8_t *)&in->sin_addr, 4, ntohs(in->sin_port));
    }
    if (address->sa_family == AF_INET6) {
        const struct sockaddr_in6 *in6 = (const void *)address;
        return netaddr_from_bytes(in6->sin6_addr.s6_addr, 16, ntohs(in6->sin6_port));
    }
    return (struct netaddr){ 0 };
}

socklen_t netaddr_to_sockaddr(const struct netaddr *address, struct sockaddr_storage *out)
{
    memset(out, 0, sizeof(*out));
    if (address->family == AF_INET) {
        struct sockaddr_in in = { .sin_family = AF_INET, .sin_port = htons(address->port) };
        memcpy(&in.sin_addr, address->bytes, 4);
        memcpy(out, &in, sizeof(in));
        return sizeof(in);
    }
    struct sockaddr_in6 in6 = { .sin6_family = address->family, .sin6_port = htons(address->port) };
    memcpy(&in6.sin6_addr, address->bytes, 16);
    memcpy(out, &in6, sizeof(in6));
    return sizeof(in6);
}

struct netaddr_text netaddr_text(const struct netaddr *address)
{
    struct netaddr_text out = { "no address" };
    char host[INET6_ADDRSTRLEN];
    if (inet_ntop(address->family, address->bytes, host, sizeof(host)))
        text_format(out.text, sizeof(out.text), address->family == AF_INET ? "%s:%u" : "[%s]:%u",
                    host, address->port);
    return out;
}

bool netaddr_equal(const struct netaddr *a, const struct netaddr *b)
{
    return a->family == b->family && a->port == b->port &&
           memcmp(a->bytes, b->bytes, address_len(a)) == 0;
}

bool netaddr_is_loopback(const struct netaddr *address)
{
    if (address->family == AF_INET)
        return address->bytes[0] == IN_LOOPBACKNET;
    return address->family == AF_INET6 && memcmp(address->bytes, &in6addr_loopback, 16) == 0;
}

bool netaddr_is_wildcard(const struct netaddr *address)
{
    return address->family != 0 && memcmp(address->bytes, &in6addr_any, address_len(address)) == 0;
}

static bool parse_address(const char *text, uint16_t port, struct netaddr *out)
{
    uint8_t bytes[16];
    bool ipv6 = strchr(text, ':') != NULL;
    if (inet_pton(ipv6 ? AF_INET6 : AF_INET, text, bytes) != 1)
        return false;
    *out = netaddr_from_bytes(bytes, ipv6 ? 16 : 4, port);
    return true;
}

/* Digits and dots alone are a mistyped address, which a name server must not be asked about. */
static bool is_host_name(const char *text)
{
    for (const char *at = text; *at; at++)
        if (!isalnum((unsigned char)*at) && !strchr("-._", *at))
            return false;
    return text[strspn(text, "0123456789.")] != '\0';
}

static bool take_part(const char *text, size_t len, char out[HOST_NAME_SIZE])
{
    return len < HOST_NAME_SIZE && text_format(out, HOST_NAME_SIZE, "%.*s", (int)len, text);
}

int endpoint_parse(const char *text, uint16_t default_port, struct endpoint *out)
{
    struct endpoint endpoint = { 0 };
    if (parse_address(text, default_port, &endpoint.address)) {
        *out = endpoint;
        return 0;
    }
    bool bracketed = *text == '[';
    size_t len = strcspn(text += bracketed, bracketed ? "]" : ":");
    const char *rest = text + len;
    char host[HOST_NAME_SIZE];
    if (!take_part(text, len, host) || (bracketed && *rest++ != ']'))
        return -EINVAL;
    uint64_t port = default_port;
    if (*rest && (*rest != ':' || text_parse_number(rest + 1, UINT16_MAX, &port) < 0 || port == 0))
        return -EINVAL;
    if (!parse_address(host, (uint16_t)port, &endpoint.address)) {
        if (bracketed || !is_host_name(host))
            return -EINVAL;
        text_copy(endpoint.host, sizeof(endpoint.host), host);
        endpoint.address.port = (uint16_t)port;
    }
    *out = endpoint;
    return 0;
}

struct endpoint_text endpoint_text(const struct endpoint *endpoint)
{
    struct endpoint_text out = { "" };
    if (endpoint->host[0])
        text_format(out.text, sizeof(out.text), "%s:%u", endpoint->host, endpoint->address.port);
    else if (endpoint->address.family)
        text_copy(out.text, sizeof(out.text), netaddr_text(&endpoint->address).text);
    return out;
}

int network_parse(const char *text, struct network *out)
{
    size_t len = strcspn(text, "/");
    char host[HOST_NAME_SIZE];
    struct netaddr base;
    if (!take_part(text, len, host) || !parse_address(host, 0, &base))
        return -EINVAL;
    uint64_t written_bits = strchr(host, ':') ? 128 : 32, bits = written_bits;
    if (text[len] && text_parse_number(text + len + 1, written_bits, &bits) < 0)
        return -EINVAL;
    uint64_t mapped_bits = written_bits - 8 * address_len(&base);
    if (bits < mapped_bits)
        return -EINVAL;
    *out = (struct network){ .base = base, .prefix_bits = (unsigned)(bits - mapped_bits) };
    return 0;
}

bool network_contains(const struct network *network, const struct netaddr *address)
{
    size_t whole = network->prefix_bits / 8;
    unsigned extra = network->prefix_bits % 8;
    if (address->family != network->base.family ||
        memcmp(address->bytes, network->base.bytes, whole) != 0)
        return false;
    return extra == 0 || (address->bytes[whole] ^ network->base.bytes[whole]) >> (8 - extra) == 0;
}
