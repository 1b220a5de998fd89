/* An iSNS client on a worker: connect, query and, if the server knows nothing for us, register as
 * an initiator and query again.
 *
 * The connection is our own. libisns keeps all its sockets in one global list, retries a dead
 * server for a minute, writes to standard error and never completes a response of several PDUs. */

#include "aliases/sources/isns_message.h"
#include "aliases/sources/sources.h"

#include <arpa/inet.h>
#include <errno.h>
#include <libisns/isns.h>
#include <netdb.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#define ISNS_TIMEOUT_MS 4000
#define GIVE_UP_CHECK_MS 100
#define PDU_HEADER_LEN 12
#define STATUS_LEN 4
#define RESPONSE_FLAG 0x8000
#define MAX_RESPONSE_BYTES (2 * MIB)

struct isns_query {
    struct blocking_query blocking;
    char initiator[ISCSI_NAME_SIZE];
    char target[ISCSI_NAME_SIZE];
    int socket;
    uint16_t transaction;
    uint32_t status; /* of the last response */
    bool found_anything;
};

/* The loop keeps the deadline, and tells us through @given_up. */
static int await_socket(struct isns_query *query, short events)
{
    struct pollfd watch = { .fd = query->socket, .events = events };
    while (!atomic_load(&query->blocking.given_up)) {
        int ready = poll(&watch, 1, GIVE_UP_CHECK_MS);
        if (ready != 0)
            return ready > 0 ? 0 : -errno;
    }
    return -ETIMEDOUT;
}

static int connect_to(struct isns_query *query, const struct addrinfo *server)
{
    if (query->socket >= 0)
        close(query->socket);
    query->socket = socket(server->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (query->socket < 0 ||
        (connect(query->socket, server->ai_addr, server->ai_addrlen) < 0 && errno != EINPROGRESS))
        return -errno;
    int error = await_socket(query, POLLOUT);
    if (error < 0)
        return error;
    socklen_t len = sizeof(error);
    return getsockopt(query->socket, SOL_SOCKET, SO_ERROR, &error, &len) < 0 ? -errno : -error;
}

static int connect_to_server(struct isns_query *query)
{
    const struct endpoint *server = &query->blocking.subject;
    const struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV };
    struct addrinfo *found;
    char port[8];
    text_format(port, sizeof(port), "%u", server->address.port);
    char host[HOST_NAME_SIZE];
    if (!inet_ntop(server->address.family, server->address.bytes, host, sizeof(host)))
        text_copy(host, sizeof(host), server->host);
    if (getaddrinfo(host, port, &hints, &found) != 0)
        return -ENXIO;
    int error = -ENXIO;
    for (const struct addrinfo *each = found; each && error < 0; each = each->ai_next)
        error = connect_to(query, each);
    freeaddrinfo(found);
    return error;
}

/* Sends or receives exactly @len bytes. */
static int transfer(struct isns_query *query, short direction, uint8_t *bytes, size_t len)
{
    while (len > 0) {
        int error = await_socket(query, direction);
        if (error < 0)
            return error;
        ssize_t moved = direction == POLLOUT ? send(query->socket, bytes, len, MSG_NOSIGNAL)
                                             : recv(query->socket, bytes, len, 0);
        if (moved == 0)
            return -ECONNRESET;
        if (moved < 0 && errno != EAGAIN)
            return -errno;
        if (moved > 0) {
            bytes += moved;
            len -= (size_t)moved;
        }
    }
    return 0;
}

static int send_request(struct isns_query *query, uint16_t function, const struct builder *payload)
{
    struct builder pdu = { 0 };
    builder_be(&pdu, 2, ISNS_VERSION);
    builder_be(&pdu, 2, function);
    builder_be(&pdu, 2, payload->len);
    builder_be(&pdu, 2, ISNS_F_CLIENT | ISNS_F_FIRST_PDU | ISNS_F_LAST_PDU);
    builder_be(&pdu, 2, ++query->transaction);
    builder_be(&pdu, 2, 0);
    builder_bytes(&pdu, payload->data, payload->len);
    int error = pdu.failed ? -ENOMEM : transfer(query, POLLOUT, pdu.data, pdu.len);
    builder_done(&pdu);
    return error;
}

static int receive_response(struct isns_query *query, uint16_t function, struct builder *payload)
{
    uint16_t flags = 0;
    for (uint32_t sequence = 0; !(flags & ISNS_F_LAST_PDU); sequence++) {
        uint8_t header[PDU_HEADER_LEN];
        int error = transfer(query, POLLIN, header, sizeof(header));
        if (error < 0)
            return error;
        size_t len = get_be16(header + 4);
        flags = get_be16(header + 6);
        if (get_be16(header) != ISNS_VERSION ||
            get_be16(header + 2) != (function | RESPONSE_FLAG) ||
            get_be16(header + 8) != query->transaction || get_be16(header + 10) != sequence ||
            len == 0)
            return -EBADMSG;
        if (flags & ISNS_F_AUTHBLK_PRESENT)
            return -EPROTONOSUPPORT;
        if (len > MAX_RESPONSE_BYTES - payload->len)
            return -E2BIG;
        size_t at = builder_zeros(payload, len);
        error = payload->failed ? -ENOMEM : transfer(query, POLLIN, payload->data + at, len);
        if (error < 0)
            return error;
    }
    return 0;
}

/* Uses up @request. @targets is NULL unless portals are asked for. */
static int call(struct isns_query *query, uint16_t function, struct builder *request,
                struct builder *targets)
{
    struct builder response = { 0 };
    int error = request->failed ? -ENOMEM : send_request(query, function, request);
    builder_done(request);
    if (error == 0)
        error = receive_response(query, function, &response);
    struct view rest = builder_view(&response);
    struct view status;
    if (error == 0 && !view_take(&rest, STATUS_LEN, &status))
        error = -EBADMSG;
    if (error == 0)
        query->status = get_be32(status.data);
    query->found_anything = query->status == ISNS_SUCCESS && isns_found_anything(rest);
    if (error == 0 && targets && query->found_anything)
        error = isns_parse_targets(rest, targets);
    builder_done(&response);
    return error;
}

static int query_for(struct isns_query *query, const char *target, struct builder *targets)
{
    struct builder request = { 0 };
    isns_build_query(query->initiator, target, &request);
    return call(query, ISNS_DEVICE_ATTRIBUTE_QUERY, &request, targets);
}

/* Only if the server does not know us, since it tells every target of each registration. */
static int register_initiator(struct isns_query *query)
{
    struct builder check = { 0 };
    isns_build_registration_check(query->initiator, &check);
    int error = call(query, ISNS_DEVICE_ATTRIBUTE_QUERY, &check, NULL);
    if (error < 0 || query->found_anything)
        return error;
    struct builder request = { 0 };
    isns_build_registration(query->initiator, &request);
    return call(query, ISNS_DEVICE_ATTRIBUTE_REGISTER, &request, NULL);
}

static int converse(struct isns_query *query, struct builder *targets)
{
    int error = connect_to_server(query);
    if (error == 0)
        error = query_for(query, query->target, targets);
    if (error < 0 || targets->len > 0)
        return error;
    error = register_initiator(query);
    if (error == 0)
        error = query_for(query, query->target, targets);

    /* Servers compare names byte by byte, and most targets register theirs in lower case. */
    char folded[ISCSI_NAME_SIZE];
    text_copy(folded, sizeof(folded), query->target);
    text_lower(folded);
    if (error == 0 && targets->len == 0 && strcmp(folded, query->target) != 0)
        error = query_for(query, folded, targets);
    return error;
}

static void run_query(struct blocking_query *blocking)
{
    struct isns_query *query = CONTAINER_OF(blocking, struct isns_query, blocking);
    struct answer *answer = &blocking->answer;
    struct builder targets = { 0 };
    int error = converse(query, &targets);
    if (query->socket >= 0)
        close(query->socket);
    answer->items = targets.data;

    char buffer[128];
    if (error == -ENXIO)
        errmsg_set(&answer->errmsg, 0, "the server's name does not resolve");
    else if (error < 0 || targets.failed)
        errmsg_set(&answer->errmsg, 0, "%s",
                   strerror_r(error < 0 ? -error : ENOMEM, buffer, sizeof(buffer)));
    else if (query->status != ISNS_SUCCESS && query->status != ISNS_NO_SUCH_ENTRY)
        errmsg_set(&answer->errmsg, 0, "the server refused the query with status %u",
                   query->status);
    else
        answer->count = targets.len / sizeof(struct remote_target);
}

int ask_isns(struct sources *sources, const struct endpoint *server, const char *initiator,
             const char *target, struct asker *asker, answer_fn *answered)
{
    struct isns_query query = {
        .blocking.query.start = blocking_query_start,
        .blocking.loop = sources->loop,
        .blocking.run = run_query,
        .blocking.subject = *server,
        .blocking.workers = sources->workers[WORKERS_ISNS],
        .blocking.timeout_ms = ISNS_TIMEOUT_MS,
        .socket = -1,
    };
    text_copy(query.initiator, sizeof(query.initiator), initiator);
    text_copy(query.target, sizeof(query.target), target);
    text_format(query.blocking.query.key, QUERY_KEY_SIZE, "isns %s %s %s", initiator, target,
                endpoint_text(server).text);
    return query_ask(&sources->queries, &query.blocking.query, sizeof(query), asker, answered);
}
