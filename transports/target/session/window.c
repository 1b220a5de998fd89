/* Command numbering (RFC 7143 4.2.2.1). MaxCmdSN moves only as it is announced, and never back. */
#include "transports/target/session/session.h"

#include <assert.h>

/* What a session whose data piles up outside the pool is slowed to. */
#define NARROW_WINDOW 4
#define IMMEDIATE_SLOTS 16

bool window_admits(struct session *session, const uint8_t *header)
{
    const struct window *window = &session->window;
    uint32_t cmd_sn = get_be32(header + AT_CMD_SN);

    if (pdu_is_immediate(header))
        return true;
    if (cmd_sn - window->exp_cmd_sn >= window->max_cmd_sn + 1 - window->exp_cmd_sn)
        return false;
    /* One connection delivers in order, and at error recovery level 0 nothing is sent again. */
    if (cmd_sn != window->exp_cmd_sn)
        session_fail(session, "it skipped a command number");
    return cmd_sn == window->exp_cmd_sn;
}

void window_advance(struct session *session, const uint8_t *header)
{
    if (!pdu_is_immediate(header))
        session->window.exp_cmd_sn++;
}

bool window_take_slot(struct session *session, const uint8_t *header)
{
    if (!window_admits(session, header))
        return false;
    if (pdu_is_immediate(header) &&
        session->window.slots_used >= SESSION_WINDOW + IMMEDIATE_SLOTS) {
        sender_reject(session, REJECT_TOO_MANY_IMMEDIATE);
        return false;
    }
    window_advance(session, header);
    session->window.slots_used++;
    return true;
}

void window_free_slot(struct session *session)
{
    assert(session->window.slots_used > 0);
    session->window.slots_used--;
}

static uint32_t highest_cmd_sn(const struct session *session)
{
    const struct window *window = &session->window;
    const struct target *target = session->target;
    bool crowding =
        session->reserve_bytes > 0 && target->reserve_used > target->limits.reserve_bytes / 2;
    uint32_t size = crowding ? NARROW_WINDOW : SESSION_WINDOW;
    uint32_t wanted = window->exp_cmd_sn + size - window->slots_used - 1;
    return serial_before(window->max_cmd_sn, wanted) ? wanted : window->max_cmd_sn;
}

uint32_t window_announce(struct session *session)
{
    session->window.max_cmd_sn = highest_cmd_sn(session);
    return session->window.max_cmd_sn;
}

void window_reopen(struct session *session)
{
    const struct window *window = &session->window;
    if (!serial_before(window->max_cmd_sn, window->exp_cmd_sn) ||
        highest_cmd_sn(session) == window->max_cmd_sn)
        return;
    uint8_t header[PDU_HEADER_LEN] = { PDU_NOP_IN, PDU_FINAL };
    put_be(header + AT_TAG, 4, PDU_NO_TAG);
    put_be(header + AT_TRANSFER_TAG, 4, PDU_NO_TAG);
    sender_message(session, header, (struct view){ 0 });
}
