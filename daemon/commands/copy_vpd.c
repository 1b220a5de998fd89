/* SPC-4 7.8.17 and SBC-4 6.6. Each function appends what follows a descriptor's four-byte header.
 */
#include "daemon/commands/copy_vpd.h"

#include "daemon/commands/tokens/format.h"
#include "daemon/commands/tokens/token_limits.h"
#include "daemon/commands/xcopy/copy_results.h"

#define ROD_ACCEPTED 0x02
#define ROD_ISSUED 0x01

static void describe_rod_limits(const struct command *command, struct builder *page)
{
    uint32_t block_len = command->unit->lun->disk->block_len;

    builder_zeros(page, 6);
    builder_be(page, 2, TOKEN_MAX_RANGES);
    builder_be(page, 4, TOKEN_MAX_TIMEOUT_S);
    builder_be(page, 4, TOKEN_DEFAULT_TIMEOUT_S);
    /* 0 states no limit, for a disk that has never been ready. */
    builder_be(page, 8, block_len > 0 ? TOKEN_MAX_BYTES / block_len : 0);
    builder_be(page, 8, block_len > 0 ? TOKEN_OPTIMAL_BYTES / block_len : 0);
}

static void describe_commands(const struct command *command, struct builder *page)
{
    size_t length_at = builder_zeros(page, 1);
    for (unsigned opcode = OP_COPY_OUT; opcode <= OP_COPY_IN; opcode++) {
        builder_be(page, 1, opcode);
        size_t count_at = builder_zeros(page, 1);
        for (const struct command_type *type = NULL;
             (type = unit_next_command(command->unit, type));) {
            if (type->opcode == opcode)
                builder_be(page, 1, type->action);
        }
        builder_set_length(page, count_at, 1);
    }
    builder_set_length(page, length_at, 1);
}

static void describe_cscd_ids(const struct command *command, struct builder *page)
{
    size_t length_at = builder_zeros(page, 2);
    builder_be(page, 2, CSCD_ID_NULL_BLOCK);
    builder_be(page, 2, CSCD_ID_NULL_STREAM);
    if (unit_has_medium(command->unit))
        builder_be(page, 2, CSCD_ID_RECEIVER);
    builder_set_length(page, length_at, 2);
}

/* In ascending order. One that is the same for every unit has a length, and fields that are not 0;
 * both count from the start of its header, as the standards do. */
/* clang-format off */
static const struct copy_descriptor {
    uint16_t type;
    bool needs_medium;
    void (*describe)(const struct command *command, struct builder *page);
    size_t len;
    struct {
        uint8_t at, width;
        uint64_t value;
    } fields[9];
} descriptors[] = {
    { .type = 0x0000, .needs_medium = true, .describe = describe_rod_limits },
    { .type = 0x0001, .describe = describe_commands },
    /* The limits of a parameter list. */
    { .type = 0x0004, .len = 32, .fields = {
        { 8, 2, XCOPY_MAX_CSCDS }, { 10, 2, XCOPY_MAX_SEGMENTS },
        { 12, 4, XCOPY_MAX_DESCRIPTOR_BYTES }, { 16, 4, XCOPY_MAX_INLINE_BYTES } } },
    { .type = 0x0008, .describe = xcopy_append_descriptor_types },
    { .type = 0x000c, .describe = describe_cscd_ids },
    /* The features of tokens. One lives for as long as it is used. */
    { .type = 0x0106, .needs_medium = true, .len = 96, .fields = {
        { 20, 4, UINT32_MAX }, { 24, 4, TOKEN_MAX_TIMEOUT_S },
        /* Those for disks: two lengths, the optimal granularity in blocks, and the sizes. */
        { 46, 2, 48 }, { 48, 4, 44 }, { 52, 4, 1 }, { 56, 8, TOKEN_MAX_BYTES },
        { 64, 8, TOKEN_OPTIMAL_BYTES }, { 72, 8, TOKEN_OPTIMAL_BYTES },
        { 80, 8, TOKEN_OPTIMAL_BYTES } } },
    /* The ROD types, in 64 bytes each. */
    { .type = 0x0108, .needs_medium = true, .len = 8 + 192, .fields = {
        { 6, 2, 192 },
        { 8, 4, ROD_POINT_IN_TIME }, { 12, 1, ROD_ACCEPTED | ROD_ISSUED },
        { 72, 4, ROD_CHANGE_VULNERABLE }, { 76, 1, ROD_ACCEPTED | ROD_ISSUED },
        { 136, 4, ROD_ZEROS }, { 140, 1, ROD_ACCEPTED } } },
    /* Copies in general, stream copies, and held data. */
    { .type = 0x8001, .len = 36, .fields = {
        { 4, 4, COPIES_PER_ITL }, { 8, 4, COPIES_PER_ITL }, { 12, 4, XCOPY_MAX_SEGMENT_BYTES } } },
    { .type = 0x9101, .len = 16, .fields = { { 4, 4, TAPE_MAX_RECORD_BYTES } } },
    { .type = 0xc001, .len = 32, .fields = { { 4, 4, XCOPY_MAX_HELD_BYTES } } },
};
/* clang-format on */

void vpd_third_party_copy(const struct command *command, struct builder *page)
{
    for (size_t i = 0; i < COUNT_OF(descriptors); i++) {
        const struct copy_descriptor *row = &descriptors[i];
        if (row->needs_medium && !unit_has_medium(command->unit))
            continue;
        size_t start = builder_be(page, 2, row->type);
        builder_zeros(page, 2);
        if (row->describe)
            row->describe(command, page);
        builder_pad(page, start, row->describe ? 4 : row->len);
        for (size_t j = 0; j < COUNT_OF(row->fields); j++)
            builder_set(page, start + row->fields[j].at, row->fields[j].width,
                        row->fields[j].value);
        builder_set_length(page, start + 2, 2);
    }
}
