/* The test initiator's login. */
#include "tests/lib/initiator/link.h"

#include <openssl/evp.h>
#include <stdio.h>
#include <unistd.h>

#define SECURITY_STAY 0x00
#define SECURITY_TO_OPERATIONAL 0x81
#define OPERATIONAL_TO_FULL 0x87
#define OUR_CHALLENGE "0x000102030405060708090a0b0c0d0e0f"

struct attempt {
    struct initiator *initiator;
    const struct initiator_options *options;
    uint64_t isid;
    int status;
};

const char *initiator_login_value(struct initiator *initiator, const char *key)
{
    const char *found = NULL;
    size_t key_len = strlen(key);
    for (const char *line = initiator->login_text; *line; line += strcspn(line, "\n") + 1) {
        if (strncmp(line, key, key_len) == 0 && line[key_len] == '=')
            found = line + key_len + 1;
    }
    if (!found)
        return NULL;
    (void)snprintf(initiator->value, sizeof initiator->value, "%.*s", (int)strcspn(found, "\n"),
                   found);
    return initiator->value;
}

static bool answered_with(struct initiator *initiator, const char *key, const char *expected)
{
    const char *value = initiator_login_value(initiator, key);
    return value && strcmp(value, expected) == 0;
}

static uint32_t answered_number(struct initiator *initiator, const char *key, uint32_t otherwise)
{
    const char *value = initiator_login_value(initiator, key);
    return value && *value >= '0' && *value <= '9' ? (uint32_t)strtoul(value, NULL, 10) : otherwise;
}

__attribute__((format(printf, 3, 4))) static bool exchange(struct attempt *attempt, uint8_t flags,
                                                           const char *format, ...)
{
    struct initiator *initiator = attempt->initiator;
    struct initiator_pdu pdu = { .header = { 0x43, flags } };
    char text[2048];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    initiator_put(pdu.header + 8, 6, attempt->isid);
    initiator_put(pdu.header + 24, 4, initiator->cmd_sn);
    initiator_put(pdu.header + 28, 4, initiator->stat_sn);
    link_send_text(initiator, &pdu, text);

    attempt->status = -1;
    if (!initiator_receive_pdu(initiator, &pdu))
        return false;
    assert_int_equal(pdu.header[0], 0x23);
    attempt->status = (int)initiator_get(pdu.header + 36, 2);
    if (attempt->status != 0)
        return false;
    initiator->stat_sn = (uint32_t)initiator_get(pdu.header + 24, 4) + 1;
    initiator->max_cmd_sn = (uint32_t)initiator_get(pdu.header + 32, 4);
    link_append_text(initiator->login_text, sizeof initiator->login_text, &pdu);
    /* tgt offers keys of its own, and moves on only after another request. */
    if (flags == OPERATIONAL_TO_FULL && !(pdu.header[1] & 0x80) && text[0])
        return exchange(attempt, flags, "%s", "");
    if (!answered_with(initiator, "AuthMethod", "CHAP") || flags != SECURITY_TO_OPERATIONAL ||
        initiator_login_value(initiator, "CHAP_C"))
        assert_int_equal(pdu.header[1], flags);
    return true;
}

static void md5_response(char out[35], uint8_t id, const char *secret, const char *challenge)
{
    uint8_t input[1024] = { id };
    uint8_t digest[16];
    size_t len = 1;

    assert_non_null(challenge);
    for (; *secret; secret++)
        input[len++] = (uint8_t)*secret;
    for (const char *hex = challenge + 2; hex[0] && hex[1]; hex += 2)
        input[len++] = (uint8_t)strtoul((char[]){ hex[0], hex[1], 0 }, NULL, 16);
    assert_true(EVP_Digest(input, len, digest, NULL, EVP_md5(), NULL));
    out += sprintf(out, "0x");
    for (size_t i = 0; i < sizeof digest; i++)
        out += sprintf(out, "%02x", digest[i]);
}

static bool prove_identity(struct attempt *attempt)
{
    const struct initiator_options *options = attempt->options;
    struct initiator *initiator = attempt->initiator;
    char response[35];

    if (!exchange(attempt, SECURITY_STAY, "CHAP_A=5\n"))
        return false;
    uint8_t id = (uint8_t)answered_number(initiator, "CHAP_I", 0);
    md5_response(response, id, options->chap_secret, initiator_login_value(initiator, "CHAP_C"));
    if (!exchange(attempt, SECURITY_TO_OPERATIONAL, "CHAP_N=%s\nCHAP_R=%s\n%s", options->chap_user,
                  response, options->mutual_user ? "CHAP_I=7\nCHAP_C=" OUR_CHALLENGE "\n" : ""))
        return false;
    if (options->mutual_user) {
        md5_response(response, 7, options->mutual_secret, OUR_CHALLENGE);
        assert_true(answered_with(initiator, "CHAP_N", options->mutual_user));
        assert_true(answered_with(initiator, "CHAP_R", response));
    }
    return true;
}

static bool pass_security(struct attempt *attempt)
{
    const struct initiator_options *options = attempt->options;
    if (!exchange(
            attempt, SECURITY_TO_OPERATIONAL, "InitiatorName=%s\nSessionType=%s%s\nAuthMethod=%s\n",
            options->name ? options->name : INITIATOR_DEFAULT_NAME,
            options->target ? "Normal\nTargetName=" : "Discovery",
            options->target ? options->target : "", options->chap_user ? "CHAP,None" : "None"))
        return false;
    return !answered_with(attempt->initiator, "AuthMethod", "CHAP") || prove_identity(attempt);
}

static bool negotiate(struct attempt *attempt)
{
    const struct initiator_options *options = attempt->options;
    struct initiator *initiator = attempt->initiator;
    uint32_t max_segment = options->max_segment ? options->max_segment : 262144;
    uint32_t max_burst = options->max_burst ? options->max_burst : 1048576;
    uint32_t first_burst = options->first_burst ? options->first_burst : 262144;

    if (!exchange(attempt, OPERATIONAL_TO_FULL,
                  "HeaderDigest=%s\nDataDigest=%s\nImmediateData=%s\nInitialR2T=%s\n"
                  "MaxRecvDataSegmentLength=%u\nMaxBurstLength=%u\nFirstBurstLength=%u\n",
                  options->header_digest ? "CRC32C" : "None",
                  options->data_digest ? "CRC32C" : "None",
                  options->no_immediate_data ? "No" : "Yes", options->initial_r2t ? "Yes" : "No",
                  max_segment, max_burst, first_burst < max_burst ? first_burst : max_burst))
        return false;
    initiator->header_digest = answered_with(initiator, "HeaderDigest", "CRC32C");
    initiator->data_digest = answered_with(initiator, "DataDigest", "CRC32C");
    initiator->immediate_data = answered_with(initiator, "ImmediateData", "Yes");
    initiator->initial_r2t = !answered_with(initiator, "InitialR2T", "No");
    initiator->receive_segment = max_segment;
    initiator->send_segment = answered_number(initiator, "MaxRecvDataSegmentLength", 8192);
    initiator->first_burst = answered_number(initiator, "FirstBurstLength", 65536);
    initiator->max_burst = answered_number(initiator, "MaxBurstLength", 262144);
    return true;
}

struct initiator *initiator_try_login(const struct initiator_options *options, int *status)
{
    static uint16_t logins;
    struct attempt attempt = { initiator_connect(options), options, options->isid, -1 };

    if (attempt.isid == 0)
        attempt.isid = UINT64_C(0x80) << 40 | (uint64_t)getpid() << 16 | ++logins;
    bool accepted = attempt.initiator && pass_security(&attempt) && negotiate(&attempt);
    *status = attempt.status;
    if (accepted)
        return attempt.initiator;
    initiator_close(attempt.initiator);
    return NULL;
}

struct initiator *initiator_login(const struct initiator_options *options)
{
    int status;
    struct initiator *initiator = initiator_try_login(options, &status);
    if (!initiator)
        fail_msg("the login to port %u failed with status %#06x", options->port, status);
    return initiator;
}
