#include "transports/target/login/keys.h"

#include <assert.h>
#include <string.h>

#define LENGTH_MAX 0xffffff

enum key_rule {
    RULE_CHOICE, /* the first of the offered values that we know */
    RULE_AND,
    RULE_OR,
    RULE_LOWER,
    RULE_HIGHER,
    RULE_DECLARED, /* a number that needs no answer */
    RULE_NAME,     /* the login's, which sees to it that a repeat changes nothing */
    RULE_SECURITY,
    RULE_QUERY,
    RULE_REFUSED, /* obsolete, or only for a target to send */
};

struct login_key {
    const char *name;
    enum key_rule rule;
    uint32_t ours, initial, low, high;
    const char *choices[2];
    bool normal_only;
};

#define NUMBER(rule_, low_, high_, ours_) \
    .rule = (rule_), .low = (low_), .high = (high_), .ours = (ours_)

static const struct login_key keys[] = {
    [SETTING_HEADER_DIGEST] = { "HeaderDigest", RULE_CHOICE, .choices = { "None", "CRC32C" } },
    [SETTING_DATA_DIGEST] = { "DataDigest", RULE_CHOICE, .choices = { "None", "CRC32C" } },
    [SETTING_INITIAL_R2T] = { "InitialR2T", RULE_OR, .initial = true, .normal_only = true },
    [SETTING_IMMEDIATE_DATA] = { "ImmediateData", RULE_AND, .ours = true, .initial = true,
                                 .normal_only = true },
    [SETTING_HOST_MAX_SEGMENT] = { "MaxRecvDataSegmentLength",
                                   NUMBER(RULE_DECLARED, 512, LENGTH_MAX, 0), .initial = 8 * KIB },
    [SETTING_MAX_BURST] = { "MaxBurstLength", NUMBER(RULE_LOWER, 512, LENGTH_MAX, 8 * MIB),
                            .initial = 256 * KIB, .normal_only = true },
    [SETTING_FIRST_BURST] = { "FirstBurstLength",
                              NUMBER(RULE_LOWER, 512, LENGTH_MAX, TARGET_FIRST_BURST),
                              .initial = 64 * KIB, .normal_only = true },
    { "MaxConnections", NUMBER(RULE_LOWER, 1, 65535, 1), .normal_only = true },
    { "MaxOutstandingR2T", NUMBER(RULE_LOWER, 1, 65535, 1), .normal_only = true },
    { "DefaultTime2Wait", NUMBER(RULE_HIGHER, 0, 3600, 0) },
    { "DefaultTime2Retain", NUMBER(RULE_LOWER, 0, 3600, 0) },
    { "ErrorRecoveryLevel", NUMBER(RULE_LOWER, 0, 2, 0) },
    { "iSCSIProtocolLevel", NUMBER(RULE_LOWER, 0, 31, 1), .normal_only = true },
    { "DataPDUInOrder", RULE_OR, .ours = true, .normal_only = true },
    { "DataSequenceInOrder", RULE_OR, .ours = true, .normal_only = true },
    { "TaskReporting", RULE_CHOICE, .choices = { "RFC3720" }, .normal_only = true },
    { "RDMAExtensions", .rule = RULE_AND },
    { "IFMarker", .rule = RULE_AND },
    { "OFMarker", .rule = RULE_AND },
    { "IFMarkInt", .rule = RULE_REFUSED },
    { "OFMarkInt", .rule = RULE_REFUSED },
    { "TargetAlias", .rule = RULE_REFUSED },
    { "TargetAddress", .rule = RULE_REFUSED },
    { "TargetPortalGroupTag", .rule = RULE_REFUSED },
    { "InitiatorName", .rule = RULE_NAME },
    { "InitiatorAlias", .rule = RULE_NAME },
    { "TargetName", .rule = RULE_NAME },
    { "SessionType", .rule = RULE_NAME },
    { "AuthMethod", .rule = RULE_SECURITY },
    { "CHAP_A", .rule = RULE_SECURITY },
    { "CHAP_I", .rule = RULE_SECURITY },
    { "CHAP_C", .rule = RULE_SECURITY },
    { "CHAP_N", .rule = RULE_SECURITY },
    { "CHAP_R", .rule = RULE_SECURITY },
    { "SendTargets", .rule = RULE_QUERY },
};

static_assert(COUNT_OF(keys) <= 64, "negotiation.offered has a bit for each key");

void keys_init(struct negotiation *negotiation)
{
    negotiation->offered = 0;
    for (size_t i = 0; i < SETTING_COUNT; i++)
        negotiation->settings[i] = keys[i].initial;
}

static const struct login_key *find_key(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        if (strcmp(keys[i].name, name) == 0)
            return &keys[i];
    }
    return NULL;
}

static bool choose(const struct login_key *key, const char *offer, uint32_t *result)
{
    char item[16];
    while (value_next_item(&offer, item, sizeof item)) {
        for (*result = 0; *result < COUNT_OF(key->choices); ++*result) {
            if (key->choices[*result] && strcmp(key->choices[*result], item) == 0)
                return true;
        }
    }
    return false;
}

static bool settle(const struct login_key *key, const char *offer, uint32_t *result)
{
    if (key->rule == RULE_CHOICE)
        return choose(key, offer, result);
    if (key->rule == RULE_AND || key->rule == RULE_OR) {
        bool yes = strcmp(offer, "Yes") == 0;
        *result = key->rule == RULE_AND ? yes && key->ours : yes || key->ours;
        return yes || strcmp(offer, "No") == 0;
    }
    if (!value_number(offer, result) || *result < key->low || *result > key->high)
        return false;
    if (key->rule == RULE_LOWER ? key->ours < *result : key->ours > *result)
        *result = key->ours;
    return true;
}

static void state_result(const struct login_key *key, uint32_t result, struct builder *answer)
{
    if (key->rule == RULE_CHOICE)
        pair_add(answer, key->name, key->choices[result]);
    else if (key->rule == RULE_AND || key->rule == RULE_OR)
        pair_add(answer, key->name, result ? "Yes" : "No");
    else if (key->rule != RULE_DECLARED)
        pair_add_number(answer, key->name, result);
}

static bool allowed_in(const struct login_key *key, enum key_context context)
{
    if (context != KEYS_LOGGED_IN)
        return key->rule != RULE_QUERY && key->rule != RULE_REFUSED;
    return key->rule == RULE_QUERY || key->rule == RULE_DECLARED ||
           strcmp(key->name, "InitiatorAlias") == 0;
}

static void answer_key(struct negotiation *negotiation, enum key_context context,
                       const struct login_key *key, const char *offer, struct builder *answer)
{
    size_t id = (size_t)(key - keys);
    bool allowed = allowed_in(key, context);
    uint32_t result;

    if (allowed && key->rule > RULE_DECLARED)
        return;
    if (key->normal_only && context == KEYS_DISCOVERY_LOGIN) {
        pair_add(answer, key->name, "Irrelevant");
        return;
    }
    if (!allowed || !settle(key, offer, &result)) {
        pair_add(answer, key->name, "Reject");
        return;
    }
    if (id == SETTING_FIRST_BURST)
        result = (uint32_t)min_u64(result, negotiation->settings[SETTING_MAX_BURST]);
    if (id < SETTING_COUNT)
        negotiation->settings[id] = result;
    state_result(key, result, answer);
}

static bool note_offer(struct negotiation *negotiation, const struct login_key *key)
{
    uint64_t bit = UINT64_C(1) << (key - keys);
    bool repeated = negotiation->offered & bit;
    negotiation->offered |= bit;
    return !repeated || key->rule == RULE_NAME;
}

bool keys_negotiate(struct negotiation *negotiation, enum key_context context, struct view text,
                    struct builder *answer)
{
    /* Answered last, since MaxBurstLength bounds it. */
    const struct login_key *first_burst = &keys[SETTING_FIRST_BURST];
    const char *first_burst_offer = NULL;
    struct pair pair;

    while (pair_take(&text, &pair)) {
        const struct login_key *key = find_key(pair.key);
        if (!key)
            pair_add(answer, pair.key, "NotUnderstood");
        else if (context != KEYS_LOGGED_IN && !note_offer(negotiation, key))
            return false;
        else if (key == first_burst)
            first_burst_offer = pair.value;
        else
            answer_key(negotiation, context, key, pair.value, answer);
    }
    if (first_burst_offer)
        answer_key(negotiation, context, first_burst, first_burst_offer, answer);
    return true;
}
