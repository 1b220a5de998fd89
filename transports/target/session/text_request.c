/* Text requests after login (RFC 7143 11.10), and with them SendTargets (appendix C). */
#include "transports/target/session/session.h"

#include <string.h>

void text_exchange_done(struct text_exchange *exchange)
{
    builder_done(&exchange->request);
    builder_done(&exchange->answer);
    *exchange = (struct text_exchange){ .transfer_tag = PDU_NO_TAG, .tag = PDU_NO_TAG };
}

/* The address by which this session's host reaches @listen, if we know one. */
static bool address_for_host(const struct session *session, const struct netaddr *listen,
                             struct netaddr *out)
{
    static const uint8_t ipv4_loopback[4] = { 127, 0, 0, 1 }, ipv6_loopback[16] = { [15] = 1 };
    bool local_host = netaddr_is_loopback(&session->login.info.peer);
    struct sockaddr_storage ours = { 0 };

    *out = *listen;
    if (!netaddr_is_wildcard(listen))
        return local_host || !netaddr_is_loopback(listen) ||
               netaddr_equal(listen, &session->port.listen);
    getsockname(session->fd, (struct sockaddr *)&ours, &(socklen_t){ sizeof ours });
    if (ours.ss_family == listen->family) {
        *out = netaddr_from_sockaddr((struct sockaddr *)&ours);
        out->port = listen->port;
        return true;
    }
    *out = listen->family == AF_INET ? netaddr_from_bytes(ipv4_loopback, 4, listen->port)
                                     : netaddr_from_bytes(ipv6_loopback, 16, listen->port);
    return local_host;
}

static void describe_target(const struct session *session, struct builder *answer)
{
    const struct target *target = session->target;
    const struct listener *listener;

    pair_add(answer, "TargetName", target->name);
    TAILQ_FOREACH (listener, &target->listeners, link) {
        struct netaddr address;
        char value[sizeof(struct netaddr_text) + 8];
        if (!address_for_host(session, &listener->port.listen, &address))
            continue;
        text_format(value, sizeof value, "%s,%u", netaddr_text(&address).text, listener->port.id);
        pair_add(answer, "TargetAddress", value);
    }
}

static void send_targets(const struct session *session, const char *which, struct builder *answer)
{
    bool all = strcmp(which, "All") == 0;
    bool this_one = which[0] == '\0';

    if (session->login.discovery ? this_one : all)
        pair_add(answer, "SendTargets", "Reject");
    else if (all || this_one || iscsi_name_equal(which, session->target->name))
        describe_target(session, answer);
}

static bool answer_request(struct session *session)
{
    struct text_exchange *exchange = &session->text;
    struct view text = builder_view(&exchange->request);

    if (!pairs_valid(text))
        return false;
    keys_negotiate(&session->login.negotiation, KEYS_LOGGED_IN, text, &exchange->answer);
    const char *which = pairs_find(text, "SendTargets");
    if (which)
        send_targets(session, which, &exchange->answer);
    builder_done(&exchange->request);
    return true;
}

static void respond(struct session *session, bool may_finish)
{
    struct text_exchange *exchange = &session->text;
    uint8_t header[PDU_HEADER_LEN] = { PDU_TEXT_RESPONSE };
    size_t left = exchange->answer.len - exchange->answer_sent;
    struct view piece = { 0 };

    if (left > 0)
        view_slice(builder_view(&exchange->answer), exchange->answer_sent,
                   min_u64(left, session_setting(session, SETTING_HOST_MAX_SEGMENT)), &piece);
    exchange->answer_sent += piece.len;
    if (piece.len < left)
        header[AT_FLAGS] = PDU_CONTINUE;
    else if (may_finish)
        header[AT_FLAGS] = PDU_FINAL;
    bool final = header[AT_FLAGS] == PDU_FINAL;
    exchange->transfer_tag = final ? PDU_NO_TAG : session_new_transfer_tag(session);
    put_be(header + AT_TAG, 4, exchange->tag);
    put_be(header + AT_TRANSFER_TAG, 4, exchange->transfer_tag);
    sender_message(session, header, piece);
    if (piece.len == left) {
        builder_done(&exchange->answer);
        exchange->answer_sent = 0;
    }
}

/* Returns 0, or why the request is rejected. */
static enum reject_reason absorb(struct session *session, const uint8_t *header, struct view data)
{
    struct text_exchange *exchange = &session->text;
    uint32_t transfer_tag = get_be32(header + AT_TRANSFER_TAG);
    bool continued = header[AT_FLAGS] & PDU_CONTINUE;

    if (transfer_tag == PDU_NO_TAG) {
        text_exchange_done(exchange);
        exchange->tag = get_be32(header + AT_TAG);
    } else if (transfer_tag != exchange->transfer_tag ||
               get_be32(header + AT_TAG) != exchange->tag) {
        return REJECT_INVALID_FIELD;
    }
    if ((continued && (header[AT_FLAGS] & PDU_FINAL)) || (exchange->answer.len > 0 && data.len > 0))
        return REJECT_PROTOCOL_ERROR;
    if (data.len > PAIRS_MAX_BYTES - exchange->request.len)
        return REJECT_OUT_OF_RESOURCES;
    builder_bytes(&exchange->request, data.data, data.len);
    if (exchange->request.failed)
        return REJECT_OUT_OF_RESOURCES;
    if (!continued && !answer_request(session))
        return REJECT_PROTOCOL_ERROR;
    return exchange->answer.failed ? REJECT_OUT_OF_RESOURCES : 0;
}

void text_take_request(struct session *session, struct view data)
{
    const uint8_t *header = session->framer.header;

    if (!window_admits(session, header))
        return;
    enum reject_reason reason = absorb(session, header, data);
    if (reason) {
        text_exchange_done(&session->text);
        sender_reject(session, reason);
        return;
    }
    window_advance(session, header);
    respond(session, header[AT_FLAGS] & PDU_FINAL);
}
