#include "aliases/sources/sources.h"

#include <netdb.h>
#include <stdlib.h>

/* Time enough for the C library to pass over one dead name server. */
#define DNS_TIMEOUT_MS 8000

static void keep_address(struct answer *answer, const struct netaddr *address)
{
    struct netaddr *addresses = answer->items;
    for (size_t i = 0; i < answer->count; i++)
        if (netaddr_equal(&addresses[i], address))
            return;
    if (address->family != 0 && answer->count < DNS_MAX_ADDRESSES)
        addresses[answer->count++] = *address;
}

static void resolve(struct blocking_query *query)
{
    struct answer *answer = &query->answer;
    const struct addrinfo hints = { .ai_socktype = SOCK_STREAM };
    struct addrinfo *found = NULL;
    answer->items = calloc(DNS_MAX_ADDRESSES, sizeof(struct netaddr));
    int error = answer->items ? getaddrinfo(query->subject.host, NULL, &hints, &found) : EAI_MEMORY;
    if (error != 0) {
        errmsg_set(&answer->errmsg, 0, "%s", gai_strerror(error));
        return;
    }
    for (const struct addrinfo *each = found; each; each = each->ai_next) {
        struct netaddr address = netaddr_from_sockaddr(each->ai_addr);
        address.port = query->subject.address.port;
        keep_address(answer, &address);
    }
    freeaddrinfo(found);
}

int ask_dns(struct sources *sources, const struct endpoint *host, bool configured,
            struct asker *asker, answer_fn *answered)
{
    struct blocking_query query = {
        .query.start = blocking_query_start,
        .run = resolve,
        .loop = sources->loop,
        .subject = *host,
        .workers = sources->workers[configured ? WORKERS_DNS_CONFIGURED : WORKERS_DNS_HINTS],
        .timeout_ms = DNS_TIMEOUT_MS,
    };
    text_format(query.query.key, QUERY_KEY_SIZE, "dns %u %s", host->address.port, host->host);
    return query_ask(&sources->queries, &query.query, sizeof(query), asker, answered);
}
