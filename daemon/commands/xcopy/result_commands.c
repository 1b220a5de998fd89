/* RECEIVE COPY RESULTS in both generations, and COPY OPERATION ABORT (SPC-4 6.3, 6.18 to 6.25). */
#include "daemon/commands/xcopy/listed.h"

#include <stdlib.h>

#define LIST_ID_AT 2
#define POLL_DELAY_MS 100
#define POLL_DELAY_ENDED 0xfffffffeU
#define UNITS_DESTINATION_BLOCKS 0xf1
#define HELD_DATA_DROPPED 0x80

enum lid1_state {
    LID1_RUNNING,
    LID1_DONE,
    LID1_FAILED
};

struct status {
    enum copy_state state;
    uint64_t transfer_count, device_commands;
    size_t segments;
};

static uint32_t allocation_len(const struct command *command)
{
    return get_be32(command->cdb + 10);
}

static unsigned action_bit(const struct command *command)
{
    return 1U << command->type->action;
}

/* Finishes @command unless there is a copy to report on. */
static struct listed_copy *find(struct command *command, size_t id_width, bool must_have_ended)
{
    uint32_t list_id = (uint32_t)get_be(command->cdb + LIST_ID_AT, id_width);
    struct listed_copy *listed = listed_copy_find(command->itl, list_id);
    if (listed && !(listed->reported & action_bit(command)) &&
        !(must_have_ended && listed->operation))
        return listed;
    command_finish(command, scsi_bad_cdb(LIST_ID_AT, NO_BIT));
    return NULL;
}

static struct status status_of(const struct listed_copy *listed)
{
    const struct operation *operation = listed->operation;
    if (!operation)
        return (struct status){ listed->state, listed->transfer_count, listed->device_commands,
                                listed->segments };
    struct copy_progress progress =
        operation->copy ? copy_progress(operation->copy) : operation->progress;
    const struct command *command = operation->command;
    return (struct status){
        .state = command->task ? COPY_STATE_FOREGROUND : COPY_STATE_BACKGROUND,
        .transfer_count = progress.bytes_done /
                          (listed_copy_uses_token(listed) ? command->device->info.block_len : 1),
        .device_commands = progress.device_commands,
        .segments = min_u64(progress.segment + 1, listed->segment_count),
    };
}

static struct builder begin_reply(void)
{
    struct builder reply = { 0 };
    builder_zeros(&reply, 4);
    return reply;
}

static void send_reply(struct command *command, struct builder *reply)
{
    builder_set_length(reply, 0, 4);
    command_reply(command, reply, allocation_len(command));
}

/* Results go once the host has all of them, or has asked for none. */
static bool uses_up(const struct command *command, const struct listed_copy *listed,
                    const struct builder *reply)
{
    uint64_t room = min_u64(allocation_len(command), command->task->expected_in);
    return !listed->operation && !reply->failed &&
           (allocation_len(command) == 0 || room >= reply->len);
}

static void copy_status_lid1(struct command *command)
{
    struct listed_copy *listed = find(command, 1, false);
    if (!listed)
        return;
    struct status status = status_of(listed);
    enum lid1_state state = listed->reply.status == STATUS_GOOD ? LID1_DONE : LID1_FAILED;
    unsigned units = 0;
    for (; status.transfer_count > UINT32_MAX; status.transfer_count /= KIB)
        units++;
    struct builder reply = begin_reply();
    builder_be(&reply, 1,
               (listed->data_dropped ? HELD_DATA_DROPPED : 0U) |
                   (listed->operation ? LID1_RUNNING : state));
    builder_be(&reply, 2, status.segments);
    builder_be(&reply, 1, units);
    builder_be(&reply, 4, status.transfer_count);
    if (uses_up(command, listed, &reply))
        listed->reported |= action_bit(command);
    send_reply(command, &reply);
}

static void copy_data_lid1(struct command *command)
{
    struct listed_copy *listed = find(command, 1, true);
    if (!listed)
        return;
    struct builder reply = begin_reply();
    bool holds_data = !listed_copy_uses_token(listed);
    builder_bytes(&reply, listed->data, holds_data ? listed->data_len : 0);
    if (holds_data && uses_up(command, listed, &reply)) {
        listed->reported |= action_bit(command);
        listed_copy_drop_data(listed);
    }
    send_reply(command, &reply);
}

static void failure_details(struct command *command)
{
    struct listed_copy *listed = find(command, 1, true);
    if (!listed)
        return;
    struct builder reply = begin_reply();
    if (listed->reply.status != STATUS_GOOD) {
        builder_zeros(&reply, 52);
        builder_be(&reply, 1, listed->reply.status);
        builder_zeros(&reply, 1);
        builder_be(&reply, 2, listed->reply.sense_len);
        builder_bytes(&reply, listed->reply.sense, listed->reply.sense_len);
    }
    if (uses_up(command, listed, &reply))
        listed->reported |= action_bit(command);
    send_reply(command, &reply);
}

static struct builder status_header(const struct listed_copy *listed, uint8_t flags)
{
    struct status status = status_of(listed);
    struct builder reply = begin_reply();
    builder_be(&reply, 1, listed->action);
    builder_be(&reply, 1, flags | status.state);
    builder_be(&reply, 2, status.device_commands & UINT16_MAX);
    builder_be(&reply, 4, listed->operation ? POLL_DELAY_MS : POLL_DELAY_ENDED);
    builder_be(&reply, 1, listed->reply.status);
    builder_be(&reply, 1, round_up(listed->reply.sense_len, 4));
    builder_be(&reply, 1, listed->reply.sense_len);
    builder_be(&reply, 1, listed_copy_uses_token(listed) ? UNITS_DESTINATION_BLOCKS : 0);
    builder_be(&reply, 8, status.transfer_count);
    builder_be(&reply, 2, status.segments);
    builder_zeros(&reply, 6);
    builder_bytes(&reply, listed->reply.sense, listed->reply.sense_len);
    builder_pad(&reply, 0, 4);
    return reply;
}

static void copy_status_lid4(struct command *command)
{
    struct listed_copy *listed = find(command, 4, false);
    if (!listed)
        return;
    struct builder reply = status_header(listed, 0);
    send_reply(command, &reply);
}

/* Held data, or a token after its two-byte CSCD identifier. */
static void report_with_data(struct command *command, bool token)
{
    struct listed_copy *listed = find(command, 4, false);
    if (!listed)
        return;
    struct builder reply =
        status_header(listed, !token && listed->data_dropped ? HELD_DATA_DROPPED : 0);
    size_t length_at = builder_zeros(&reply, 4);
    bool its_own_kind = listed_copy_uses_token(listed) == token;
    if (its_own_kind && listed->data) {
        builder_zeros(&reply, token ? 2 : 0);
        builder_bytes(&reply, listed->data, listed->data_len);
    }
    builder_set_length(&reply, length_at, 4);
    if (its_own_kind && uses_up(command, listed, &reply))
        listed_copy_drop(listed);
    send_reply(command, &reply);
}

static void copy_data_lid4(struct command *command)
{
    report_with_data(command, false);
}

static void token_information(struct command *command)
{
    report_with_data(command, true);
}

void xcopy_append_descriptor_types(const struct command *command, struct builder *out)
{
    uint8_t types[64];
    size_t count =
        xcopy_descriptor_types(fabric_has_fibre_channel(command->services->config->fabric), types);
    builder_be(out, 1, count);
    builder_bytes(out, types, count);
}

void xcopy_append_list_limits(struct builder *out)
{
    builder_be(out, 2, XCOPY_MAX_CSCDS);
    builder_be(out, 2, XCOPY_MAX_SEGMENTS);
    builder_be(out, 4, XCOPY_MAX_DESCRIPTOR_BYTES);
}

static void append_operating_parameters(const struct command *command, struct builder *reply)
{
    builder_be(reply, 1, 0x01); /* SNLID */
    builder_zeros(reply, 3);
    xcopy_append_list_limits(reply);
    builder_be(reply, 4, XCOPY_MAX_SEGMENT_BYTES);
    builder_be(reply, 4, XCOPY_MAX_INLINE_BYTES);
    builder_be(reply, 4, XCOPY_MAX_HELD_BYTES);
    builder_be(reply, 4, TAPE_MAX_RECORD_BYTES);
    builder_zeros(reply, 2);
    builder_be(reply, 2, COPIES_PER_ITL);
    builder_be(reply, 1, COPIES_PER_ITL);
    builder_zeros(reply, 6); /* every granularity is one byte */
    xcopy_append_descriptor_types(command, reply);
}

static void operating_parameters(struct command *command)
{
    struct builder reply = begin_reply();
    append_operating_parameters(command, &reply);
    send_reply(command, &reply);
}

static void abort_copy(struct command *command)
{
    struct listed_copy *listed = find(command, 4, false);
    if (!listed)
        return;
    struct pending_abort *wait = listed->operation ? malloc(sizeof(*wait)) : NULL;
    if (!wait) {
        command_finish(command, listed->operation ? scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES)
                                                  : scsi_good());
        return;
    }
    *wait = (struct pending_abort){ .next = listed->aborts, .command = command };
    listed->aborts = wait;
    operation_stop(listed->operation);
}

/* clang-format off */
#define RECEIVE(words, service_action, handler, ...) \
    { .name = (words), .opcode = OP_COPY_IN, .has_action = true, .action = (service_action), \
      .cdb_len = 16, .usage = { [10] = 0xff, 0xff, 0xff, 0xff, [LIST_ID_AT] = __VA_ARGS__ }, \
      .access = ACCESS_STATUS, .run = (handler) }
#define LID1_ID 0xff
#define LID4_ID 0xff, 0xff, 0xff, 0xff

static const struct command_type types[] = {
    { .name = "COPY OPERATION ABORT", .opcode = OP_COPY_OUT, .has_action = true,
      .action = SA_COPY_ABORT, .cdb_len = 16, .usage = { [LIST_ID_AT] = LID4_ID },
      .access = ACCESS_WRITE, .run = abort_copy },
    RECEIVE("RECEIVE COPY STATUS (LID1)", SA_COPY_STATUS_LID1, copy_status_lid1, LID1_ID),
    RECEIVE("RECEIVE COPY DATA (LID1)", SA_COPY_DATA_LID1, copy_data_lid1, LID1_ID),
    /* SPC-3 has a list identifier here too, and its clients fill it in. */
    RECEIVE("RECEIVE COPY OPERATING PARAMETERS", SA_OPERATING_PARAMETERS, operating_parameters,
            LID1_ID),
    RECEIVE("RECEIVE COPY FAILURE DETAILS", SA_FAILURE_DETAILS, failure_details, LID1_ID),
    RECEIVE("RECEIVE COPY STATUS (LID4)", SA_COPY_STATUS_LID4, copy_status_lid4, LID4_ID),
    RECEIVE("RECEIVE COPY DATA (LID4)", SA_COPY_DATA_LID4, copy_data_lid4, LID4_ID),
    RECEIVE("RECEIVE ROD TOKEN INFORMATION", SA_TOKEN_INFORMATION, token_information, LID4_ID),
};
/* clang-format on */

const struct command_set copy_result_commands = { .types = types,
                                                  .count = COUNT_OF(types),
                                                  .forget = listed_copies_forget };
