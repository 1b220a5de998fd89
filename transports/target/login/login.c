#include "transports/target/login/login.h"

#include <openssl/crypto.h>
#include <string.h>

bool login_refuse(struct login *login, enum login_status status, const char *why)
{
    login->status = status;
    login->refusal = why;
    login->flags = 0;
    builder_done(&login->answer);
    return false;
}

static enum login_stage current_stage(const uint8_t *header)
{
    return header[AT_FLAGS] >> 2 & 3;
}

static enum login_stage next_stage(const uint8_t *header)
{
    return header[AT_FLAGS] & 3;
}

static void start(struct login *login, const uint8_t *header)
{
    login->started = true;
    login->stage = current_stage(header) == STAGE_SECURITY ? STAGE_SECURITY : STAGE_OPERATIONAL;
    memcpy(login->info.isid, header + AT_ISID, sizeof login->info.isid);
    login->tsih = get_be16(header + AT_TSIH);
    login->cid = get_be16(header + AT_CID);
    keys_init(&login->negotiation);
}

static bool check_header(struct login *login, const uint8_t *header)
{
    bool may_transit =
        !(header[AT_FLAGS] & PDU_CONTINUE) && next_stage(header) > login->stage &&
        (next_stage(header) == STAGE_OPERATIONAL || next_stage(header) == STAGE_FULL_FEATURE);

    if (pdu_opcode(header) != PDU_LOGIN)
        return login_refuse(login, LOGIN_WRONG_PDU, "it sent another PDU during login");
    if (header[AT_VERSION_MIN] != 0)
        return login_refuse(login, LOGIN_BAD_VERSION, "it needs an unknown version of iSCSI");
    if (memcmp(login->info.isid, header + AT_ISID, sizeof login->info.isid) != 0 ||
        get_be16(header + AT_TSIH) != login->tsih || get_be16(header + AT_CID) != login->cid)
        return login_refuse(login, LOGIN_INITIATOR_ERROR, "it changed its session's identifiers");
    if (current_stage(header) != login->stage || ((header[AT_FLAGS] & PDU_TRANSIT) && !may_transit))
        return login_refuse(login, LOGIN_INITIATOR_ERROR, "its login stages are out of order");
    return true;
}

static bool gather(struct login *login, struct view data)
{
    if (data.len > PAIRS_MAX_BYTES - login->request.len)
        return login_refuse(login, LOGIN_OUT_OF_RESOURCES, "its login text is too long");
    builder_bytes(&login->request, data.data, data.len);
    return !login->request.failed || login_refuse(login, LOGIN_OUT_OF_RESOURCES, "out of memory");
}

static bool admit(struct login *login, struct view text)
{
    const char *initiator = pairs_find(text, "InitiatorName");
    const char *target = pairs_find(text, "TargetName");
    const char *type = pairs_find(text, "SessionType");

    if (!initiator)
        return login_refuse(login, LOGIN_MISSING_KEY, "it gives no InitiatorName");
    if (!iscsi_name_valid(initiator))
        return login_refuse(login, LOGIN_INITIATOR_ERROR, "its InitiatorName is malformed");
    text_copy(login->info.initiator, sizeof login->info.initiator, initiator);
    login->discovery = type && strcmp(type, "Discovery") == 0;
    if (type && !login->discovery && strcmp(type, "Normal") != 0)
        return login_refuse(login, LOGIN_BAD_SESSION_TYPE, "its SessionType is unknown");
    if (!target && !login->discovery)
        return login_refuse(login, LOGIN_MISSING_KEY, "it gives no TargetName");
    if (!login->ops->admit(login->server, &login->info, &login->auth.chap,
                           &login->auth.mutual_chap))
        return login_refuse(login, LOGIN_FORBIDDEN, "it is not among the hosts that may log in");
    if (target && !iscsi_name_equal(target, login->target_name))
        return login_refuse(login, LOGIN_NO_TARGET, "it asks for another target's name");
    if (target)
        pair_add_number(&login->answer, "TargetPortalGroupTag", login->info.port);
    login->admitted = true;
    return true;
}

/* libiscsi states its names again in the operational stage. */
static bool check_names(struct login *login, struct view text)
{
    const char *const declared[][2] = {
        { "InitiatorName", login->info.initiator },
        { "TargetName", login->target_name },
        { "SessionType", login->discovery ? "Discovery" : "Normal" },
    };
    struct pair pair;

    while (pair_take(&text, &pair)) {
        for (size_t i = 0; i < COUNT_OF(declared); i++) {
            if (strcmp(pair.key, declared[i][0]) == 0 &&
                !iscsi_name_equal(pair.value, declared[i][1]))
                return login_refuse(login, LOGIN_INITIATOR_ERROR, "it changed a name in mid-login");
        }
    }
    return true;
}

static bool authenticate(struct login *login, struct view text, bool leaving)
{
    const char *failure = NULL;
    /* Hosts may state a method even though they skip the stage. */
    if (login->stage == STAGE_SECURITY || authentication_passed(&login->auth))
        failure = authentication_advance(&login->auth, text, &login->answer);
    if (!failure && !authentication_passed(&login->auth) && login->auth.step == AUTH_METHOD &&
        (leaving || login->stage != STAGE_SECURITY))
        failure = "it does not offer CHAP";
    return !failure || login_refuse(login, LOGIN_AUTHENTICATION_FAILED, failure);
}

static bool negotiate(struct login *login, struct view text)
{
    enum key_context context = login->discovery ? KEYS_DISCOVERY_LOGIN : KEYS_NORMAL_LOGIN;
    if (!keys_negotiate(&login->negotiation, context, text, &login->answer))
        return login_refuse(login, LOGIN_INITIATOR_ERROR, "it offers a key twice");
    if (login->stage == STAGE_OPERATIONAL && !login->declared) {
        pair_add_number(&login->answer, "MaxRecvDataSegmentLength", TARGET_MAX_SEGMENT);
        login->declared = true;
    }
    if (login->answer.failed || login->answer.len > LOGIN_MAX_SEGMENT)
        return login_refuse(login, LOGIN_OUT_OF_RESOURCES, "the answer to its keys is too long");
    return true;
}

static bool answer_text(struct login *login, struct view text, bool leaving)
{
    if (!pairs_valid(text))
        return login_refuse(login, LOGIN_INITIATOR_ERROR, "its login text is malformed");
    return (login->admitted || admit(login, text)) && check_names(login, text) &&
           authenticate(login, text, leaving) && negotiate(login, text);
}

void login_step(struct login *login, const uint8_t header[PDU_HEADER_LEN], struct view data)
{
    bool leaving = header[AT_FLAGS] & PDU_TRANSIT;

    if (!login->started)
        start(login, header);
    builder_done(&login->answer);
    login->tag = get_be32(header + AT_TAG);
    login->flags = (uint8_t)(login->stage << 2);
    if (!check_header(login, header) || !gather(login, data) || (header[AT_FLAGS] & PDU_CONTINUE))
        return;
    if (answer_text(login, builder_view(&login->request), leaving) && leaving &&
        authentication_passed(&login->auth)) {
        login->stage = next_stage(header);
        login->flags |= (uint8_t)(PDU_TRANSIT | login->stage);
    }
    builder_done(&login->request);
}

bool login_still_admitted(const struct login *login)
{
    struct chap secrets[2] = { 0 };
    bool same = login->ops->admit(login->server, &login->info, &secrets[0], &secrets[1]) &&
                authentication_uses(&login->auth, &secrets[0], &secrets[1]);
    OPENSSL_cleanse(secrets, sizeof secrets);
    return same;
}

void login_done(struct login *login)
{
    builder_done(&login->request);
    builder_done(&login->answer);
    OPENSSL_cleanse(&login->auth, sizeof login->auth);
}
