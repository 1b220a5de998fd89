/* The security stage of a login: no authentication, CHAP or mutual CHAP (RFC 7143 12.1.3). */
#pragma once

#include "transports/remote/remote.h"

#define CHAP_HASH_MAX 32

enum authentication_step {
    AUTH_METHOD,
    AUTH_ALGORITHM,
    AUTH_RESPONSE,
    AUTH_PASSED
};

/* Start from zeros and the two secrets. */
struct authentication {
    struct chap chap, mutual_chap;
    enum authentication_step step;
    const struct chap_hash *hash;
    uint8_t id;
    uint8_t challenge[CHAP_HASH_MAX];
};

/* Takes the text of one request, and appends the answer. Returns NULL, or why the host failed. */
const char *authentication_advance(struct authentication *auth, struct view text,
                                   struct builder *answer);
/* Whether the host may leave the security stage. */
bool authentication_passed(const struct authentication *auth);
bool authentication_uses(const struct authentication *auth, const struct chap *chap,
                         const struct chap *mutual_chap);
