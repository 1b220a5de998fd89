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

static void describe_limits(const struct command *command, struct builder *page)
{
    (void)command;
    builder_zeros(page, 4);
    xcopy_append_list_limits(page);
    builder_be(page, 4, XCOPY_MAX_INLINE_BYTES);
    builder_zeros(page, 12);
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

static void describe_token_features(const struct command *command, struct builder *page)
{
    const size_t block_features_len = 48;

    (void)command;
    builder_zeros(page, 16);
    builder_be(page, 4, UINT32_MAX); /* a token lives for as long as it is used */
    builder_be(page, 4, TOKEN_MAX_TIMEOUT_S);
    builder_zeros(page, 18);
    builder_be(page, 2, block_features_len);

    builder_be(page, 4, block_features_len - 4);
    builder_be(page, 4, 1); /* the optimal granularity, in blocks */
    builder_be(page, 8, TOKEN_MAX_BYTES);
    for (int i = 0; i < 3; i++)
        builder_be(page, 8, TOKEN_OPTIMAL_BYTES);
    builder_zeros(page, 8);
}

static void describe_rod_types(const struct command *command, struct builder *page)
{
    static const uint32_t types[] = { ROD_POINT_IN_TIME, ROD_CHANGE_VULNERABLE, ROD_ZEROS };
    size_t length_at = builder_zeros(page, 4) + 2;

    (void)command;
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        builder_be(page, 4, types[i]);
        builder_be(page, 1, ROD_ACCEPTED | (types[i] == ROD_ZEROS ? 0 : ROD_ISSUED));
        builder_zeros(page, 59);
    }
    builder_set_length(page, length_at, 2);
}

static void describe_general(const struct command *command, struct builder *page)
{
    (void)command;
    builder_be(page, 4, COPIES_PER_ITL);
    builder_be(page, 4, COPIES_PER_ITL);
    builder_be(page, 4, XCOPY_MAX_SEGMENT_BYTES);
    builder_zeros(page, 20);
}

static void describe_streams(const struct command *command, struct builder *page)
{
    (void)command;
    builder_be(page, 4, TAPE_MAX_RECORD_BYTES);
    builder_zeros(page, 8);
}

static void describe_held_data(const struct command *command, struct builder *page)
{
    (void)command;
    builder_be(page, 4, XCOPY_MAX_HELD_BYTES);
    builder_zeros(page, 24);
}

/* In ascending order. */
static const struct {
    uint16_t type;
    bool needs_medium;
    void (*describe)(const struct command *command, struct builder *page);
} descriptors[] = {
    { .type = 0x0000, .needs_medium = true, .describe = describe_rod_limits },
    { .type = 0x0001, .describe = describe_commands },
    { .type = 0x0004, .describe = describe_limits },
    { .type = 0x0008, .describe = xcopy_append_descriptor_types },
    { .type = 0x000c, .describe = describe_cscd_ids },
    { .type = 0x0106, .needs_medium = true, .describe = describe_token_features },
    { .type = 0x0108, .needs_medium = true, .describe = describe_rod_types },
    { .type = 0x8001, .describe = describe_general },
    { .type = 0x9101, .describe = describe_streams },
    { .type = 0xc001, .describe = describe_held_data },
};

void vpd_third_party_copy(const struct command *command, struct builder *page)
{
    for (size_t i = 0; i < COUNT_OF(descriptors); i++) {
        if (descriptors[i].needs_medium && !unit_has_medium(command->unit))
            continue;
        size_t start = builder_be(page, 2, descriptors[i].type);
        builder_zeros(page, 2);
        descriptors[i].describe(command, page);
        builder_pad(page, start, 4);
        builder_set_length(page, start + 2, 2);
    }
}
