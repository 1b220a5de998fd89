/* Bounded strings, numbers and sizes as people write them, and error messages in words. */
#pragma once

#include "transports/support/base.h"

/* Why something failed, for a person: lower case, no full stop, names the thing and the cause. */
struct errmsg {
    char text[512];
};

/* Returns @error, so that `return errmsg_set(errmsg, -EINVAL, ...)` reads well. The arguments
 * may include errmsg->text. @errmsg may be NULL. */
PRINTF_LIKE(3) int errmsg_set(struct errmsg *errmsg, int error, const char *format, ...);

PRINTF_LIKE(1) struct errmsg errmsg_of(const char *format, ...);

/* The analyzer does not look into variadic calls, so it has to be shown the result. */
#ifdef __clang_analyzer__
static inline int errmsg_error(int returned, int error)
{
    (void)returned;
    return error;
}
#define errmsg_set(errmsg, error, ...) errmsg_error(errmsg_set(errmsg, error, __VA_ARGS__), error)
#endif

/* These always terminate @out, and return false if they had to cut it. */
bool text_copy(char *out, size_t size, const char *text);
PRINTF_LIKE(3) bool text_format(char *out, size_t size, const char *format, ...);
PRINTF_LIKE(3) bool text_append(char *out, size_t size, const char *format, ...);
bool text_hex(char *out, size_t size, const uint8_t *bytes, size_t len);
/* Turns ASCII capitals into lower case, in place. */
void text_lower(char *text);
/* Makes outside text safe for a terminal, a log or JSON: control characters and bytes that are
 * not UTF-8 become \xNN. */
bool text_escape(char *out, size_t size, const char *text);
/* Turns the same bytes into %NN, and also the characters in @reserved, which must include '%'. */
bool text_percent_encode(char *out, size_t size, const char *text, const char *reserved);
/* Also returns false at %00, and at a '%' without two hex digits. */
bool text_percent_decode(char *out, size_t size, const char *text);

/* Pairs of hex digits, with @separator between them unless that is '\0'. Returns the count of
 * bytes, or 0 if @text is anything else or they do not fit. */
size_t text_parse_hex(const char *text, char separator, uint8_t *out, size_t room);
/* Exactly @digits hex digits. */
bool text_parse_hex_number(const char *text, size_t digits, uint64_t *out);
/* Decimal digits only. Returns 0, -EINVAL or -ERANGE. */
int text_parse_number(const char *text, uint64_t max, uint64_t *out);
/* "4096", "10G", "10 GiB", "1.5t", "10GB": every unit is a power of 1024. The same returns. */
int text_parse_size(const char *text, uint64_t *out_bytes);

struct size_text {
    char text[24];
};

/* "512 B", "1.5 GiB". */
struct size_text text_size(uint64_t bytes);

struct count_text {
    char text[64];
};

/* "1 byte", "2 bytes", for a @noun whose plural adds an s. */
struct count_text text_count(uint64_t count, const char *noun);
