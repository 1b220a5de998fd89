/* Login, key negotiation and CHAP. In the texts here, a space stands for the NUL after a pair. */
#include "tests/lib/fixtures/fixtures.h"
#include "transports/target/login/login.h"

#include <openssl/evp.h>
#include <string.h>

#define NAMES "InitiatorName=iqn.a:host TargetName=iqn.a:target "
#define HOST_SECRET "the host's secret"
#define TO_OPERATIONAL 0x81
#define TO_FULL_FEATURE 0x87

static struct login login;
static struct chap chap, mutual_chap;

static bool admit(void *server, const struct session_info *info, struct chap *out,
                  struct chap *mutual_out)
{
    (void)server;
    *out = chap;
    *mutual_out = mutual_chap;
    return strcmp(info->initiator, "iqn.a:stranger") != 0;
}

static void begin(void)
{
    static const struct target_ops ops = { .admit = admit };
    login_done(&login);
    login = (struct login){ .target_name = "iqn.a:target", .ops = &ops, .info.port = 3 };
}

static int setup(void **state)
{
    (void)state;
    chap = mutual_chap = (struct chap){ 0 };
    begin();
    return 0;
}

static const char *step_with(const uint8_t header[48], const char *request)
{
    char *text = scratch_text("%s", request);
    size_t len = strlen(text);
    for (size_t i = 0; i < len; i++)
        text[i] = text[i] == ' ' ? '\0' : text[i];
    login_step(&login, header, (struct view){ (const uint8_t *)text, len });

    char *answer = scratch_alloc(login.answer.len + 1);
    for (size_t i = 0; i < login.answer.len; i++)
        answer[i] = (char)(login.answer.data[i] ? login.answer.data[i] : ' ');
    return answer;
}

static const char *step(uint8_t flags, const char *request)
{
    return step_with((uint8_t[48]){ 0x43, flags }, request);
}

static void each_key_is_answered_by_its_rule(void **state)
{
    static const char *const cases[][2] = {
        { "HeaderDigest=Other,CRC32C,None ", "HeaderDigest=CRC32C " },
        { "DataDigest=None,CRC32C ", "DataDigest=None " },
        { "DataDigest=MD5 ", "DataDigest=Reject " },
        { "InitialR2T=No ImmediateData=No ", "InitialR2T=No ImmediateData=No " },
        { "InitialR2T=Yes ImmediateData=Yes ", "InitialR2T=Yes ImmediateData=Yes " },
        { "InitialR2T=maybe ", "InitialR2T=Reject " },
        { "MaxBurstLength=16777215 ", "MaxBurstLength=8388608 " },
        { "MaxBurstLength=16777216 ", "MaxBurstLength=Reject " },
        { "FirstBurstLength=0x40000 ", "FirstBurstLength=65536 " },
        { "FirstBurstLength=4096 MaxBurstLength=1024 ",
          "MaxBurstLength=1024 FirstBurstLength=1024 " },
        { "MaxRecvDataSegmentLength=512 InitiatorAlias=x ", "" },
        { "MaxRecvDataSegmentLength=511 ", "MaxRecvDataSegmentLength=Reject " },
        { "MaxConnections=8 MaxOutstandingR2T=8 ", "MaxConnections=1 MaxOutstandingR2T=1 " },
        { "DefaultTime2Wait=2 DefaultTime2Retain=20 ", "DefaultTime2Wait=2 DefaultTime2Retain=0 " },
        { "ErrorRecoveryLevel=2 iSCSIProtocolLevel=2 ",
          "ErrorRecoveryLevel=0 iSCSIProtocolLevel=1 " },
        { "DataPDUInOrder=No DataSequenceInOrder=No ",
          "DataPDUInOrder=Yes DataSequenceInOrder=Yes " },
        { "TaskReporting=FastAbort,RFC3720 ", "TaskReporting=RFC3720 " },
        { "OFMarker=Yes OFMarkInt=1~9 RDMAExtensions=Yes ",
          "OFMarker=No OFMarkInt=Reject RDMAExtensions=No " },
        { "SendTargets=All TargetAlias=x X-a.b=1 ",
          "SendTargets=Reject TargetAlias=Reject X-a.b=NotUnderstood " },
    };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        begin();
        assert_string_equal(
            step(TO_FULL_FEATURE, scratch_text(NAMES "%s", cases[i][0])),
            scratch_text("TargetPortalGroupTag=3 %sMaxRecvDataSegmentLength=262144 ", cases[i][1]));
        assert_int_equal(login.flags, TO_FULL_FEATURE);
    }
    begin();
    assert_string_equal(
        step(TO_FULL_FEATURE, "InitiatorName=iqn.a:host SessionType=Discovery InitialR2T=No "),
        "InitialR2T=Irrelevant MaxRecvDataSegmentLength=262144 ");
}

static void a_faulty_first_request_gets_its_own_status(void **state)
{
    static const struct {
        uint8_t header[48];
        const char *text;
        unsigned status;
    } cases[] = {
        { { 0x43, 0x87 }, "TargetName=iqn.a:target ", 0x0207 },
        { { 0x43, 0x87 }, "InitiatorName=iqn.a:host ", 0x0207 },
        { { 0x43, 0x87 }, "InitiatorName=iqn.a:\033[2J TargetName=iqn.a:target ", 0x0200 },
        { { 0x43, 0x87 }, "InitiatorName=iqn.a:host TargetName=iqn.a:targe ", 0x0203 },
        { { 0x43, 0x87 }, "InitiatorName=iqn.a:stranger TargetName=iqn.a:other ", 0x0202 },
        { { 0x43, 0x87 }, "InitiatorName=iqn.a:stranger SessionType=Discovery ", 0x0202 },
        { { 0x43, 0x87 }, NAMES "SessionType=Boot ", 0x0209 },
        { { 0x43, 0x87 }, NAMES "InitiatorName=iqn.a:other ", 0x0200 },
        { { 0x43, 0x87 }, NAMES "InitialR2T=No InitialR2T=No ", 0x0200 },
        { { 0x43, 0x87 }, NAMES "InitialR2T=No", 0x0200 },
        { { 0x43, 0x81 }, NAMES "AuthMethod=CHAP ", 0x0201 },
        { { 0x43, 0x87, 1, 1 }, NAMES, 0x0205 },
        { { 0x43, 0x85 }, NAMES, 0x0200 },
        { { 0x43, 0x82 }, NAMES, 0x0200 },
        { { 0x43, 0x8f }, NAMES, 0x0200 },
        { { 0x43, 0xc7 }, NAMES, 0x0200 },
        { { 0x01, 0x87 }, NAMES, 0x020b },
    };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        begin();
        assert_string_equal(step_with(cases[i].header, cases[i].text), "");
        assert_int_equal(login.status, cases[i].status);
        assert_int_not_equal(login.stage, STAGE_FULL_FEATURE);
    }
}

static void text_is_continued_up_to_its_limit(void **state)
{
    (void)state;
    for (int extra = 0; extra <= 1; extra++) {
        begin();
        assert_string_equal(step(0x44, NAMES "X-lo"), "");
        assert_int_equal(login.flags, 0x04);
        int fill = 16384 + extra - (int)strlen(NAMES "X-long= ");
        const char *answer = step(TO_FULL_FEATURE, scratch_text("ng=%0*d ", fill, 0));
        assert_int_equal(login.status, extra ? 0x0302 : 0);
        assert_int_equal(strstr(answer, "X-long=NotUnderstood") == NULL, extra);
    }
}

static void use_secrets(void)
{
    chap = (struct chap){ "host", HOST_SECRET };
    mutual_chap = (struct chap){ "target", "the target's secret" };
}

static const char *challenge_text;

/* Goes as far as the challenge, and returns the CHAP_R that @secret gives for it. */
static const char *respond(const char *algorithms, const EVP_MD *hash, const char *secret)
{
    uint8_t input[128] = { 0 }, digest[32];
    char *response = scratch_alloc(80);
    unsigned len;
    uint32_t id = 0;

    begin();
    assert_string_equal(step(TO_OPERATIONAL, NAMES "AuthMethod=None,CHAP "),
                        "TargetPortalGroupTag=3 AuthMethod=CHAP ");
    assert_int_equal(login.flags, 0);
    step(TO_OPERATIONAL, scratch_text("CHAP_A=%s ", algorithms));
    assert_int_equal(login.flags, 0);
    assert_true(value_number(pairs_find(builder_view(&login.answer), "CHAP_I"), &id));
    challenge_text = scratch_text("%s", pairs_find(builder_view(&login.answer), "CHAP_C"));

    input[0] = (uint8_t)id;
    text_copy((char *)input + 1, 64, secret);
    size_t at = 1 + strlen(secret);
    at += value_binary(challenge_text, input + at, 32);
    assert_true(EVP_Digest(input, at, digest, &len, hash, NULL));
    text_hex(response, 80, digest, len);
    return response;
}

static void mutual_chap_works_with_each_hash(void **state)
{
    const struct {
        const char *offer;
        const EVP_MD *hash;
        const char *ours;
    } cases[] = {
        { "5", EVP_md5(), "88eee022db2a7770be01ca30994f0402" },
        { "99,6,5", EVP_sha1(), "07b836c87e48a75bf68bda452aea8c5ac29efd70" },
        { "7", EVP_sha256(), "543d45162d33abb16fd018410fd9b158f8bc2f516e47ba1e7af8f25ec06ac849" },
        { "8,7", EVP_sha3_256(),
          "c525f0639ddf548e50148ce7ffe4c9971b1d81dc13122be0fa519b7f418ecd31" },
    };
    (void)state;

    use_secrets();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const char *request =
            scratch_text("CHAP_N=host CHAP_R=0x%s CHAP_I=7 CHAP_C=0bAAECAwQFBgcICQoLDA0ODw== ",
                         respond(cases[i].offer, cases[i].hash, HOST_SECRET));
        assert_string_equal(step(TO_OPERATIONAL, request),
                            scratch_text("CHAP_N=target CHAP_R=0x%s ", cases[i].ours));
        assert_int_equal(login.flags, TO_OPERATIONAL);
        step(TO_FULL_FEATURE, NAMES);
        assert_int_equal(login.stage, STAGE_FULL_FEATURE);
    }
}

static void assert_fails(uint8_t flags, const char *request, const char *why)
{
    assert_string_equal(step(flags, request), "");
    assert_int_equal(login.status, 0x0201);
    assert_contains(login.refusal, why);
}

static void chap_cannot_be_skipped(void **state)
{
    (void)state;
    use_secrets();
    assert_fails(TO_FULL_FEATURE, NAMES, "does not offer CHAP");
    begin();
    assert_fails(0x04, NAMES "AuthMethod=CHAP ", "does not offer CHAP");
    begin();
    assert_fails(0x83, NAMES, "does not offer CHAP");
    begin();
    assert_fails(TO_OPERATIONAL, NAMES "AuthMethod=None ", "does not offer CHAP");
    begin();
    assert_fails(TO_FULL_FEATURE, "InitiatorName=iqn.a:host SessionType=Discovery ", "CHAP");
    begin();
    step(TO_OPERATIONAL, NAMES "AuthMethod=CHAP ");
    assert_fails(TO_OPERATIONAL, "CHAP_A=4 ", "algorithm");
    respond("5", EVP_md5(), HOST_SECRET);
    assert_fails(TO_OPERATIONAL, "", "missing");
    respond("5", EVP_md5(), HOST_SECRET);
    step(TO_FULL_FEATURE, "");
    assert_int_equal(login.status, 0x0200);
}

static const char *proof(const char *user, const char *secret)
{
    return scratch_text("CHAP_N=%s CHAP_R=0x%s ", user, respond("5", EVP_md5(), secret));
}

static void a_wrong_replayed_or_reflected_proof_fails(void **state)
{
    (void)state;
    use_secrets();
    assert_fails(TO_OPERATIONAL, proof("host", "a guess"), "secret is wrong");
    assert_fails(TO_OPERATIONAL, proof("hos", HOST_SECRET), "user is wrong");
    assert_fails(TO_OPERATIONAL, scratch_text("%.40s ", proof("host", HOST_SECRET)), "malformed");

    const char *good = proof("host", HOST_SECRET);
    proof("host", HOST_SECRET);
    assert_fails(TO_OPERATIONAL, good, "secret is wrong");
    good = proof("host", HOST_SECRET);
    assert_fails(TO_OPERATIONAL, scratch_text("%sCHAP_I=1 CHAP_C=%s ", good, challenge_text),
                 "our own");
    assert_fails(TO_OPERATIONAL, scratch_text("%sCHAP_I=1 ", proof("host", HOST_SECRET)),
                 "malformed");

    mutual_chap = chap;
    assert_fails(TO_OPERATIONAL,
                 scratch_text("%sCHAP_I=1 CHAP_C=0x01 ", proof("host", HOST_SECRET)),
                 "both directions");
    mutual_chap = (struct chap){ 0 };
    assert_fails(TO_OPERATIONAL,
                 scratch_text("%sCHAP_I=1 CHAP_C=0x01 ", proof("host", HOST_SECRET)),
                 "no mutual secret");
}

static void a_host_cannot_become_another_after_its_proof(void **state)
{
    (void)state;
    use_secrets();
    step(TO_OPERATIONAL, proof("host", HOST_SECRET));
    assert_int_equal(login.stage, STAGE_OPERATIONAL);
    step(TO_FULL_FEATURE, "InitiatorName=iqn.a:other ");
    assert_int_equal(login.status, 0x0200);

    step(TO_OPERATIONAL, proof("host", HOST_SECRET));
    step_with((uint8_t[48]){ 0x43, TO_FULL_FEATURE, [13] = 1 }, "");
    assert_int_equal(login.status, 0x0200);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(each_key_is_answered_by_its_rule, setup),
        cmocka_unit_test_setup(a_faulty_first_request_gets_its_own_status, setup),
        cmocka_unit_test_setup(text_is_continued_up_to_its_limit, setup),
        cmocka_unit_test_setup(mutual_chap_works_with_each_hash, setup),
        cmocka_unit_test_setup(chap_cannot_be_skipped, setup),
        cmocka_unit_test_setup(a_wrong_replayed_or_reflected_proof_fails, setup),
        cmocka_unit_test_setup(a_host_cannot_become_another_after_its_proof, setup),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
