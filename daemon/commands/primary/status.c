/* TEST UNIT READY and REQUEST SENSE, and the answers of a LUN that has no unit. */
#include "daemon/commands/primary/primary.h"

#define DESC 0x01

static void run_test_unit_ready(struct command *command)
{
    command_finish(command, unit_readiness(command->unit));
}

static void sense_append(const struct scsi_result *result, const uint8_t *cdb, struct builder *out)
{
    struct scsi_result sensed = *result;
    uint8_t sense[SENSE_MAX];

    sensed.status = STATUS_CHECK_CONDITION; /* so that NO SENSE is encoded too */
    builder_bytes(out, sense, scsi_encode_sense(&sensed, cdb[1] & DESC, sense));
}

static struct scsi_result report_sense(struct command *command, struct builder *data)
{
    uint16_t attention = itl_take_attention(command->itl);
    struct scsi_result result = attention != ASC_NONE
                                    ? scsi_check_condition(KEY_UNIT_ATTENTION, attention)
                                    : unit_readiness(command->unit);

    sense_append(&result, command->cdb, data);
    return scsi_good();
}

void answer_without_unit(struct nexus *nexus, struct task *task)
{
    struct builder data = { 0 };
    size_t allocation_len = 0;
    const uint8_t *cdb = task->cdb;
    struct scsi_result result = scsi_good(), absent = scsi_illegal_request(ASC_LUN_NOT_SUPPORTED);

    if (cdb[0] == OP_REPORT_LUNS) {
        allocation_len = get_be32(cdb + 6);
        result = luns_append(nexus, cdb, &data);
    } else if (cdb[0] == OP_INQUIRY && cdb[1] == 0 && cdb[2] == 0) {
        allocation_len = get_be16(cdb + 3);
        inquiry_append_standard(NULL, &data);
    } else if (cdb[0] == OP_REQUEST_SENSE) {
        allocation_len = cdb[4];
        sense_append(&absent, cdb, &data);
    } else {
        result = absent;
    }
    struct reply reply = reply_from_result(data.failed ? scsi_status_only(STATUS_BUSY) : result);

    if (reply.status == STATUS_GOOD)
        task_reply(task, (struct view){ data.data, min_u64(data.len, allocation_len) });
    else
        task_complete(task, &reply, 0);
    builder_done(&data);
}

static const struct command_type types[] = {
    { .name = "TEST UNIT READY",
      .opcode = OP_TEST_UNIT_READY,
      .access = ACCESS_STATUS,
      .run = run_test_unit_ready },
    { .name = "REQUEST SENSE",
      .opcode = OP_REQUEST_SENSE,
      .usage = { 0, DESC },
      .length = { 4, 1 },
      .access = ACCESS_ALWAYS,
      .ignores_attentions = true,
      .report = report_sense },
};

const struct command_set status_commands = { .types = types, .count = COUNT_OF(types) };
