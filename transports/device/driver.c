#include "transports/device/driver.h"

#include "transports/device/device_ops.h"

#include <errno.h>

bool driver_may_connect(const struct driver_request *request)
{
    const struct driver_env *env = request->env;
    return request->address.family == 0 ||
           env->covers(env->context, request->array, &request->address);
}

void driver_answer_command(struct io *io)
{
    if (io->command.cdb[0] == OP_TEST_UNIT_READY) {
        device_part_done(io, FAULT_NONE, 0);
        return;
    }
    io->reply = reply_from_result(scsi_illegal_request(ASC_INVALID_OPCODE));
    device_part_done(io, FAULT_STATUS, 0);
}

struct scsi_result driver_sense_for(int error, enum io_op op)
{
    switch (-error) {
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
        return scsi_check_condition(KEY_DATA_PROTECT, ASC_SPACE_ALLOCATION_FAILED);
    case EROFS:
    case EPERM:
    case EBADF:
        return scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED);
    case ENOMEDIUM:
        return scsi_check_condition(KEY_NOT_READY, ASC_NO_MEDIUM);
    default:
        return scsi_check_condition(
            KEY_MEDIUM_ERROR, op == IO_READ || op == IO_MAP ? ASC_READ_ERROR : ASC_WRITE_ERROR);
    }
}
