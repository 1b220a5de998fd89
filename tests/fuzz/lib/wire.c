#include "tests/fuzz/lib/wire.h"

#include "transports/target/target_state.h"

#include <assert.h>
#include <errno.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

struct wire wire_open(struct loop *loop, struct target *target)
{
    struct netaddr loopback = netaddr_from_bytes((const uint8_t[]){ 127, 0, 0, 1 }, 4, 3260);
    int ends[2];
    int error = socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends);

    assert(error == 0);
    target_accept(target, &(struct target_port){ 1, loopback }, ends[1], &loopback);
    return (struct wire){ .loop = loop, .fd = ends[0] };
}

void wire_close(struct wire *wire)
{
    close(wire->fd);
    builder_done(&wire->received);
}

bool wire_turn(struct wire *wire)
{
    static uint8_t bytes[64 * KIB];

    uv_run(loop_uv(wire->loop), UV_RUN_NOWAIT);
    ssize_t len = recv(wire->fd, bytes, sizeof(bytes), 0);
    if (len > 0)
        builder_bytes(&wire->received, bytes, (size_t)len);
    else if (len == 0 || errno != EAGAIN)
        wire->closed = true;
    return len > 0;
}

void wire_wait(struct wire *wire)
{
    uv_loop_t *uv = loop_uv(wire->loop);
    struct pollfd events = { .fd = uv_backend_fd(uv), .events = POLLIN };

    if (!wire_turn(wire) && !wire->closed)
        poll(&events, 1, uv_backend_timeout(uv) == 0 ? 0 : 2);
}

void wire_send(struct wire *wire, struct view bytes)
{
    while (bytes.len > 0 && !wire->closed) {
        ssize_t len = send(wire->fd, bytes.data, bytes.len, MSG_NOSIGNAL);
        struct view sent;

        if (len > 0)
            view_take(&bytes, (size_t)len, &sent);
        else
            wire_turn(wire);
    }
}

void wire_send_pdu(struct wire *wire, uint8_t header[PDU_HEADER_LEN], struct view data)
{
    put_be(header + AT_DATA_LEN, 3, data.len);
    wire_send(wire, (struct view){ header, PDU_HEADER_LEN });
    wire_send(wire, data);
    wire_send(wire, (struct view){ (const uint8_t[3]){ 0 }, pdu_padding(data.len) });
}

static size_t first_pdu_len(const struct builder *received)
{
    if (received->len < PDU_HEADER_LEN)
        return PDU_HEADER_LEN;
    return PDU_HEADER_LEN + round_up(pdu_data_len(received->data), 4);
}

bool wire_receive_pdu(struct wire *wire, uint8_t header[PDU_HEADER_LEN])
{
    struct builder *received = &wire->received;

    while (received->len < first_pdu_len(received)) {
        if (wire->closed)
            return false;
        wire_wait(wire);
    }
    size_t len = first_pdu_len(received);
    memcpy(header, received->data, PDU_HEADER_LEN);
    memcpy(wire->last_data, received->data + PDU_HEADER_LEN,
           min_u64(len - PDU_HEADER_LEN, sizeof(wire->last_data)));
    received->len -= len;
    memmove(received->data, received->data + len, received->len);
    return true;
}

void wire_log_in(struct wire *wire, uint8_t isid, const char *keys)
{
    uint8_t header[PDU_HEADER_LEN] = { 0x43, 0x87, [AT_ISID + 5] = isid };
    char text[256];

    text_format(text, sizeof(text), "InitiatorName=iqn.a:host TargetName=%s %s", WIRE_TARGET_NAME,
                keys);
    size_t len = strlen(text);
    for (size_t i = 0; i < len; i++)
        text[i] = text[i] == ' ' ? '\0' : text[i];
    wire_send_pdu(wire, header, (struct view){ (uint8_t *)text, len });
    bool answered = wire_receive_pdu(wire, header);
    assert(answered && get_be16(header + AT_LOGIN_STATUS) == 0);
}
