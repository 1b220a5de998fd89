#include "daemon/commands/tokens/format.h"

#include <openssl/evp.h>
#include <openssl/rand.h>
#include <string.h>

#define AT_LENGTH 6
#define AT_NUMBER 8
#define AT_CREATOR 16
#define AT_BYTES_LOW 56
#define AT_BLOCK_LEN 96
#define AT_TARGET 128
#define SECRET_LEN 32
#define AT_SECRET (TOKEN_LEN - SECRET_LEN)

/* Returns the length of the designation descriptor. */
static size_t put_target(uint8_t *descriptor, const char *name)
{
    struct designator target = designator_of_target(name, 0);

    return designator_put(descriptor, &target);
}

bool token_encode(const struct token_fields *fields, uint8_t out[TOKEN_LEN])
{
    memset(out, 0, TOKEN_LEN);
    put_be(out, 4, fields->rod_type);
    put_be(out + AT_LENGTH, 2, TOKEN_LEN - 8);
    put_be(out + AT_NUMBER, 8, fields->number);
    designator_put_cscd(out + AT_CREATOR, fields->unit, fields->block_len);
    put_be(out + AT_BYTES_LOW, 8, fields->len_bytes);
    put_be(out + AT_BLOCK_LEN, 4, fields->block_len);
    put_target(out + AT_TARGET, fields->target_name);
    return RAND_priv_bytes(out + AT_SECRET, SECRET_LEN) == 1;
}

bool token_digest(const uint8_t token[TOKEN_LEN], uint8_t out[TOKEN_DIGEST_LEN])
{
    return EVP_Digest(token, TOKEN_LEN, out, NULL, EVP_sha256(), NULL) == 1;
}

uint32_t token_rod_type(const uint8_t token[TOKEN_LEN])
{
    return get_be32(token);
}

uint64_t token_number(const uint8_t token[TOKEN_LEN])
{
    return get_be64(token + AT_NUMBER);
}

bool token_length_valid(const uint8_t token[TOKEN_LEN])
{
    return get_be16(token + AT_LENGTH) == TOKEN_LEN - 8;
}

enum token_fault token_why_unknown(const uint8_t token[TOKEN_LEN], const char *target_name)
{
    uint32_t type = token_rod_type(token);
    if (type != ROD_POINT_IN_TIME && type != ROD_CHANGE_VULNERABLE)
        return TOKEN_UNSUPPORTED_TYPE;

    uint8_t ours[4 + ISCSI_NAME_SIZE] = { 0 };
    size_t len = put_target(ours, target_name);
    const uint8_t *theirs = token + AT_TARGET;
    bool names_a_target = (theirs[1] >> 4 & 3) == ASSOCIATION_DEVICE;
    return names_a_target && memcmp(theirs, ours, len) != 0 ? TOKEN_REMOTE : TOKEN_UNKNOWN;
}
