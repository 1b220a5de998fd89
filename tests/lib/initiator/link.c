/* The test initiator's connection and PDU framing. */
#include "tests/lib/initiator/link.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#define READ_SIZE ((size_t)256 * 1024)

uint64_t initiator_get(const uint8_t *at, size_t width)
{
    uint64_t value = 0;
    while (width-- > 0)
        value = value * 256 + *at++;
    return value;
}

void initiator_put(uint8_t *at, size_t width, uint64_t value)
{
    for (size_t i = 0; i < width; i++)
        at[i] = (uint8_t)(value >> (8 * (width - 1 - i)));
}

static void write_digest(uint8_t out[4], const uint8_t *bytes, size_t len)
{
    uint32_t crc = 0xffffffff;
    for (size_t i = 0; i < len; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? 0x82f63b78 : 0);
    }
    for (int i = 0; i < 4; i++)
        out[i] = (uint8_t)(~crc >> (8 * i));
}

static void check_digest(const uint8_t *bytes, size_t len)
{
    uint8_t digest[4];
    write_digest(digest, bytes, len);
    assert_memory_equal(digest, bytes + len, 4);
}

static size_t padded(size_t len)
{
    return (len + 3) / 4 * 4;
}

static int open_socket(const struct initiator_options *options)
{
    struct addrinfo hints = { .ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM };
    struct addrinfo *found = NULL;
    char port[8];
    int on = 1;

    (void)snprintf(port, sizeof port, "%u", options->port);
    const char *address = options->address ? options->address : "127.0.0.1";
    assert_int_equal(getaddrinfo(address, port, &hints, &found), 0);
    int fd = socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_true(fd >= 0);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (connect(fd, found->ai_addr, found->ai_addrlen) < 0) {
        close(fd);
        fd = -1;
    }
    freeaddrinfo(found);
    return fd;
}

struct initiator *initiator_connect(const struct initiator_options *options)
{
    int fd = open_socket(options);
    if (fd < 0)
        return NULL;
    struct initiator *initiator = calloc(1, sizeof *initiator);
    assert_non_null(initiator);
    initiator->socket = fd;
    initiator->receive_segment = 8192;
    initiator->cmd_sn = 0xfffffff0; /* so that every longer test crosses the wrap */
    initiator->next_tag = 0x100;
    return initiator;
}

void initiator_close(struct initiator *initiator)
{
    if (!initiator)
        return;
    while (initiator->requests) {
        struct link_request *request = initiator->requests;
        initiator->requests = request->next;
        free(request);
    }
    close(initiator->socket);
    free(initiator->input);
    free(initiator->segment);
    free(initiator);
}

uint32_t *initiator_cmd_sn(struct initiator *initiator)
{
    return &initiator->cmd_sn;
}

int initiator_socket(const struct initiator *initiator)
{
    return initiator->socket;
}

static int await_events(const struct initiator *initiator, short events, int timeout_ms)
{
    struct pollfd watch = { .fd = initiator->socket, .events = events };
    while (poll(&watch, 1, timeout_ms) < 0)
        assert_int_equal(errno, EINTR);
    return watch.revents;
}

static void read_some(struct initiator *initiator)
{
    if (initiator->input_at > 0) {
        initiator->input_len -= initiator->input_at;
        memmove(initiator->input, initiator->input + initiator->input_at, initiator->input_len);
        initiator->input_at = 0;
    }
    if (initiator->input_size - initiator->input_len < READ_SIZE) {
        initiator->input_size = 2 * initiator->input_len + READ_SIZE;
        uint8_t *grown = realloc(initiator->input, initiator->input_size);
        assert_non_null(grown);
        initiator->input = grown;
    }
    ssize_t got =
        recv(initiator->socket, initiator->input + initiator->input_len, READ_SIZE, MSG_DONTWAIT);
    if (got > 0)
        initiator->input_len += (size_t)got;
    else if (got == 0 || (errno != EAGAIN && errno != EINTR))
        initiator->ended = true;
}

bool link_readable(struct initiator *initiator, int timeout_ms)
{
    return initiator->ended || initiator->input_len > initiator->input_at ||
           await_events(initiator, POLLIN, timeout_ms) != 0;
}

/* Reads while it cannot write, as the target may be waiting for us to do so. */
void initiator_send_bytes(struct initiator *initiator, const void *bytes, size_t len)
{
    const uint8_t *rest = bytes;
    while (len > 0 && !initiator->ended) {
        ssize_t sent = send(initiator->socket, rest, len, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (sent >= 0) {
            rest += sent;
            len -= (size_t)sent;
            continue;
        }
        if (errno != EAGAIN && errno != EINTR)
            return;
        int events = await_events(initiator, POLLIN | POLLOUT, LINK_PATIENCE_MS);
        if (events == 0)
            fail_msg("the target has stopped reading");
        if (events & POLLIN)
            read_some(initiator);
    }
}

void initiator_send_pdu(struct initiator *initiator, const struct initiator_pdu *pdu)
{
    size_t len = 48 + padded(pdu->ahs_len);
    uint8_t *wire = calloc(1, len + padded(pdu->data_len) + 8);
    assert_non_null(wire);

    memcpy(wire, pdu->header, 48);
    wire[4] = (uint8_t)(padded(pdu->ahs_len) / 4);
    initiator_put(wire + 5, 3, pdu->data_len);
    if (pdu->ahs_len > 0)
        memcpy(wire + 48, pdu->ahs, pdu->ahs_len);
    if (initiator->header_digest) {
        write_digest(wire + len, wire, len);
        wire[len] ^= pdu->spoil_header_digest;
        len += 4;
    }
    if (pdu->data_len > 0) {
        uint8_t *data = memcpy(wire + len, pdu->data, pdu->data_len);
        len += padded(pdu->data_len);
        if (initiator->data_digest) {
            write_digest(wire + len, data, padded(pdu->data_len));
            wire[len] ^= pdu->spoil_data_digest;
            len += 4;
        }
    }
    initiator_send_bytes(initiator, wire, len);
    free(wire);
}

/* Valid until more is read. NULL if the connection ends first. */
static const uint8_t *peek(struct initiator *initiator, size_t len)
{
    while (initiator->input_len - initiator->input_at < len) {
        if (initiator->ended)
            return NULL;
        if (await_events(initiator, POLLIN, LINK_PATIENCE_MS) == 0)
            fail_msg("the target does not answer");
        read_some(initiator);
    }
    return initiator->input + initiator->input_at;
}

bool initiator_receive_pdu(struct initiator *initiator, struct initiator_pdu *out)
{
    *out = (struct initiator_pdu){ 0 };
    const uint8_t *wire = peek(initiator, 48);
    if (!wire)
        return false;
    assert_int_equal(wire[4], 0);
    size_t data_at = initiator->header_digest ? 52 : 48;
    size_t data_len = initiator_get(wire + 5, 3);
    assert_in_range(data_len, 0, initiator->receive_segment);
    bool data_digest = initiator->data_digest && data_len > 0;
    size_t len = data_at + padded(data_len) + (data_digest ? 4 : 0);
    wire = peek(initiator, len);
    if (!wire)
        return false;
    if (initiator->header_digest)
        check_digest(wire, 48);
    if (data_digest)
        check_digest(wire + data_at, padded(data_len));

    free(initiator->segment);
    initiator->segment = calloc(1, data_len + 1);
    assert_non_null(initiator->segment);
    memcpy(out->header, wire, 48);
    out->data = memcpy(initiator->segment, wire + data_at, data_len);
    out->data_len = data_len;
    initiator->input_at += len;
    return true;
}

void link_send_text(struct initiator *initiator, struct initiator_pdu *pdu, const char *text)
{
    uint8_t data[8192];
    pdu->data = data;
    pdu->data_len = strlen(text);
    assert_in_range(pdu->data_len, 0, sizeof data);
    for (size_t i = 0; i < pdu->data_len; i++)
        data[i] = text[i] == '\n' ? 0 : (uint8_t)text[i];
    initiator_send_pdu(initiator, pdu);
    pdu->data = NULL;
}

void link_append_text(char *text, size_t size, const struct initiator_pdu *pdu)
{
    size_t len = strlen(text);
    assert_true(pdu->data_len < size - len);
    for (size_t i = 0; i < pdu->data_len; i++)
        text[len++] = (char)(pdu->data[i] ? pdu->data[i] : '\n');
    text[len] = '\0';
}
