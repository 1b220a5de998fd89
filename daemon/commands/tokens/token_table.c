#include "daemon/commands/tokens/token_table.h"

#include <openssl/crypto.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <string.h>

struct tombstone {
    uint64_t number;
    uint8_t digest[TOKEN_DIGEST_LEN];
    enum token_fault cause; /* TOKEN_FINE in a slot that was never used */
};

struct tokens {
    struct services *services;
    TAILQ_HEAD(, token) live; /* the one used longest ago first */
    uint64_t next_number;
    struct tombstone tombstones[TOKEN_REMEMBERED]; /* by number */
};

static uint64_t now_ns(const struct tokens *tokens)
{
    return loop_now_ns(tokens->services->loop);
}

static bool idle(const struct token *token)
{
    return LIST_EMPTY(&token->uses);
}

static bool expired(const struct token *token)
{
    return idle(token) && now_ns(token->tokens) >= token->expires_ns;
}

static void token_free(struct token *token)
{
    write_watch_stop(&token->watch);
    device_unref(token->device);
    OPENSSL_cleanse(token->bytes, sizeof(token->bytes));
    free(token);
}

/* Ends a live token. One that is in use stays in memory, and its source stays watched. */
static void retire(struct tokens *tokens, struct token *token, enum token_fault cause)
{
    uint64_t number = token_number(token->bytes);
    struct tombstone *tombstone = &tokens->tombstones[number % TOKEN_REMEMBERED];

    tombstone->number = number;
    tombstone->cause = expired(token) ? TOKEN_EXPIRED : cause;
    memcpy(tombstone->digest, token->digest, TOKEN_DIGEST_LEN);

    TAILQ_REMOVE(&tokens->live, token, link);
    token->unit = NULL;
    if (idle(token))
        token_free(token);
}

static void cancel(struct tokens *tokens, struct token *token)
{
    struct token_use *use;

    LIST_FOREACH (use, &token->uses, link)
        use->cancelled(use);
    if (token->unit)
        retire(tokens, token, TOKEN_CANCELLED);
}

/* Tokens expire when they are next looked at, so they need no timers. */
static void sweep(struct tokens *tokens)
{
    struct token *token, *next;

    TAILQ_FOREACH_SAFE (token, &tokens->live, link, next) {
        if (expired(token) || token->device->stale)
            cancel(tokens, token);
    }
}

static bool is_being_copied_to(const struct token *token, const struct device *device)
{
    const struct token_use *use;

    LIST_FOREACH (use, &token->uses, link) {
        if (use->destination == device)
            return true;
    }
    return false;
}

/* Another LUN that merely has the same size is taken for the other disk that the operator says it
 * is. A copy from the token to what may be its own disk is ordered as an overlapping one, so it
 * runs to its end, but the token is good for no other. */
static bool on_writing(struct write_watch *watch, const struct write_notice *write)
{
    struct token *token = CONTAINER_OF(watch, struct token, watch);
    bool touches = range_list_overlaps(&token->source, write->at_bytes, write->len_bytes) &&
                   (write->evidence > EVIDENCE_SIZE || !device_is_layer(write->device));

    if (touches && write->evidence < EVIDENCE_NAME && is_being_copied_to(token, write->device)) {
        if (token->unit)
            retire(token->tokens, token, TOKEN_CANCELLED);
    } else if (touches || (token->unit && expired(token))) {
        cancel(token->tokens, token);
    }
    return true;
}

struct tokens *tokens_new(struct services *services)
{
    struct tokens *tokens = calloc(1, sizeof(*tokens));
    if (!tokens)
        return NULL;

    tokens->services = services;
    TAILQ_INIT(&tokens->live);
    /* A token from before a restart is then unknown, and not a corrupt copy of a new one. */
    if (RAND_bytes((uint8_t *)&tokens->next_number, sizeof(tokens->next_number)) != 1)
        tokens->next_number = 1;
    return tokens;
}

void tokens_free(struct tokens *tokens)
{
    struct token *token, *next;

    if (!tokens)
        return;
    TAILQ_FOREACH_SAFE (token, &tokens->live, link, next)
        token_free(token);
    free(tokens);
}

void tokens_cancel_unit(struct services *services, const struct unit *unit)
{
    struct tokens *tokens = services->tokens;
    struct token *token, *next;

    TAILQ_FOREACH_SAFE (token, &tokens->live, link, next) {
        if (token->unit == unit)
            cancel(tokens, token);
    }
}

/* An initiator at its own limit displaces only its own tokens. */
static bool make_room(struct tokens *tokens, const char *creator)
{
    size_t all = 0, own = 0;
    struct token *token;

    sweep(tokens);
    TAILQ_FOREACH (token, &tokens->live, link) {
        all++;
        own += iscsi_name_equal(token->creator, creator);
    }
    if (own < TOKEN_MAX_PER_INITIATOR && all < TOKEN_MAX_LIVE)
        return true;
    TAILQ_FOREACH (token, &tokens->live, link) {
        if (idle(token) &&
            (own < TOKEN_MAX_PER_INITIATOR || iscsi_name_equal(token->creator, creator))) {
            retire(tokens, token, TOKEN_CANCELLED);
            return true;
        }
    }
    return false;
}

const struct token *token_create(const struct command *command, const struct populate_list *list)
{
    struct tokens *tokens = command->services->tokens;
    const char *creator = command->nexus->info.initiator;
    struct token_fields fields = {
        .rod_type = list->rod_type,
        .number = tokens->next_number++,
        .unit = &command->unit->designator,
        .target_name = command->services->config->name,
        .len_bytes = list->source.total_bytes,
        .block_len = command->device->info.block_len,
    };

    struct token *token = calloc(1, sizeof(*token));
    if (!token || !token_encode(&fields, token->bytes) ||
        !token_digest(token->bytes, token->digest) || !make_room(tokens, creator)) {
        free(token);
        return NULL;
    }
    token->tokens = tokens;
    token->unit = command->unit;
    token->device = device_ref(command->device);
    token->source = list->source;
    token->timeout_ns = list->timeout_s * NS_PER_S;
    token->expires_ns = now_ns(tokens) + token->timeout_ns;
    text_copy(token->creator, sizeof(token->creator), creator);
    LIST_INIT(&token->uses);
    TAILQ_INSERT_TAIL(&tokens->live, token, link);
    device_watch(token->device, &token->watch, on_writing);
    return token;
}

static enum token_fault why_not_live(const struct tokens *tokens, const uint8_t bytes[TOKEN_LEN])
{
    uint64_t number = token_number(bytes);
    const struct tombstone *tombstone = &tokens->tombstones[number % TOKEN_REMEMBERED];
    uint8_t digest[TOKEN_DIGEST_LEN];

    if (tombstone->cause == TOKEN_FINE || tombstone->number != number ||
        !token_digest(bytes, digest))
        return token_why_unknown(bytes, tokens->services->config->name);
    if (CRYPTO_memcmp(digest, tombstone->digest, sizeof(digest)) != 0)
        return TOKEN_CORRUPT;
    return tombstone->cause;
}

struct token *token_find(struct tokens *tokens, const uint8_t bytes[TOKEN_LEN],
                         enum token_fault *fault)
{
    struct token *token;

    sweep(tokens);
    TAILQ_FOREACH (token, &tokens->live, link) {
        /* The number is public; the time taken for the rest says nothing of the secret. */
        if (token_number(token->bytes) != token_number(bytes))
            continue;
        if (CRYPTO_memcmp(token->bytes, bytes, TOKEN_LEN) == 0)
            return token;
        *fault = TOKEN_CORRUPT;
        return NULL;
    }
    *fault = why_not_live(tokens, bytes);
    return NULL;
}

struct scsi_result tokens_report_all(struct command *command, struct builder *data)
{
    struct tokens *tokens = command->services->tokens;
    const struct token *token;

    sweep(tokens);
    builder_zeros(data, 8);
    TAILQ_FOREACH (token, &tokens->live, link) {
        if (token->unit == command->unit)
            builder_bytes(data, token->bytes, TOKEN_PUBLIC_LEN);
    }
    builder_set_length(data, 0, 4);
    return scsi_good();
}

void token_use_begin(struct token_use *use, struct token *token,
                     void (*cancelled)(struct token_use *))
{
    use->token = token;
    use->cancelled = cancelled;
    LIST_INSERT_HEAD(&token->uses, use, link);
}

static void refresh(struct tokens *tokens, struct token *token)
{
    token->expires_ns = now_ns(tokens) + token->timeout_ns;
    TAILQ_REMOVE(&tokens->live, token, link);
    TAILQ_INSERT_TAIL(&tokens->live, token, link);
}

void token_use_end(struct token_use *use, enum use_ending ending)
{
    struct token *token = use->token;
    if (!token)
        return;

    struct tokens *tokens = token->tokens;
    if (token->unit && ending == USE_ENDS_SERVED)
        refresh(tokens, token);
    if (token->unit && ending == USE_ENDS_DELETING)
        retire(tokens, token, TOKEN_DELETED);

    use->token = NULL;
    LIST_REMOVE(use, link);
    if (!token->unit && idle(token))
        token_free(token);
}
