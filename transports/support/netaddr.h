/* Numeric IP addresses with a TCP port, and networks. An IPv4-mapped IPv6 address always becomes
 * IPv4, so that an address has one form when it meets an access rule. */
#pragma once

#include "transports/support/base.h"

#include <sys/socket.h>

#define ISCSI_TCP_PORT 3260
#define HOST_NAME_SIZE 256

struct netaddr {
    sa_family_t family; /* AF_INET, AF_INET6, or 0 for none */
    uint16_t port;
    uint8_t bytes[16];
};

/* What people write for a server: an address or a host name, and a port. */
struct endpoint {
    char host[HOST_NAME_SIZE]; /* empty if it is numeric */
    struct netaddr address;    /* only the port, if it is a host name */
};

struct network {
    struct netaddr base;
    unsigned prefix_bits;
};

struct netaddr_text {
    char text[56];
};

struct endpoint_text {
    char text[HOST_NAME_SIZE + 8];
};

/* @len is 4 or 16. */
struct netaddr netaddr_from_bytes(const uint8_t *bytes, size_t len, uint16_t port);
/* Of family 0 unless @address is IPv4 or IPv6. */
struct netaddr netaddr_from_sockaddr(const struct sockaddr *address);
socklen_t netaddr_to_sockaddr(const struct netaddr *address, struct sockaddr_storage *out);
/* "192.0.2.1:3260" or "[2001:db8::1]:3260". */
struct netaddr_text netaddr_text(const struct netaddr *address);
bool netaddr_equal(const struct netaddr *a, const struct netaddr *b);
bool netaddr_is_loopback(const struct netaddr *address);
bool netaddr_is_wildcard(const struct netaddr *address);

/* HOST, HOST:PORT, [IPV6]:PORT or a bare IPv6 address. Returns 0 or -EINVAL. */
int endpoint_parse(const char *text, uint16_t default_port, struct endpoint *out);
/* "HOST:PORT", or as netaddr_text(); empty if it has neither a host nor an address. */
struct endpoint_text endpoint_text(const struct endpoint *endpoint);
/* ADDRESS/BITS, or an address alone. Returns 0 or -EINVAL. */
int network_parse(const char *text, struct network *out);
bool network_contains(const struct network *network, const struct netaddr *address);
