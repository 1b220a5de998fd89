#include "copyengine/pipeline/ending.h"

void copy_result_set_failure(struct copy_result *result, enum reply_origin origin,
                             struct device *device, const struct io *io)
{
    result->device = device;
    result->origin = origin;
    result->fault = io->fault;
    result->reply = io->reply;
    result->errmsg = io_describe(device, io);
}

static struct scsi_result device_result(const struct copy_result *result)
{
    static const uint16_t codes[] = {
        [FAULT_STATUS] = ASC_THIRD_PARTY_FAILURE,
        [FAULT_UNDERRUN] = ASC_COPY_TARGET_UNDERRUN,
        [FAULT_OVERRUN] = ASC_COPY_TARGET_OVERRUN,
        [FAULT_UNREACHABLE] = ASC_COPY_TARGET_NOT_REACHABLE,
        [FAULT_UNANSWERED] = ASC_THIRD_PARTY_FAILURE,
        [FAULT_STALE] = ASC_COPY_TARGET_NOT_REACHABLE,
        [FAULT_UNSUPPORTED] = ASC_INVALID_COPY_OPERATION,
    };
    struct scsi_result scsi_result = scsi_check_condition(KEY_COPY_ABORTED, codes[result->fault]);
    if (result->fault == FAULT_STATUS) {
        scsi_result.origin = result->origin;
        scsi_result.forwarded = result->reply;
    }
    return scsi_result;
}

void copy_result_describe(struct copy_result *result)
{
    static const struct {
        uint16_t code;
        const char *words;
    } endings[] = {
        [COPY_WOUND_DOWN] = { ASC_CLEARED_BY_DEVICE_SERVER, "stopped early" },
        [COPY_CANCELLED] = { ASC_CLEARED_BY_DEVICE_SERVER, "cancelled" },
        [COPY_MISMATCH] = { ASC_MISCOMPARE, NULL },
        [COPY_NO_MEMORY] = { ASC_INSUFFICIENT_RESOURCES, "out of memory" },
    };
    if (result->ending == COPY_DEVICE_FAILED)
        result->scsi_result = device_result(result);
    else if (result->ending != COPY_REFUSED)
        result->scsi_result = scsi_check_condition(KEY_COPY_ABORTED, endings[result->ending].code);
    if (endings[result->ending].words)
        errmsg_set(&result->errmsg, 0, "%s", endings[result->ending].words);
    result->scsi_result.specific = (uint32_t)min_u64(result->progress.segment, UINT16_MAX);
}

void copy_describe_methods(const struct copy_progress *progress, char *out, size_t size)
{
    static const char *const names[METHOD_COUNT] = {
        [METHOD_READ_WRITE] = "read and write",
        [METHOD_ZEROED] = "zeroed",
        [METHOD_OFFLOADED] = "offloaded",
    };
    text_copy(out, size, "");
    for (size_t method = 0; method < METHOD_COUNT; method++)
        if (progress->bytes_by_method[method] > 0)
            text_append(out, size, "%s%s", out[0] ? ", " : "", names[method]);
}
