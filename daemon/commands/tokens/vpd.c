/* The descriptors of VPD page 8Fh that concern tokens (SPC-4 7.8.17, SBC-4 6.6). */
#include "daemon/commands/tokens/format.h"
#include "daemon/commands/tokens/token_limits.h"
#include "daemon/commands/tokens/tokens.h"

#define DESCRIPTOR_ROD_LIMITS 0x0000
#define DESCRIPTOR_TOKEN_FEATURES 0x0106
#define DESCRIPTOR_ROD_TYPES 0x0108

#define ROD_ACCEPTED 0x02
#define ROD_ISSUED 0x01

static const struct {
    uint32_t type;
    uint8_t uses;
} rod_types[] = {
    { ROD_POINT_IN_TIME, ROD_ACCEPTED | ROD_ISSUED },
    { ROD_CHANGE_VULNERABLE, ROD_ACCEPTED | ROD_ISSUED },
    { ROD_ZEROS, ROD_ACCEPTED },
};

/* Appends a descriptor of zeros, @len bytes with its header, and returns its offset. */
static size_t add_descriptor(struct builder *page, uint16_t type, size_t len)
{
    size_t at = builder_zeros(page, len);

    builder_set(page, at, 2, type);
    builder_set(page, at + 2, 2, len - 4);
    return at;
}

/* 0, which states no limit, if the disk has never been ready and its block length is unknown. */
static uint64_t in_blocks(const struct unit *unit, uint64_t bytes)
{
    return unit->disk.block_len > 0 ? bytes / unit->disk.block_len : 0;
}

void tokens_append_limits(const struct unit *unit, struct builder *page)
{
    size_t at = add_descriptor(page, DESCRIPTOR_ROD_LIMITS, 36);

    builder_set(page, at + 10, 2, TOKEN_MAX_RANGES);
    builder_set(page, at + 12, 4, TOKEN_MAX_TIMEOUT_S);
    builder_set(page, at + 16, 4, TOKEN_DEFAULT_TIMEOUT_S);
    builder_set(page, at + 20, 8, in_blocks(unit, TOKEN_MAX_BYTES));
    builder_set(page, at + 28, 8, in_blocks(unit, TOKEN_OPTIMAL_BYTES));
}

static void append_token_features(struct builder *page)
{
    const size_t header_len = 48, block_features_len = 48;
    size_t at = add_descriptor(page, DESCRIPTOR_TOKEN_FEATURES, header_len + block_features_len);

    builder_set(page, at + 20, 4, UINT32_MAX); /* a token lives for as long as it is used */
    builder_set(page, at + 24, 4, TOKEN_MAX_TIMEOUT_S);
    builder_set(page, at + 46, 2, block_features_len);

    at += header_len;
    builder_set(page, at + 2, 2, block_features_len - 4);
    builder_set(page, at + 6, 2, 1);
    builder_set(page, at + 8, 8, TOKEN_MAX_BYTES);
    for (size_t optimal = 16; optimal <= 32; optimal += 8)
        builder_set(page, at + optimal, 8, TOKEN_OPTIMAL_BYTES);
}

static void append_rod_types(struct builder *page)
{
    const size_t entry_len = 64, list_len = COUNT_OF(rod_types) * entry_len;
    size_t at = add_descriptor(page, DESCRIPTOR_ROD_TYPES, 8 + list_len);

    builder_set(page, at + 6, 2, list_len);
    for (size_t i = 0; i < COUNT_OF(rod_types); i++) {
        size_t entry = at + 8 + i * entry_len;
        builder_set(page, entry, 4, rod_types[i].type);
        builder_set(page, entry + 4, 1, rod_types[i].uses);
    }
}

void tokens_append_features(const struct unit *unit, struct builder *page)
{
    (void)unit;
    append_token_features(page);
    append_rod_types(page);
}
