/* The operational keys (RFC 7143 section 13). Every default suits us, so we only ever answer. */
#pragma once

#include "transports/target/login/pairs.h"

/* The longest data segment that we take, and the most that a write may send unasked. */
#define TARGET_MAX_SEGMENT (256 * KIB)
#define TARGET_FIRST_BURST (64 * KIB)

enum key_id {
    SETTING_HEADER_DIGEST,
    SETTING_DATA_DIGEST,
    SETTING_INITIAL_R2T,
    SETTING_IMMEDIATE_DATA,
    SETTING_HOST_MAX_SEGMENT,
    SETTING_MAX_BURST,
    SETTING_FIRST_BURST,
    SETTING_COUNT /* the other keys have only one result that matters to us */
};

enum key_context {
    KEYS_NORMAL_LOGIN,
    KEYS_DISCOVERY_LOGIN,
    KEYS_LOGGED_IN
};

struct negotiation {
    uint32_t settings[SETTING_COUNT];
    uint64_t offered; /* a bit for each row of the table */
};

void keys_init(struct negotiation *negotiation);
/* Appends the answers to the pairs of @text, but for names, authentication and SendTargets, which
 * are the caller's. Returns false if a login offers a key for the second time. */
bool keys_negotiate(struct negotiation *negotiation, enum key_context context, struct view text,
                    struct builder *answer);
