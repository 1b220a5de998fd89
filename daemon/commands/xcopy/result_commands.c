/* RECEIVE COPY RESULTS in both generations, and COPY OPERATION ABORT (SPC-4 6.3, 6.18 to 6.25). */
#include "daemon/commands/xcopy/copy_results.h"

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

static struct copy_progress progress_of(const struct operation *operation)
{
    return operation->copy ? copy_progress(operation->copy) : operation->progress;
}

static struct copy_status status_of(const struct listed_copy *listed)
{
    if (!listed->operation)
        return listed->status;
    struct copy_progress progress = progress_of(listed->operation);
    const struct command *command = listed->operation->command;
    return (struct copy_status){
        .state = command->task ? COPY_STATE_FOREGROUND : COPY_STATE_BACKGROUND,
        .transfer_count = progress.bytes_done /
                          (listed_copy_uses_token(listed) ? command->device->info.block_len : 1),
        .segments = min_u64(progress.segment + 1, listed->status.segments),
    };
}

/* Results go once the host has all of them, or has asked for none. */
static bool uses_up(const struct command *command, const struct listed_copy *listed,
                    const struct builder *reply)
{
    uint64_t room = min_u64(command_length(command), command->task->expected_in);
    return !listed->operation && !reply->failed &&
           (command_length(command) == 0 || room >= reply->len);
}

static void append_status_lid1(const struct listed_copy *listed, struct builder *reply)
{
    struct copy_status status = status_of(listed);
    enum lid1_state state = listed->reply.status == STATUS_GOOD ? LID1_DONE : LID1_FAILED;
    unsigned units = 0;
    for (; status.transfer_count > UINT32_MAX; status.transfer_count /= KIB)
        units++;
    builder_be(reply, 1,
               (status.data_dropped ? HELD_DATA_DROPPED : 0U) |
                   (listed->operation ? LID1_RUNNING : state));
    builder_be(reply, 2, status.segments);
    builder_be(reply, 1, units);
    builder_be(reply, 4, status.transfer_count);
}

static void append_failure_details(const struct reply *failure, struct builder *reply)
{
    builder_zeros(reply, 52);
    builder_be(reply, 1, failure->status);
    builder_be(reply, 3, failure->sense_len);
    builder_bytes(reply, failure->sense, failure->sense_len);
}

/* The status, the held data and the failure details. Each can be had in full once. */
static struct scsi_result receive_lid1(struct command *command, struct builder *reply)
{
    unsigned action = command->type->action;
    struct listed_copy *listed = listed_copy_find(command->itl, command->cdb[LIST_ID_AT]);
    if (!listed || listed->reported & 1U << action ||
        (listed->operation && action != SA_COPY_STATUS_LID1))
        return scsi_bad_cdb(LIST_ID_AT, NO_BIT);
    bool wants_data = action == SA_COPY_DATA_LID1;
    bool its_own_kind = !wants_data || !listed_copy_uses_token(listed);
    builder_zeros(reply, 4);
    if (action == SA_COPY_STATUS_LID1)
        append_status_lid1(listed, reply);
    else if (action == SA_FAILURE_DETAILS && listed->reply.status != STATUS_GOOD)
        append_failure_details(&listed->reply, reply);
    else if (wants_data && its_own_kind)
        builder_bytes(reply, listed->data, listed->data_len);
    if (its_own_kind && uses_up(command, listed, reply)) {
        listed->reported |= 1U << action;
        if (wants_data)
            listed_copy_drop_data(listed);
    }
    builder_set_length(reply, 0, 4);
    return scsi_good();
}

static void append_status_lid4(const struct listed_copy *listed, bool with_hdd,
                               struct builder *reply)
{
    struct copy_status status = status_of(listed);
    uint64_t commands = listed->operation ? progress_of(listed->operation).device_commands
                                          : listed->device_commands;
    builder_zeros(reply, 4);
    builder_be(reply, 1, listed->action);
    builder_be(reply, 1, (with_hdd && status.data_dropped ? HELD_DATA_DROPPED : 0U) | status.state);
    builder_be(reply, 2, commands & UINT16_MAX);
    builder_be(reply, 4, listed->operation ? POLL_DELAY_MS : POLL_DELAY_ENDED);
    builder_be(reply, 1, listed->reply.status);
    builder_be(reply, 1, round_up(listed->reply.sense_len, 4));
    builder_be(reply, 1, listed->reply.sense_len);
    builder_be(reply, 1, listed_copy_uses_token(listed) ? UNITS_DESTINATION_BLOCKS : 0);
    builder_be(reply, 8, status.transfer_count);
    builder_be(reply, 2, status.segments);
    builder_zeros(reply, 6);
    builder_bytes(reply, listed->reply.sense, listed->reply.sense_len);
    builder_pad(reply, 0, 4);
}

/* The status: alone, with the held data, or with a token after its two-byte CSCD identifier. */
static struct scsi_result receive_lid4(struct command *command, struct builder *reply)
{
    unsigned action = command->type->action;
    struct listed_copy *listed =
        listed_copy_find(command->itl, get_be32(command->cdb + LIST_ID_AT));
    if (!listed)
        return scsi_bad_cdb(LIST_ID_AT, NO_BIT);
    append_status_lid4(listed, action == SA_COPY_DATA_LID4, reply);
    if (action != SA_COPY_STATUS_LID4) {
        bool wants_token = action == SA_TOKEN_INFORMATION;
        bool its_own_kind = listed_copy_uses_token(listed) == wants_token;
        size_t length_at = builder_zeros(reply, 4);
        if (its_own_kind && listed->data) {
            builder_zeros(reply, wants_token ? 2 : 0);
            builder_bytes(reply, listed->data, listed->data_len);
        }
        builder_set_length(reply, length_at, 4);
        if (its_own_kind && uses_up(command, listed, reply))
            listed_copy_drop(listed);
    }
    builder_set_length(reply, 0, 4);
    return scsi_good();
}

void xcopy_append_descriptor_types(const struct command *command, struct builder *out)
{
    uint8_t types[64];
    size_t count =
        xcopy_descriptor_types(fabric_has_fibre_channel(command->services->config->fabric), types);
    builder_be(out, 1, count);
    builder_bytes(out, types, count);
}

static struct scsi_result operating_parameters(struct command *command, struct builder *reply)
{
    builder_zeros(reply, 4);
    builder_be(reply, 1, 0x01); /* SNLID */
    builder_zeros(reply, 3);
    builder_be(reply, 2, XCOPY_MAX_CSCDS);
    builder_be(reply, 2, XCOPY_MAX_SEGMENTS);
    builder_be(reply, 4, XCOPY_MAX_DESCRIPTOR_BYTES);
    builder_be(reply, 4, XCOPY_MAX_SEGMENT_BYTES);
    builder_be(reply, 4, XCOPY_MAX_INLINE_BYTES);
    builder_be(reply, 4, XCOPY_MAX_HELD_BYTES);
    builder_be(reply, 4, TAPE_MAX_RECORD_BYTES);
    builder_zeros(reply, 2);
    builder_be(reply, 2, COPIES_PER_ITL);
    builder_be(reply, 1, COPIES_PER_ITL);
    builder_zeros(reply, 6); /* every granularity is one byte */
    xcopy_append_descriptor_types(command, reply);
    builder_set_length(reply, 0, 4);
    return scsi_good();
}

static void abort_copy(struct command *command)
{
    struct listed_copy *listed =
        listed_copy_find(command->itl, get_be32(command->cdb + LIST_ID_AT));
    if (!listed || !listed->operation) {
        command_finish(command, listed ? scsi_good() : scsi_bad_cdb(LIST_ID_AT, NO_BIT));
        return;
    }
    struct pending_abort *wait = command->state = malloc(sizeof(*wait));
    if (!wait) {
        command_finish(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
        return;
    }
    *wait = (struct pending_abort){ .next = listed->aborts, .command = command };
    listed->aborts = wait;
    operation_stop(listed->operation);
}

/* clang-format off */
#define RECEIVE(words, service_action, handler, ...) \
    { .name = (words), WITH_ACTION(OP_COPY_IN, service_action), \
      .usage = { [LIST_ID_AT] = __VA_ARGS__ }, .length = { 10, 4 }, \
      .access = ACCESS_STATUS, .report = (handler) }
#define LID1_ID 0xff
#define LID4_ID ANY_4

static const struct command_type types[] = {
    { .name = "COPY OPERATION ABORT", WITH_ACTION(OP_COPY_OUT, SA_COPY_ABORT),
      .usage = { [LIST_ID_AT] = LID4_ID }, .access = ACCESS_WRITE, .run = abort_copy },
    RECEIVE("RECEIVE COPY STATUS (LID1)", SA_COPY_STATUS_LID1, receive_lid1, LID1_ID),
    RECEIVE("RECEIVE COPY DATA (LID1)", SA_COPY_DATA_LID1, receive_lid1, LID1_ID),
    /* SPC-3 has a list identifier here too, and its clients fill it in. */
    RECEIVE("RECEIVE COPY OPERATING PARAMETERS", SA_OPERATING_PARAMETERS, operating_parameters,
            LID1_ID),
    RECEIVE("RECEIVE COPY FAILURE DETAILS", SA_FAILURE_DETAILS, receive_lid1, LID1_ID),
    RECEIVE("RECEIVE COPY STATUS (LID4)", SA_COPY_STATUS_LID4, receive_lid4, LID4_ID),
    RECEIVE("RECEIVE COPY DATA (LID4)", SA_COPY_DATA_LID4, receive_lid4, LID4_ID),
    RECEIVE("RECEIVE ROD TOKEN INFORMATION", SA_TOKEN_INFORMATION, receive_lid4, LID4_ID),
};
/* clang-format on */

const struct command_set copy_result_commands = { .types = types,
                                                  .count = COUNT_OF(types),
                                                  .forget = listed_copies_forget };
