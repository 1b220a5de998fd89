/* The key=value text of login and text PDUs (RFC 7143 6.1). */
#pragma once

#include "transports/scsi/bytes.h"

/* The most text in one request, however many PDUs carry it. */
#define PAIRS_MAX_BYTES (16 * KIB)

struct pair {
    char key[64];
    const char *value; /* inside the text */
};

/* Returns false at the end of the text, and at a malformed pair, which stays in @rest. */
bool pair_take(struct view *rest, struct pair *out);
bool pairs_valid(struct view text);
/* The first value of @key, or NULL. */
const char *pairs_find(struct view text, const char *key);

void pair_add(struct builder *text, const char *key, const char *value);
void pair_add_number(struct builder *text, const char *key, uint32_t value);

/* Takes the next item off a comma-separated list; one that does not fit comes out empty. */
bool value_next_item(const char **list, char *out, size_t size);
bool value_lists(const char *list, const char *item);
/* Decimal, or hexadecimal after "0x". */
bool value_number(const char *value, uint32_t *out);
/* Hexadecimal after "0x", or base64 after "0b". Returns the length: 0 if malformed or too long. */
size_t value_binary(const char *value, uint8_t *out, size_t size);
