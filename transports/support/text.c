#include "transports/support/text.h"

#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

static const char size_prefixes[] = "KMGTPE";

__attribute__((format(printf, 3, 0))) static bool format_into(char *out, size_t size,
                                                              const char *format, va_list arguments)
{
    int len = vsnprintf(out, size, format, arguments);
    return len >= 0 && (size_t)len < size;
}

int(errmsg_set)(struct errmsg *errmsg, int error, const char *format, ...)
{
    if (!errmsg)
        return error;
    struct errmsg fresh;
    va_list arguments;
    va_start(arguments, format);
    format_into(fresh.text, sizeof(fresh.text), format, arguments);
    va_end(arguments);
    text_copy(errmsg->text, sizeof(errmsg->text), fresh.text);
    return error;
}

struct errmsg errmsg_of(const char *format, ...)
{
    struct errmsg errmsg;
    va_list arguments;
    va_start(arguments, format);
    format_into(errmsg.text, sizeof(errmsg.text), format, arguments);
    va_end(arguments);
    return errmsg;
}

bool text_copy(char *out, size_t size, const char *text)
{
    size_t len = strnlen(text, size - 1);
    bool whole = text[len] == '\0';
    memmove(out, text, len);
    out[len] = '\0';
    return whole;
}

bool text_format(char *out, size_t size, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    bool whole = format_into(out, size, format, arguments);
    va_end(arguments);
    return whole;
}

bool text_append(char *out, size_t size, const char *format, ...)
{
    size_t used = strnlen(out, size - 1);
    va_list arguments;
    va_start(arguments, format);
    bool whole = format_into(out + used, size - used, format, arguments);
    va_end(arguments);
    return whole;
}

bool text_hex(char *out, size_t size, const uint8_t *bytes, size_t len)
{
    static const char digits[] = "0123456789abcdef";
    size_t count = min_u64(len, (size - 1) / 2);
    for (size_t i = 0; i < count; i++) {
        *out++ = digits[bytes[i] >> 4];
        *out++ = digits[bytes[i] & 0xf];
    }
    *out = '\0';
    return count == len;
}

void text_lower(char *text)
{
    for (; *text; text++)
        *text = (char)tolower((unsigned char)*text);
}

/* Controls, and the characters that break a line or reorder the text around them. */
static bool disturbs_display(uint32_t code)
{
    return code < 0x20 || (code >= 0x7f && code < 0xa0) || (code >= 0x2028 && code <= 0x202e) ||
           (code >= 0x2066 && code <= 0x2069);
}

/* The length of the UTF-8 character at @text, or 0 if it is malformed or unsafe to show. */
static size_t printable_len(const unsigned char *text)
{
    static const uint32_t smallest[] = { 0, 0, 0x80, 0x800, 0x10000 };
    if (text[0] < 0x80)
        return disturbs_display(text[0]) ? 0 : 1;
    if (text[0] < 0xc0 || text[0] >= 0xf8)
        return 0;
    size_t len = text[0] >= 0xf0 ? 4 : text[0] >= 0xe0 ? 3 : 2;
    uint32_t code = text[0] & (0x7fU >> len);
    for (size_t i = 1; i < len; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3fU);
    }
    bool surrogate = code >= 0xd800 && code < 0xe000;
    return code < smallest[len] || code > 0x10ffff || surrogate || disturbs_display(code) ? 0 : len;
}

/* Bytes that are unsafe to show, and those in @also, become @prefix and two hex digits. */
static bool escape(char *out, size_t size, const char *text, const char *prefix, const char *also)
{
    size_t used = 0, escape_len = strlen(prefix) + 2;
    while (*text) {
        size_t len = strchr(also, *text) ? 0 : printable_len((const unsigned char *)text);
        if (size - used <= (len ? len : escape_len))
            break;
        if (len) {
            memcpy(out + used, text, len);
            used += len;
            text += len;
        } else {
            text_format(out + used, size - used, "%s%02x", prefix, (unsigned char)*text++);
            used += escape_len;
        }
    }
    out[used] = '\0';
    return *text == '\0';
}

bool text_escape(char *out, size_t size, const char *text)
{
    return escape(out, size, text, "\\x", "");
}

bool text_percent_encode(char *out, size_t size, const char *text, const char *reserved)
{
    assert(strchr(reserved, '%'));
    return escape(out, size, text, "%", reserved);
}

/* The byte that two hex digits at @text spell, or -1. */
static int hex_byte(const char *text)
{
    if (!isxdigit((unsigned char)text[0]) || !isxdigit((unsigned char)text[1]))
        return -1;
    return (int)strtol((char[]){ text[0], text[1], '\0' }, NULL, 16);
}

bool text_percent_decode(char *out, size_t size, const char *text)
{
    size_t len = 0;
    while (*text && len + 1 < size) {
        int byte = *text == '%' ? hex_byte(text + 1) : (unsigned char)*text;
        if (byte <= 0)
            break;
        text += *text == '%' ? 3 : 1;
        out[len++] = (char)byte;
    }
    out[len] = '\0';
    return *text == '\0';
}

size_t text_parse_hex(const char *text, char separator, uint8_t *out, size_t room)
{
    size_t len = 0;
    for (; *text; text += 2) {
        if (separator && len > 0 && *text++ != separator)
            return 0;
        int byte = hex_byte(text);
        if (byte < 0 || len == room)
            return 0;
        out[len++] = (uint8_t)byte;
    }
    return len;
}

bool text_parse_hex_number(const char *text, size_t digits, uint64_t *out)
{
    assert(digits > 0 && digits <= 16);
    if (strspn(text, "0123456789abcdefABCDEF") != digits || text[digits] != '\0')
        return false;
    *out = strtoull(text, NULL, 16);
    return true;
}

static int take_number(const char **text, uint64_t *out)
{
    if (!isdigit((unsigned char)**text))
        return -EINVAL;
    errno = 0;
    *out = strtoull(*text, (char **)text, 10);
    return -errno;
}

int text_parse_number(const char *text, uint64_t max, uint64_t *out)
{
    uint64_t value;
    int error = take_number(&text, &value);
    if (error == -EINVAL || *text)
        return -EINVAL;
    if (error || value > max)
        return -ERANGE;
    *out = value;
    return 0;
}

/* Returns the unit in bytes, or 0 if @text is none. */
static uint64_t parse_unit(const char *text)
{
    text += strspn(text, " \t");
    if (!*text || strcasecmp(text, "b") == 0)
        return 1;
    const char *prefix = strchr(size_prefixes, toupper((unsigned char)*text++));
    if (!prefix || (*text && strcasecmp(text, "b") != 0 && strcasecmp(text, "ib") != 0))
        return 0;
    return KIB << (10 * (prefix - size_prefixes));
}

int text_parse_size(const char *text, uint64_t *out_bytes)
{
    uint64_t bytes;
    int error = take_number(&text, &bytes);
    if (error)
        return error;
    size_t decimals = *text == '.' ? strspn(text + 1, "0123456789") : 0;
    uint64_t unit = parse_unit(decimals ? text + 1 + decimals : text);
    if (unit == 0 || (decimals > 0 && unit == 1))
        return -EINVAL;
    uint64_t fraction = 0;
    for (size_t i = decimals; i > 0; i--)
        fraction = (fraction + (uint64_t)(text[i] - '0') * unit) / 10;
    if (__builtin_mul_overflow(bytes, unit, &bytes))
        return -ERANGE;
    *out_bytes = bytes + fraction;
    return 0;
}

struct size_text text_size(uint64_t bytes)
{
    struct size_text out;
    if (bytes < KIB) {
        text_format(out.text, sizeof(out.text), "%" PRIu64 " B", bytes);
        return out;
    }
    const char *prefix = size_prefixes;
    double value = (double)bytes / 1024;
    for (; value >= 1023.95; prefix++)
        value /= 1024;
    text_format(out.text, sizeof(out.text), "%.1f %ciB", value, *prefix);
    return out;
}

struct count_text text_count(uint64_t count, const char *noun)
{
    struct count_text out;
    text_format(out.text, sizeof(out.text), "%" PRIu64 " %s%s", count, noun, count == 1 ? "" : "s");
    return out;
}
