#include "daemon/config/textfile.h"

#include <errno.h>
#include <iconv.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define UTF8_MARK "\xef\xbb\xbf"
#define DOS_END_OF_FILE '\x1a'

int textfile_read(int fd, size_t max_bytes, uint8_t **out, size_t *out_len)
{
    uint8_t *bytes = malloc(max_bytes + 1);
    size_t len = 0;

    if (!bytes)
        return -ENOMEM;
    while (len <= max_bytes) {
        ssize_t got = read(fd, bytes + len, max_bytes + 1 - len);

        if (got == 0) {
            *out = bytes;
            *out_len = len;
            return 0;
        }
        if (got > 0)
            len += (size_t)got;
        else if (errno != EINTR)
            break;
    }
    int error = len > max_bytes ? -EFBIG : -errno;

    free(bytes);
    return error;
}

static bool starts_with(struct view bytes, const char *prefix, size_t len)
{
    return bytes.len >= len && memcmp(bytes.data, prefix, len) == 0;
}

/* NULL for a text of single bytes. Without a mark, an ASCII first character gives UTF-16 away. */
static const char *wide_encoding(struct view bytes)
{
    if (starts_with(bytes, "\xff\xfe\0\0", 4))
        return "UTF-32LE";
    if (starts_with(bytes, "\0\0\xfe\xff", 4))
        return "UTF-32BE";
    if (starts_with(bytes, "\xff\xfe", 2) || (bytes.len >= 2 && bytes.data[0] && !bytes.data[1]))
        return "UTF-16LE";
    if (starts_with(bytes, "\xfe\xff", 2) || (bytes.len >= 2 && !bytes.data[0] && bytes.data[1]))
        return "UTF-16BE";
    return NULL;
}

/* Converts as far as it can, and returns whether that was all. */
static bool convert(const char *encoding, struct view bytes, char *out, size_t room, size_t *len)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    char *from = (char *)bytes.data, *to = out;

    *len = 0;
    if ((intptr_t)converter == -1)
        return false;
    iconv(converter, &from, &bytes.len, &to, &room);
    iconv_close(converter);
    *len = (size_t)(to - out);
    return bytes.len == 0;
}

/* Stops at a NUL, and returns whether there was none. */
static bool unify_line_ends(char *text, size_t len, unsigned *lines)
{
    size_t from = starts_with((struct view){ (uint8_t *)text, len }, UTF8_MARK, 3) ? 3 : 0, to = 0;

    if (len > from && text[len - 1] == DOS_END_OF_FILE)
        len--;
    for (*lines = 1; from < len && text[from]; from++) {
        char c = text[from];

        if (c == '\r' && text[from + 1] == '\n')
            continue;
        if (c == '\r')
            c = '\n';
        *lines += c == '\n';
        text[to++] = c;
    }
    text[to] = '\0';
    return from == len;
}

int textfile_decode(struct view bytes, char **out, unsigned *bad_line)
{
    const char *encoding = wide_encoding(bytes);
    size_t room = 2 * bytes.len, len = bytes.len;
    char *text = calloc(1, room + 1);
    bool whole = true;

    if (!text)
        return -ENOMEM;
    if (encoding)
        whole = convert(encoding, bytes, text, room, &len);
    else if (len > 0)
        memcpy(text, bytes.data, len);
    if (!unify_line_ends(text, len, bad_line) || !whole) {
        free(text);
        return -EILSEQ;
    }
    *out = text;
    return 0;
}

int textfile_read_line(int fd, const char *path, size_t max_bytes, char *out, size_t size,
                       struct errmsg *errmsg)
{
    uint8_t *bytes = NULL;
    size_t len = 0;
    int error = textfile_read(fd, max_bytes, &bytes, &len);

    if (error)
        return errmsg_set(errmsg, error, "cannot read %s: %s", path, strerror(-error));

    char *text;
    unsigned line;

    error = textfile_decode((struct view){ bytes, len }, &text, &line);
    if (len > 0)
        explicit_bzero(bytes, len);
    free(bytes);
    if (error == -ENOMEM)
        return errmsg_set(errmsg, error, "out of memory");
    if (error)
        return errmsg_set(errmsg, error, "%s is not a text file", path);

    len = strcspn(text, "\n");
    if (len == 0 || len >= size || text[len + strspn(text + len, "\n")])
        error =
            errmsg_set(errmsg, -EINVAL, "%s must hold one line of 1 to %zu bytes", path, size - 1);
    else
        text_format(out, size, "%.*s", (int)len, text);
    explicit_bzero(text, strlen(text));
    free(text);
    return error;
}

/* No-break, narrow no-break, zero-width and ideographic spaces follow the plain ones. */
static const char *const spaces[] = {
    " ", "\t", "\n", "\f", "\v", "\u00a0", "\u202f", "\u200b", "\u3000", UTF8_MARK,
};

static const struct quote {
    const char *open, *close;
} quotes[] = {
    { "\"", "\"" },         { "'", "'" },           { "\u201c", "\u201d" },
    { "\u2018", "\u2019" }, { "\u201e", "\u201c" },
};

static size_t space_at(const char *text)
{
    for (size_t i = 0; i < COUNT_OF(spaces); i++)
        if (*text == *spaces[i] && strncmp(text, spaces[i], strlen(spaces[i])) == 0)
            return strlen(spaces[i]);
    return 0;
}

char *trim(char *text)
{
    while (space_at(text))
        text += space_at(text);

    char *end = text;

    for (char *at = text; *at;) {
        size_t space = space_at(at);

        at += space ? space : 1;
        if (!space)
            end = at;
    }
    *end = '\0';
    return text;
}

static const struct quote *quote_at(const char *text)
{
    for (size_t i = 0; i < COUNT_OF(quotes); i++)
        if (strncmp(text, quotes[i].open, strlen(quotes[i].open)) == 0)
            return &quotes[i];
    return NULL;
}

static char *closing_quote(char *text, const struct quote *quote)
{
    return strstr(text + strlen(quote->open), quote->close);
}

char *strip_comment(char *text)
{
    bool word_starts = true;

    for (char *at = text; *at;) {
        const struct quote *quote = word_starts ? quote_at(at) : NULL;
        size_t space = space_at(at);

        if (word_starts && (*at == '#' || *at == ';')) {
            *at = '\0';
        } else if (quote) {
            at = closing_quote(at, quote);
            if (!at)
                break;
            at += strlen(quote->close);
        } else {
            word_starts = space > 0;
            at += space ? space : 1;
        }
    }
    return trim(text);
}

char *unquote(char *text)
{
    const struct quote *quote = quote_at(text);

    if (!quote)
        return text;

    char *close = closing_quote(text, quote);

    if (!close)
        return NULL;
    if (close[strlen(quote->close)])
        return text;
    *close = '\0';
    return text + strlen(quote->open);
}
