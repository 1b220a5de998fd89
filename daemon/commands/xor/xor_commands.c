/* The table of XOR commands, and the checks of their CDBs. */
#include "daemon/commands/xor/xor_commands.h"

#include "daemon/commands/block/blocks.h"
#include "daemon/commands/xor/retained_results.h"

#define LIST_MAX_HEAD_BYTES (4 + UINT16_MAX)

static struct scsi_result check_range(const struct command *command,
                                      const struct xor_request *request, uint64_t max_bytes)
{
    if (command->unit->mode.xor_disabled)
        return scsi_illegal_request(ASC_INVALID_OPCODE);
    struct block_range range = { request->lba, request->blocks, request->lba_field,
                                 request->blocks_field };
    return block_range_check(command, range, max_bytes / block_len_of(command));
}

/* Part of an XOR is of no use, and the rest cannot be had again, so all the data has to move. */
static struct scsi_result measure_blocks(struct command *command, bool returns_data)
{
    struct xor_request request = xor_request_decode(command->cdb);
    struct scsi_result result = check_range(command, &request, XOR_MAX_BYTES);

    if (!scsi_is_good(&result))
        return result;
    command->out_len = command->type->writes_disk ? request.blocks * block_len_of(command) : 0;
    command->in_len = returns_data ? request.blocks * block_len_of(command) : 0;
    if (command->task->expected_out < command->out_len ||
        command->task->expected_in < command->in_len)
        return scsi_illegal_request(ASC_INVALID_FIELD_IN_IU);
    return result;
}

static struct scsi_result measure_write(struct command *command)
{
    return measure_blocks(command, false);
}

static struct scsi_result measure_read(struct command *command)
{
    return measure_blocks(command, true);
}

static struct scsi_result measure_extended(struct command *command)
{
    struct xor_address secondary = xor_request_decode(command->cdb).secondary;
    struct operand operand = xor_operand(&secondary, true);
    struct scsi_result result = measure_write(command);

    command->uses_aliases = operand_uses_alias(&operand);
    if (!scsi_is_good(&result) || secondary.descriptor.len == 0)
        return result;
    return xor_check_descriptor(secondary.descriptor, FIELD_IN_CDB, secondary.name_field,
                                fabric_has_fibre_channel(command->services->config->fabric));
}

/* Only what stays in memory is limited: the result of REGENERATE, and intermediate data. */
static struct scsi_result measure_list(struct command *command)
{
    struct xor_request request = xor_request_decode(command->cdb);
    bool streams = command->type->writes_disk && !request.has_intermediate;
    struct scsi_result result =
        check_range(command, &request, streams ? UINT64_MAX : XOR_MAX_BYTES);
    if (!scsi_is_good(&result))
        return result;

    if (request.list_len > LIST_MAX_HEAD_BYTES + (request.has_intermediate ? XOR_MAX_BYTES : 0))
        return scsi_illegal_field(ASC_PARAMETER_LIST_LENGTH, FIELD_IN_CDB, request.list_len_field);
    command->out_len = request.list_len;
    command->uses_aliases = true;
    return result;
}

/* The bits of the flags byte. Protection information and TABLE ADDRESS are refused. */
#define DPO_FUA (DPO | FUA)
#define DISABLE_WRITE 0x04
#define INTDATA 0x04
#define PORT_CONTROL 0x03

#define XDWRITE_FLAGS (DPO_FUA | FUA_NV | DISABLE_WRITE)
#define XPWRITE_FLAGS (DPO_FUA | FUA_NV)
#define EXTENDED_FLAGS (DPO_FUA | DISABLE_WRITE | PORT_CONTROL)
#define REBUILD_FLAGS (DPO_FUA | INTDATA | PORT_CONTROL)

#define ANY_16 ANY_8, ANY_8

#define FIXED(opcode_, ...) .opcode = (opcode_), .usage = { 0, __VA_ARGS__ }
#define VARIABLE(action_, len, ...)           \
    WITH_ACTION(OP_VARIABLE_LENGTH, action_), \
        .cdb_len = (len), .usage = { [6] = GROUP, [7] = 0xff, [10] = __VA_ARGS__ }

#define PLAIN_10(opcode_, flags) FIXED(opcode_, flags, ANY_4, GROUP, 0xff, 0xff)
#define PLAIN_32(action_, flags) VARIABLE(action_, 32, flags, [12] = ANY_8, [28] = ANY_4)
#define LIST_16(opcode_) FIXED(opcode_, REBUILD_FLAGS, ANY_8, ANY_4)
#define LIST_32(action_) VARIABLE(action_, 32, REBUILD_FLAGS, [12] = ANY_8, [24] = ANY_8)
#define EXTENDED_16 FIXED(OP_XDWRITE_EXTENDED_16, EXTENDED_FLAGS, ANY_8, ANY_4, 0xff)
#define EXTENDED_32 VARIABLE(SA_XDWRITE_EXTENDED_32, 32, EXTENDED_FLAGS, 0xff, ANY_16, ANY_4)
#define EXTENDED_64(action_) \
    VARIABLE(action_, 64, EXTENDED_FLAGS, [12] = ANY_16, ANY_16, ANY_16, ANY_4)

#define HANDLER(access_, writes, measure_, run_)                                             \
    .needs_disk = true, .access = (access_), .writes_disk = (writes), .measure = (measure_), \
    .run = (run_)
#define XDWRITE HANDLER(ACCESS_WRITE, true, measure_write, xdwrite_run)
#define XPWRITE HANDLER(ACCESS_WRITE, true, measure_write, xpwrite_run)
#define XDREAD HANDLER(ACCESS_READ, false, measure_read, xdread_run)
#define XDWRITEREAD HANDLER(ACCESS_WRITE, true, measure_read, xdwrite_run)
#define XDWRITE_EXTENDED HANDLER(ACCESS_WRITE, true, measure_extended, xdwrite_extended_run)
#define REBUILD HANDLER(ACCESS_WRITE, true, measure_list, rebuild_run)
#define REGENERATE HANDLER(ACCESS_WRITE, false, measure_list, rebuild_run)

static const struct command_type types[] = {
    { .name = "XDWRITE(10)", PLAIN_10(OP_XDWRITE_10, XDWRITE_FLAGS), XDWRITE },
    { .name = "XDWRITE(32)", PLAIN_32(SA_XDWRITE_32, XDWRITE_FLAGS), XDWRITE },
    { .name = "XPWRITE(10)", PLAIN_10(OP_XPWRITE_10, XPWRITE_FLAGS), XPWRITE },
    { .name = "XPWRITE(32)", PLAIN_32(SA_XPWRITE_32, XPWRITE_FLAGS), XPWRITE },
    { .name = "XDREAD(10)", PLAIN_10(OP_XDREAD_10, 0), XDREAD },
    { .name = "XDREAD(32)", PLAIN_32(SA_XDREAD_32, 0), XDREAD },
    { .name = "XDWRITEREAD(10)", PLAIN_10(OP_XDWRITEREAD_10, XDWRITE_FLAGS), XDWRITEREAD },
    { .name = "XDWRITEREAD(32)", PLAIN_32(SA_XDWRITEREAD_32, XDWRITE_FLAGS), XDWRITEREAD },
    { .name = "XDWRITE EXTENDED(16)", EXTENDED_16, XDWRITE_EXTENDED },
    { .name = "XDWRITE EXTENDED(32)", EXTENDED_32, XDWRITE_EXTENDED },
    { .name = "XDWRITE EXTENDED(64)", EXTENDED_64(SA_XDWRITE_EXTENDED_64), XDWRITE_EXTENDED },
    /* The draft's code. It follows XDWRITEREAD(32), which is the one that is reported. */
    { .name = "XDWRITE EXTENDED(64)", EXTENDED_64(SA_XDWRITEREAD_32), XDWRITE_EXTENDED },
    { .name = "REBUILD(16)", LIST_16(OP_REBUILD_16), REBUILD },
    { .name = "REBUILD(32)", LIST_32(SA_REBUILD_32), REBUILD },
    { .name = "REGENERATE(16)", LIST_16(OP_REGENERATE_16), REGENERATE },
    { .name = "REGENERATE(32)", LIST_32(SA_REGENERATE_32), REGENERATE },
};

const struct command_set xor_commands = {
    .types = types,
    .count = COUNT_OF(types),
    .forget = xor_results_forget,
};
