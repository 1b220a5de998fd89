#include "transports/target/login/pairs.h"

#include "transports/support/text.h"

#include <string.h>
#include <strings.h>

bool pair_take(struct view *rest, struct pair *out)
{
    struct view taken;

    /* Some initiators count their padding as text. */
    while (rest->len > 0 && rest->data[0] == '\0')
        view_take(rest, 1, &taken);
    if (rest->len == 0 || !memchr(rest->data, '\0', rest->len))
        return false;

    const char *text = (const char *)rest->data;
    size_t key_len = strcspn(text, "=");
    if (key_len == 0 || key_len >= sizeof out->key || text[key_len] != '=')
        return false;
    memcpy(out->key, text, key_len);
    out->key[key_len] = '\0';
    out->value = text + key_len + 1;
    return view_take(rest, strlen(text) + 1, &taken);
}

bool pairs_valid(struct view text)
{
    struct pair pair;
    while (pair_take(&text, &pair))
        continue;
    return text.len == 0;
}

const char *pairs_find(struct view text, const char *key)
{
    struct pair pair;
    while (pair_take(&text, &pair)) {
        if (strcmp(pair.key, key) == 0)
            return pair.value;
    }
    return NULL;
}

void pair_add(struct builder *text, const char *key, const char *value)
{
    builder_bytes(text, key, strlen(key));
    builder_bytes(text, "=", 1);
    builder_bytes(text, value, strlen(value) + 1);
}

void pair_add_number(struct builder *text, const char *key, uint32_t value)
{
    char digits[16];
    text_format(digits, sizeof digits, "%u", value);
    pair_add(text, key, digits);
}

bool value_next_item(const char **list, char *out, size_t size)
{
    if (**list == '\0')
        return false;
    size_t len = strcspn(*list, ",");
    size_t kept = len < size ? len : 0;
    memcpy(out, *list, kept);
    out[kept] = '\0';
    *list += len + ((*list)[len] == ',');
    return true;
}

bool value_lists(const char *list, const char *item)
{
    char next[32];
    while (value_next_item(&list, next, sizeof next)) {
        if (strcmp(next, item) == 0)
            return true;
    }
    return false;
}

bool value_number(const char *value, uint32_t *out)
{
    uint8_t bytes[8];
    uint64_t number;

    if (strncasecmp(value, "0x", 2) == 0) {
        size_t len = value_binary(value, bytes, sizeof bytes);
        number = len > 0 ? get_be(bytes, len) : UINT64_MAX;
    } else if (text_parse_number(value, UINT32_MAX, &number) != 0) {
        return false;
    }
    if (number > UINT32_MAX)
        return false;
    *out = (uint32_t)number;
    return true;
}

static size_t decode_hex(const char *digits, uint8_t *out, size_t size)
{
    if (strlen(digits) % 2 == 0)
        return text_parse_hex(digits, '\0', out, size);
    /* An odd count has a leading zero left off. */
    if (text_parse_hex((char[]){ '0', digits[0], '\0' }, '\0', out, size) == 0)
        return 0;
    size_t len = 1 + text_parse_hex(digits + 1, '\0', out + 1, size - 1);
    return len > 1 || digits[1] == '\0' ? len : 0;
}

static size_t decode_base64(const char *digits, uint8_t *out, size_t size)
{
    static const char alphabet[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    size_t count = strspn(digits, alphabet);
    size_t len = 0;
    unsigned bits = 0, bit_count = 0;

    if (count * 6 / 8 > size || digits[count + strspn(digits + count, "=")] != '\0')
        return 0;
    for (size_t i = 0; i < count; i++) {
        bits = (bits & 0xff) << 6 | (unsigned)(strchr(alphabet, digits[i]) - alphabet);
        bit_count += 6;
        if (bit_count >= 8) {
            bit_count -= 8;
            out[len++] = (uint8_t)(bits >> bit_count);
        }
    }
    return len;
}

size_t value_binary(const char *value, uint8_t *out, size_t size)
{
    if (strncasecmp(value, "0x", 2) == 0)
        return decode_hex(value + 2, out, size);
    if (strncasecmp(value, "0b", 2) == 0)
        return decode_base64(value + 2, out, size);
    return 0;
}
