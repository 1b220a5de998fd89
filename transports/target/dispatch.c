/* Routes each received PDU by its opcode, and answers the two that need no one else. */
#include "transports/target/task/target_task.h"

#include <stdlib.h>
#include <string.h>

enum logout_code {
    LOGOUT_SESSION = 0,
    LOGOUT_CONNECTION = 1,
    LOGOUT_FOR_RECOVERY = 2,
    LOGOUT_NO_SUCH_CID = 1,
    LOGOUT_NO_RECOVERY = 2,
};

/* Either @begin, which may name a task to receive the data, or @take. */
struct pdu_handler {
    uint8_t opcode;
    bool in_discovery;
    void (*begin)(struct session *session);
    void (*take)(struct session *session, struct view data);
};

static void take_nop(struct session *session, struct view data)
{
    const uint8_t *request = session->framer.header;
    uint8_t header[PDU_HEADER_LEN] = { PDU_NOP_IN, PDU_FINAL };

    if (!window_admits(session, request))
        return;
    window_advance(session, request);
    if (get_be32(request + AT_TAG) == PDU_NO_TAG)
        return;
    memcpy(header + AT_TAG, request + AT_TAG, 4);
    put_be(header + AT_TRANSFER_TAG, 4, PDU_NO_TAG);
    data.len = min_u64(data.len, session_setting(session, SETTING_HOST_MAX_SEGMENT));
    sender_message(session, header, data);
}

static void take_logout(struct session *session, struct view data)
{
    const uint8_t *request = session->framer.header;
    uint8_t reason = request[AT_FLAGS] & 0x7f;

    (void)data;
    if (!window_admits(session, request))
        return;
    if (reason > LOGOUT_FOR_RECOVERY) {
        sender_reject(session, REJECT_INVALID_FIELD);
        return;
    }
    window_advance(session, request);
    if (reason == LOGOUT_SESSION ||
        (reason == LOGOUT_CONNECTION && get_be16(request + AT_CID) == session->login.cid)) {
        session->logout_tag = get_be32(request + AT_TAG);
        session_wind_down(session, PHASE_LOGGING_OUT);
        return;
    }
    uint8_t header[PDU_HEADER_LEN] = { PDU_LOGOUT_RESPONSE, PDU_FINAL };
    header[AT_RESPONSE] = reason == LOGOUT_CONNECTION ? LOGOUT_NO_SUCH_CID : LOGOUT_NO_RECOVERY;
    memcpy(header + AT_TAG, request + AT_TAG, 4);
    sender_message(session, header, (struct view){ 0 });
}

static const struct pdu_handler login_handler = { .opcode = PDU_LOGIN, .take = session_take_login };

static const struct pdu_handler handlers[] = {
    { .opcode = PDU_COMMAND, .begin = target_task_begin_command },
    { .opcode = PDU_DATA_OUT, .begin = target_task_begin_data },
    { .opcode = PDU_TMF, .take = tmf_take_request },
    { .opcode = PDU_NOP_OUT, .in_discovery = true, .take = take_nop },
    { .opcode = PDU_TEXT, .in_discovery = true, .take = text_take_request },
    { .opcode = PDU_LOGOUT, .in_discovery = true, .take = take_logout },
};

static const struct pdu_handler *find_handler(struct session *session, uint8_t opcode)
{
    bool known = opcode == PDU_LOGIN || opcode == PDU_SNACK;
    for (size_t i = 0; i < COUNT_OF(handlers); i++) {
        if (handlers[i].opcode != opcode)
            continue;
        if (handlers[i].in_discovery || !session->login.discovery)
            return &handlers[i];
        known = true;
    }
    sender_reject(session, known ? REJECT_PROTOCOL_ERROR : REJECT_NOT_SUPPORTED);
    return NULL;
}

static const struct pdu_handler *choose_handler(struct session *session, const uint8_t *header)
{
    bool logging_in = session->phase == PHASE_LOGIN;

    if (session->phase > PHASE_RUNNING)
        return NULL;
    if (session->phase == PHASE_REINSTATING ||
        (!session->login.started && pdu_opcode(header) != PDU_LOGIN)) {
        session_fail(session, "it sent something else before it had logged in");
        return NULL;
    }
    if (pdu_data_len(header) > (logging_in ? LOGIN_MAX_SEGMENT : TARGET_MAX_SEGMENT)) {
        session_fail(session, "a data segment is longer than MaxRecvDataSegmentLength");
        return NULL;
    }
    if (logging_in)
        return &login_handler;
    session->since_ms = session->target->clock_ms;
    return find_handler(session, pdu_opcode(header));
}

static void begin_pdu(struct framer *framer)
{
    struct session *session = CONTAINER_OF(framer, struct session, framer);
    size_t len = pdu_data_len(framer->header);

    session->last_segment_len = len;
    session->handler = choose_handler(session, framer->header);
    if (!session->handler)
        return;
    if (session->handler->begin) {
        session->handler->begin(session);
    } else if (len > 0) {
        session->segment = malloc(len);
        if (!session->segment)
            session_fail(session, "out of memory");
    }
}

static struct iovec room_for_data(struct framer *framer, size_t at)
{
    struct session *session = CONTAINER_OF(framer, struct session, framer);
    if (session->receiving)
        return target_task_room(session->receiving, at);
    if (session->segment)
        return (struct iovec){ session->segment + at, pdu_data_len(framer->header) - at };
    return (struct iovec){ 0 };
}

static void end_pdu(struct framer *framer, bool intact)
{
    struct session *session = CONTAINER_OF(framer, struct session, framer);

    if (session->handler && session->phase <= PHASE_RUNNING) {
        if (!intact)
            sender_reject(session, REJECT_DATA_DIGEST);
        if (session->receiving)
            target_task_end_data(session->receiving, intact);
        else if (intact && session->handler->take)
            session->handler->take(session,
                                   (struct view){ session->segment, pdu_data_len(framer->header) });
    }
    free(session->segment);
    session->segment = NULL;
    session->receiving = NULL;
}

const struct session_ops dispatch_ops = {
    .framer = { .begin = begin_pdu, .room = room_for_data, .end = end_pdu },
    .ending = target_tasks_abandon,
    .is_owed_data = target_tasks_overdue,
};
