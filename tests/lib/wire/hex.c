#include "tests/lib/wire/hex.h"

#include "tests/lib/fixtures/fixtures.h"
#include "transports/support/text.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

/* Counts the bytes, and writes them too if @out is given. */
static size_t decode(const char *text, uint8_t *out)
{
    size_t len = 0;
    while (*(text += strspn(text, " "))) {
        if (!isxdigit((unsigned char)text[0]) || !isxdigit((unsigned char)text[1]))
            fixture_fail("not hex: %s", text);
        int byte = (int)strtoul((char[]){ text[0], text[1], '\0' }, NULL, 16);
        char *rest = (char *)text + 2;
        size_t repeats = *rest == '*' ? strtoul(rest + 1, &rest, 10) : 1;
        if (out)
            memset(out + len, byte, repeats);
        len += repeats;
        text = rest;
    }
    return len;
}

struct view hex(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const char *text = scratch_vtext(format, arguments);
    va_end(arguments);
    uint8_t *bytes = scratch_alloc(decode(text, NULL) + 1);
    return (struct view){ bytes, decode(text, bytes) };
}

void check_hex(const uint8_t *data, size_t len, struct view expected, const char *file, int line)
{
    if (len == expected.len && (len == 0 || memcmp(data, expected.data, len) == 0))
        return;
    char found[1024], wanted[1024];
    text_hex(found, sizeof(found), data, len);
    text_hex(wanted, sizeof(wanted), expected.data, expected.len);
    fixture_fail("%s:%d:\n   found %s\nexpected %s", file, line, found, wanted);
}
