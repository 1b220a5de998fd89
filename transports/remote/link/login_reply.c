#include "transports/remote/link/login_reply.h"

#include "transports/support/text.h"

#include <errno.h>
#include <string.h>

#define OPCODE_LOGIN_RESPONSE 0x23
#define STAGE_BITS 0x8f
#define FROM_SECURITY_TO_OPERATIONAL 0x81
#define MIN_DATA_LEN 512
#define MAX_DATA_LEN 0xffffff

/* libiscsi cuts data into pieces of these sizes. With 0 it would never finish. */
static const char *const length_keys[] = {
    "MaxRecvDataSegmentLength=",
    "TargetRecvDataSegmentLength=",
    "InitiatorRecvDataSegmentLength=",
};

size_t login_pdu_len(struct view start)
{
    if (start.len < ISCSI_HEADER_LEN)
        return ISCSI_HEADER_LEN;
    return ISCSI_HEADER_LEN + round_up(get_be24(start.data + 5), 4);
}

int target_address_parse(const char *text, struct endpoint *out)
{
    char address[HOST_NAME_SIZE + 8];
    if (!text_copy(address, sizeof(address), text))
        return -EINVAL;
    address[strcspn(address, ",")] = '\0';
    return endpoint_parse(address, ISCSI_TCP_PORT, out);
}

static const char *value_of(const char *pair, const char *key)
{
    size_t len = strlen(key);
    return strncmp(pair, key, len) == 0 ? pair + len : NULL;
}

static bool lengths_are_sane(const char *pair)
{
    for (size_t i = 0; i < COUNT_OF(length_keys); i++) {
        const char *value = value_of(pair, length_keys[i]);
        uint64_t len;
        if (value && (text_parse_number(value, MAX_DATA_LEN, &len) < 0 || len < MIN_DATA_LEN))
            return false;
    }
    return true;
}

static const char *read_pair(const char *pair, struct login_reply *out)
{
    if (!lengths_are_sane(pair))
        return "its limit on data segments is out of range";

    if (strcmp(pair, "AuthMethod=CHAP") == 0)
        out->chose_chap = true;
    out->omits_header_digest |=
        value_of(pair, "HeaderDigest=") && strcmp(pair, "HeaderDigest=CRC32C") != 0;
    /* We offer only "None". */
    const char *digest = value_of(pair, "DataDigest=");
    out->wants_data_digest |=
        digest && (strcmp(digest, "Reject") == 0 || strstr(digest, "CRC32C") == digest);
    const char *challenge = value_of(pair, "CHAP_C=0x");
    if (challenge && strlen(challenge) % 2 != 0)
        return "its CHAP challenge has an odd number of digits";
    if (challenge && challenge[0])
        out->has_chap_challenge = true;
    if (value_of(pair, "CHAP_R=0x"))
        out->has_chap_response = true;

    const char *group_text = value_of(pair, "TargetPortalGroupTag=");
    uint64_t group;
    if (group_text && text_parse_number(group_text, UINT16_MAX, &group) == 0)
        out->portal_group = (int)group;

    const char *address = value_of(pair, "TargetAddress=");
    struct endpoint endpoint;
    if (address && target_address_parse(address, &endpoint) == 0 && !endpoint.host[0])
        out->redirect = endpoint.address;
    return NULL;
}

const char *login_reply_parse(struct view pdu, struct login_reply *out)
{
    struct view header, text;
    if (!view_take(&pdu, ISCSI_HEADER_LEN, &header) ||
        (header.data[0] & 0x3f) != OPCODE_LOGIN_RESPONSE || header.data[4] != 0 ||
        !view_take(&pdu, get_be24(header.data + 5), &text))
        return "it is not an iSCSI login response";

    *out = (struct login_reply){ .status = get_be16(header.data + 36), .portal_group = -1 };
    out->ends_security = (header.data[1] & STAGE_BITS) == FROM_SECURITY_TO_OPERATIONAL;
    /* Like libiscsi, stop at an empty pair: we must not count what it will not check. */
    while (text.len > 0 && text.data[0] != '\0') {
        const char *pair = view_take_string(&text);
        const char *fault = pair ? read_pair(pair, out) : "its text is cut short";
        if (fault)
            return fault;
    }
    return NULL;
}
