#include "transports/target/login/authentication.h"

#include "transports/target/login/pairs.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/rand.h>
#include <string.h>

#define HOST_CHALLENGE_MAX 1024

struct chap_hash {
    uint32_t number;
    const EVP_MD *(*type)(void);
    size_t len; /* of a response, and of our challenge */
};

static const struct chap_hash hashes[] = {
    { 5, EVP_md5, 16 },
    { 6, EVP_sha1, 20 },
    { 7, EVP_sha256, 32 },
    { 8, EVP_sha3_256, 32 },
};

static bool compute_response(const struct chap_hash *hash, uint8_t id, const char *secret,
                             struct view challenge, uint8_t out[CHAP_HASH_MAX])
{
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    bool done = context && EVP_DigestInit_ex(context, hash->type(), NULL) &&
                EVP_DigestUpdate(context, &id, 1) &&
                EVP_DigestUpdate(context, secret, strlen(secret)) &&
                EVP_DigestUpdate(context, challenge.data, challenge.len) &&
                EVP_DigestFinal_ex(context, out, NULL);
    EVP_MD_CTX_free(context);
    return done;
}

static void add_binary(struct builder *answer, const char *key, const uint8_t *bytes, size_t len)
{
    char value[2 + 2 * CHAP_HASH_MAX + 1] = "0x";
    text_hex(value + 2, sizeof value - 2, bytes, len);
    pair_add(answer, key, value);
}

static const char *choose_method(struct authentication *auth, struct view text,
                                 struct builder *answer)
{
    const char *offer = pairs_find(text, "AuthMethod");
    bool needs_chap = auth->chap.user[0] != '\0';
    const char *method = needs_chap ? "CHAP" : "None";

    if (!offer)
        return NULL;
    if (!value_lists(offer, method))
        return needs_chap ? "it does not offer CHAP"
                          : "it insists on authentication, but no secret is set for it";
    pair_add(answer, "AuthMethod", method);
    auth->step = needs_chap ? AUTH_ALGORITHM : AUTH_PASSED;
    return NULL;
}

static const struct chap_hash *choose_hash(const char *offer)
{
    char item[16];
    uint32_t number;

    while (offer && value_next_item(&offer, item, sizeof item)) {
        for (size_t i = 0; i < COUNT_OF(hashes); i++) {
            if (value_number(item, &number) && number == hashes[i].number)
                return &hashes[i];
        }
    }
    return NULL;
}

static const char *send_challenge(struct authentication *auth, struct view text,
                                  struct builder *answer)
{
    auth->hash = choose_hash(pairs_find(text, "CHAP_A"));
    if (!auth->hash)
        return "it offers no CHAP algorithm that is known here";
    if (RAND_bytes(&auth->id, 1) != 1 || RAND_bytes(auth->challenge, (int)auth->hash->len) != 1)
        return "there are no random bytes for a challenge";
    pair_add_number(answer, "CHAP_A", auth->hash->number);
    pair_add_number(answer, "CHAP_I", auth->id);
    add_binary(answer, "CHAP_C", auth->challenge, auth->hash->len);
    auth->step = AUTH_RESPONSE;
    return NULL;
}

static const char *check_response(const struct authentication *auth, struct view text)
{
    const char *user = pairs_find(text, "CHAP_N");
    const char *response = pairs_find(text, "CHAP_R");
    size_t len = auth->hash->len;
    uint8_t given[CHAP_HASH_MAX], expected[CHAP_HASH_MAX];

    if (!user || !response || value_binary(response, given, sizeof given) != len)
        return "its CHAP response is missing or malformed";
    if (!compute_response(auth->hash, auth->id, auth->chap.secret,
                          (struct view){ auth->challenge, len }, expected))
        return "libcrypto does not compute the CHAP hash";
    bool secret_matches = CRYPTO_memcmp(given, expected, len) == 0;
    if (strcmp(user, auth->chap.user) != 0)
        return "its CHAP user is wrong";
    return secret_matches ? NULL : "its CHAP secret is wrong";
}

static const char *answer_challenge(const struct authentication *auth, struct view text,
                                    struct builder *answer)
{
    const char *id_text = pairs_find(text, "CHAP_I");
    const char *challenge_text = pairs_find(text, "CHAP_C");
    uint8_t challenge[HOST_CHALLENGE_MAX], response[CHAP_HASH_MAX];
    uint32_t id;

    if (!id_text && !challenge_text)
        return NULL;
    size_t len = challenge_text ? value_binary(challenge_text, challenge, sizeof challenge) : 0;
    if (len == 0 || !id_text || !value_number(id_text, &id) || id > UINT8_MAX)
        return "its CHAP challenge is malformed";
    if (auth->mutual_chap.user[0] == '\0')
        return "it asks for mutual CHAP, but no mutual secret is set for it";
    /* Either would let a peer have us compute the response that it owes (RFC 7143 9.2.1). */
    if (len == auth->hash->len && memcmp(challenge, auth->challenge, len) == 0)
        return "it sent our own CHAP challenge back";
    if (strcmp(auth->mutual_chap.secret, auth->chap.secret) == 0)
        return "one CHAP secret is set for both directions";
    if (!compute_response(auth->hash, (uint8_t)id, auth->mutual_chap.secret,
                          (struct view){ challenge, len }, response))
        return "libcrypto does not compute the CHAP hash";
    pair_add(answer, "CHAP_N", auth->mutual_chap.user);
    add_binary(answer, "CHAP_R", response, auth->hash->len);
    return NULL;
}

const char *authentication_advance(struct authentication *auth, struct view text,
                                   struct builder *answer)
{
    if (auth->step == AUTH_METHOD)
        return choose_method(auth, text, answer);
    if (auth->step == AUTH_ALGORITHM)
        return send_challenge(auth, text, answer);
    if (auth->step == AUTH_PASSED)
        return NULL;

    const char *failure = check_response(auth, text);
    if (!failure)
        failure = answer_challenge(auth, text, answer);
    if (!failure)
        auth->step = AUTH_PASSED;
    return failure;
}

bool authentication_passed(const struct authentication *auth)
{
    return auth->step == AUTH_PASSED || auth->chap.user[0] == '\0';
}

static bool same_secret(const struct chap *a, const struct chap *b)
{
    return strcmp(a->user, b->user) == 0 && strcmp(a->secret, b->secret) == 0;
}

bool authentication_uses(const struct authentication *auth, const struct chap *chap,
                         const struct chap *mutual_chap)
{
    return same_secret(&auth->chap, chap) && same_secret(&auth->mutual_chap, mutual_chap);
}
