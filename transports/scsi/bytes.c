#include "transports/scsi/bytes.h"

#include <assert.h>
#include <isa-l/mem_routines.h>
#include <stdlib.h>
#include <string.h>

bool view_slice(struct view whole, size_t at, size_t len, struct view *out)
{
    if (!range_fits(at, len, whole.len))
        return false;
    *out = (struct view){ at ? whole.data + at : whole.data, len };
    return true;
}

bool view_take(struct view *rest, size_t len, struct view *out)
{
    struct view whole = *rest;
    return view_slice(whole, 0, len, out) && view_slice(whole, len, whole.len - len, rest);
}

const char *view_take_string(struct view *rest)
{
    const uint8_t *end = rest->len > 0 ? memchr(rest->data, '\0', rest->len) : NULL;
    struct view string;
    if (!end || !view_take(rest, (size_t)(end - rest->data) + 1, &string))
        return NULL;
    return (const char *)string.data;
}

bool view_is_zeros(struct view bytes)
{
    return bytes.len == 0 || isal_zero_detect((void *)bytes.data, bytes.len) == 0;
}

/* With no @bytes, it appends zeros. */
size_t builder_bytes(struct builder *builder, const void *bytes, size_t len)
{
    size_t at = builder->len;
    if (!builder->failed && len > builder->capacity - at) {
        size_t capacity = max_u64(max_u64(2 * builder->capacity, 256), at + len);
        uint8_t *data = len < GIB ? realloc(builder->data, capacity) : NULL;
        builder->failed = !data;
        if (data) {
            builder->data = data;
            builder->capacity = capacity;
        }
    }
    if (builder->failed || len == 0)
        return at;
    if (bytes)
        memcpy(builder->data + at, bytes, len);
    else
        memset(builder->data + at, 0, len);
    builder->len += len;
    return at;
}

size_t builder_zeros(struct builder *builder, size_t len)
{
    return builder_bytes(builder, NULL, len);
}

size_t builder_be(struct builder *builder, size_t width, uint64_t value)
{
    size_t at = builder_zeros(builder, width);
    builder_set(builder, at, width, value);
    return at;
}

void builder_pad(struct builder *builder, size_t start, size_t unit)
{
    size_t len = builder->len - start;
    builder_zeros(builder, round_up(len, unit) - len);
}

void builder_set(struct builder *builder, size_t at, size_t width, uint64_t value)
{
    if (builder->failed)
        return;
    assert(range_fits(at, width, builder->len));
    put_be(builder->data + at, width, value);
}

void builder_set_length(struct builder *builder, size_t at, size_t width)
{
    builder_set(builder, at, width, builder->len - at - width);
}

struct view builder_view(const struct builder *builder)
{
    return (struct view){ builder->data, builder->len };
}

void builder_done(struct builder *builder)
{
    free(builder->data);
    *builder = (struct builder){ 0 };
}
