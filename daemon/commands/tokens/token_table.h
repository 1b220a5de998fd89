/* The live tokens, and why the dead ones ended.
 *
 * A token holds no data. It stands for ranges of a disk for as long as nothing writes to them,
 * which it learns from a write watch. */
#pragma once

#include "daemon/commands/tokens/lists.h"
#include "daemon/commands/tokens/tokens.h"

struct token_use;

/* Read-only outside token_table.c. */
struct token {
    uint8_t bytes[TOKEN_LEN];
    struct unit *unit; /* NULL once the token has ended */
    struct device *device;
    struct range_list source;

    struct tokens *tokens;
    TAILQ_ENTRY(token) link;
    LIST_HEAD(, token_use) uses;
    struct write_watch watch;
    char creator[ISCSI_NAME_SIZE];
    uint8_t digest[TOKEN_DIGEST_LEN];
    uint64_t timeout_ns, expires_ns;
};

/* Keeps a token in memory, and from expiring. Zero it before use. */
struct token_use {
    LIST_ENTRY(token_use) link;
    struct token *token;
    const struct device *destination;
    /* The source is about to change. May run more than once, and must not end any use. */
    void (*cancelled)(struct token_use *);
};

/* Makes a token for the command's disk, to whose ranges no write may be under way. Returns NULL if
 * there is no room. Like any token without a use, it may be gone once the caller returns. */
const struct token *token_create(const struct command *command, const struct populate_list *list);
/* Returns NULL, with the reason in @fault, unless every byte is that of a live token. */
struct token *token_find(struct tokens *tokens, const uint8_t bytes[TOKEN_LEN],
                         enum token_fault *fault);
/* REPORT ALL ROD TOKENS: only those of the unit addressed, which the asker has the right to read.
 */
command_report_fn tokens_report_all;
/* @unit is letting go of its disk, so the tokens made on it end. */
void tokens_cancel_unit(struct services *services, const struct unit *unit);

void token_use_begin(struct token_use *use, struct token *token,
                     void (*cancelled)(struct token_use *));

enum use_ending {
    USE_ENDS_REFUSED, /* as if it had never begun */
    USE_ENDS_SERVED,  /* restarts the inactivity timeout */
    USE_ENDS_DELETING,
};

/* Harmless on a use that has not begun. */
void token_use_end(struct token_use *use, enum use_ending ending);
