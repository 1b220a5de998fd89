#include "daemon/commands/xcopy/copy_vpd.h"

#include "daemon/commands/tokens/tokens.h"
#include "daemon/commands/xcopy/results.h"

struct opcode_list {
    struct builder *page;
    unsigned opcode;
};

static void append_types(const struct command *command, struct builder *out)
{
    uint8_t types[64];
    size_t count =
        xcopy_descriptor_types(fabric_has_fibre_channel(command->services->config->fabric), types);
    builder_be(out, 1, count);
    builder_bytes(out, types, count);
}

static void append_list_limits(struct builder *out)
{
    builder_be(out, 2, XCOPY_MAX_CSCDS);
    builder_be(out, 2, XCOPY_MAX_SEGMENTS);
    builder_be(out, 4, XCOPY_MAX_DESCRIPTOR_BYTES);
}

void copy_operating_parameters_append(const struct command *command, struct builder *reply)
{
    builder_be(reply, 1, 0x01); /* SNLID */
    builder_zeros(reply, 3);
    append_list_limits(reply);
    builder_be(reply, 4, XCOPY_MAX_SEGMENT_BYTES);
    builder_be(reply, 4, XCOPY_MAX_INLINE_BYTES);
    builder_be(reply, 4, XCOPY_MAX_HELD_BYTES);
    builder_be(reply, 4, TAPE_MAX_RECORD_BYTES);
    builder_zeros(reply, 2);
    builder_be(reply, 2, COPIES_PER_ITL);
    builder_be(reply, 1, COPIES_PER_ITL);
    builder_zeros(reply, 6); /* every granularity is one byte */
    append_types(command, reply);
}

static void append_action(void *context, const struct command_type *type)
{
    const struct opcode_list *list = context;
    if (type->opcode == list->opcode)
        builder_be(list->page, 1, type->action);
}

static void describe_commands(const struct command *command, struct builder *page)
{
    size_t length_at = builder_zeros(page, 1);
    for (unsigned opcode = OP_COPY_OUT; opcode <= OP_COPY_IN; opcode++) {
        builder_be(page, 1, opcode);
        size_t count_at = builder_zeros(page, 1);
        unit_each_command(command->unit, append_action, &(struct opcode_list){ page, opcode });
        builder_set_length(page, count_at, 1);
    }
    builder_set_length(page, length_at, 1);
}

static void describe_limits(const struct command *command, struct builder *page)
{
    (void)command;
    builder_zeros(page, 4);
    append_list_limits(page);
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

/* In ascending order. Those of tokens come with their own headers, and only for a disk. */
static const struct {
    uint16_t type;
    void (*describe)(const struct command *command, struct builder *page);
    void (*describe_tokens)(const struct unit *unit, struct builder *page);
} descriptors[] = {
    { .describe_tokens = tokens_append_limits },
    { .type = 0x0001, .describe = describe_commands },
    { .type = 0x0004, .describe = describe_limits },
    { .type = 0x0008, .describe = append_types },
    { .type = 0x000c, .describe = describe_cscd_ids },
    { .describe_tokens = tokens_append_features },
    { .type = 0x8001, .describe = describe_general },
    { .type = 0x9101, .describe = describe_streams },
    { .type = 0xc001, .describe = describe_held_data },
};

void copy_vpd_append(const struct command *command, struct builder *page)
{
    for (size_t i = 0; i < COUNT_OF(descriptors); i++) {
        if (descriptors[i].describe) {
            size_t start = builder_be(page, 2, descriptors[i].type);
            builder_zeros(page, 2);
            descriptors[i].describe(command, page);
            builder_pad(page, start, 4);
            builder_set_length(page, start + 2, 2);
        } else if (unit_has_medium(command->unit)) {
            descriptors[i].describe_tokens(command->unit, page);
        }
    }
}
