/* Carries a login's PDUs, and turns a finished login into a session. An initiator port has one
 * session on each target port: a new one ends the old, and starts only when the server has stopped
 * the old one's commands, so that no write of theirs can land on newer data (RFC 7143 6.3.5). */
#include "transports/support/log.h"
#include "transports/target/session/session.h"

#include <string.h>

static void respond(struct session *session)
{
    struct login *login = &session->login;
    uint8_t header[PDU_HEADER_LEN] = { PDU_LOGIN_RESPONSE, login->flags };

    memcpy(header + AT_ISID, login->info.isid, sizeof login->info.isid);
    put_be(header + AT_TSIH, 2, login->tsih);
    put_be(header + AT_TAG, 4, login->tag);
    put_be(header + AT_LOGIN_STATUS, 2, login->status);
    sender_message(session, header, builder_view(&login->answer));
    builder_done(&login->answer);
    if (login->status != LOGIN_OK) {
        log_warning("refused the login of %s: %s", session_describe(session).text, login->refusal);
        session_wind_down(session, PHASE_DRAINING);
    }
}

static bool same_nexus(const struct session *a, const struct session *b)
{
    const struct session_info *x = &a->login.info, *y = &b->login.info;
    return a != b && !a->login.discovery && !b->login.discovery && x->port == y->port &&
           memcmp(x->isid, y->isid, sizeof x->isid) == 0 &&
           iscsi_name_equal(x->initiator, y->initiator);
}

static bool tsih_in_use(const struct target *target, uint16_t tsih)
{
    const struct session *session;
    TAILQ_FOREACH (session, &target->sessions, link) {
        if (session->phase == PHASE_RUNNING && session->login.tsih == tsih)
            return true;
    }
    return false;
}

static uint16_t new_tsih(struct target *target)
{
    do
        target->last_tsih++;
    while (target->last_tsih == 0 || tsih_in_use(target, target->last_tsih));
    return target->last_tsih;
}

static bool open_nexus(struct session *session)
{
    struct target *target = session->target;
    session->nexus = target->ops->nexus_open(target->server, session, &session->login.info);
    if (!session->nexus)
        return login_refuse(&session->login, LOGIN_OUT_OF_RESOURCES, "no nexus is to be had");
    log_info("%s logged in on port %u", session_describe(session).text, session->port.id);
    return true;
}

static void start_running(struct session *session)
{
    struct login *login = &session->login;

    if (login->discovery || open_nexus(session)) {
        if (login->tsih == 0)
            login->tsih = new_tsih(session->target);
        session->phase = PHASE_RUNNING;
        session->framer.header_digest = session_setting(session, SETTING_HEADER_DIGEST);
        session->framer.data_digest = session_setting(session, SETTING_DATA_DIGEST);
    }
    respond(session);
}

static bool has_predecessor(const struct session *session)
{
    const struct session *other;
    TAILQ_FOREACH (other, &session->target->sessions, link) {
        if (other->nexus && same_nexus(session, other))
            return true;
    }
    return false;
}

void session_admit_successor(const struct session *released)
{
    struct session *session;
    TAILQ_FOREACH (session, &released->target->sessions, link) {
        if (session->phase == PHASE_REINSTATING && same_nexus(session, released) &&
            !has_predecessor(session))
            start_running(session);
    }
}

/* A login with a TSIH joins a session, which it can only do in place of its one connection. */
static bool may_join(struct session *session)
{
    struct login *login = &session->login;
    const struct session *other;

    TAILQ_FOREACH (other, &session->target->sessions, link) {
        if (other->phase == PHASE_RUNNING && other->login.tsih == login->tsih &&
            same_nexus(session, other))
            return other->login.cid == login->cid ||
                   login_refuse(login, LOGIN_TOO_MANY_CONNECTIONS, "it wants a second connection");
    }
    return login_refuse(login, LOGIN_NO_SESSION, "the session that it wants to join is gone");
}

static void finish_login(struct session *session)
{
    struct session *other;

    if (session->login.tsih != 0 && !may_join(session)) {
        respond(session);
        return;
    }
    TAILQ_FOREACH (other, &session->target->sessions, link) {
        if ((other->phase == PHASE_RUNNING || other->phase == PHASE_REINSTATING) &&
            same_nexus(session, other))
            session_lost(other, "it logged in again");
    }
    session->phase = PHASE_REINSTATING;
    if (!has_predecessor(session))
        start_running(session);
}

void session_take_login(struct session *session, struct view data)
{
    const uint8_t *header = session->framer.header;
    struct login *login = &session->login;

    if (!login->started) {
        session->window.exp_cmd_sn = get_be32(header + AT_CMD_SN);
        session->window.max_cmd_sn = session->window.exp_cmd_sn;
        session->sender.stat_sn = get_be32(header + AT_EXP_STAT_SN);
    }
    login_step(login, header, data);
    if (login->stage == STAGE_FULL_FEATURE)
        finish_login(session);
    else
        respond(session);
}
