/* Big-endian fields, bounded views of received bytes, and a builder for bytes to send.
 *
 * A parser takes a view of each structure with view_slice() or view_take(), which check the
 * length, and then reads the fields of that view at constant offsets. */
#pragma once

#include "transports/support/base.h"

static inline uint64_t get_be(const uint8_t *at, size_t width)
{
    uint64_t value = 0;
    for (size_t i = 0; i < width; i++)
        value = value << 8 | at[i];
    return value;
}

static inline void put_be(uint8_t *at, size_t width, uint64_t value)
{
    for (size_t i = width; i-- > 0; value >>= 8)
        at[i] = (uint8_t)value;
}

static inline uint16_t get_be16(const uint8_t *at)
{
    return (uint16_t)get_be(at, 2);
}

static inline uint32_t get_be24(const uint8_t *at)
{
    return (uint32_t)get_be(at, 3);
}

static inline uint32_t get_be32(const uint8_t *at)
{
    return (uint32_t)get_be(at, 4);
}

static inline uint64_t get_be64(const uint8_t *at)
{
    return get_be(at, 8);
}

/* Where a table says that a number stands. One with a width of 0 is absent, and reads as 0. */
struct wire_field {
    uint8_t at, width;
};

static inline uint64_t get_field(const uint8_t *bytes, struct wire_field field)
{
    return get_be(bytes + field.at, field.width);
}

struct view {
    const uint8_t *data;
    size_t len;
};

/* Both return false, and change nothing, if the bytes are not all there. */
bool view_slice(struct view whole, size_t at, size_t len, struct view *out);
bool view_take(struct view *rest, size_t len, struct view *out);
/* Takes a string and its NUL off @rest. NULL, with nothing changed, if there is no NUL. */
const char *view_take_string(struct view *rest);
/* True of an empty one too. */
bool view_is_zeros(struct view bytes);

/* Grows as needed; start from { 0 }. After a failed allocation it ignores every call and keeps
 * @failed set, so callers check once, at the end. */
struct builder {
    uint8_t *data;
    size_t len, capacity;
    bool failed;
};

/* Each append returns the offset of what it added. */
size_t builder_zeros(struct builder *builder, size_t len);
size_t builder_bytes(struct builder *builder, const void *bytes, size_t len);
size_t builder_be(struct builder *builder, size_t width, uint64_t value);
/* Appends zeros until the bytes from @start on are a multiple of @unit. */
void builder_pad(struct builder *builder, size_t start, size_t unit);
/* Overwrites a field that was appended earlier. */
void builder_set(struct builder *builder, size_t at, size_t width, uint64_t value);
/* Sets a length field to the count of bytes that follow it. */
void builder_set_length(struct builder *builder, size_t at, size_t width);
struct view builder_view(const struct builder *builder);
void builder_done(struct builder *builder);
