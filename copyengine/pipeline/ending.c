/* Progress, and how a copy ends. Requests complete in any order, so of all the reasons to end, the
 * one that comes first in the plan counts. */
#include "copyengine/pipeline/copy.h"

static struct copy_result *end_at(struct copy *copy, uint64_t sequence, size_t segment,
                                  enum copy_ending ending)
{
    copy->end_sequence = sequence;
    copy->end_segment = segment;
    copy->end = (struct copy_result){ .ending = ending };
    struct chunk *chunk;
    TAILQ_FOREACH (chunk, &copy->chunks, link)
        if (chunk->sequence > sequence)
            chunk_cancel(chunk);
    device_cancel(&copy->map);
    copy_wake(copy);
    return &copy->end;
}

struct copy_result *copy_end_at(struct chunk *chunk, enum copy_ending ending)
{
    if (chunk->sequence > chunk->copy->end_sequence)
        return NULL;
    return end_at(chunk->copy, chunk->sequence, chunk->step.segment, ending);
}

struct copy_result *copy_end_plan(struct copy *copy, size_t segment, enum copy_ending ending)
{
    if (copy->end_sequence != NO_SEQUENCE)
        return NULL;
    return end_at(copy, copy->next_sequence, segment, ending);
}

void result_set_failure(struct copy_result *result, enum reply_origin origin, struct device *device,
                        const struct io *io)
{
    result->device = device;
    result->origin = origin;
    result->fault = io->fault;
    result->reply = io->reply;
    result->errmsg = io_describe(device, io);
}

void copy_io_failed(struct chunk *chunk, enum reply_origin origin, struct device *device,
                    const struct io *io)
{
    if (io->fault == FAULT_CANCELLED || io->fault == FAULT_NO_MEMORY) {
        copy_end_at(chunk, io->fault == FAULT_CANCELLED ? COPY_CANCELLED : COPY_NO_MEMORY);
        return;
    }
    struct copy_result *result = copy_end_at(chunk, COPY_DEVICE_FAILED);
    if (result)
        result_set_failure(result, origin, device, io);
}

void copy_count_io(struct copy *copy, const struct io *io)
{
    copy->progress.device_commands += io->fault == FAULT_NONE;
}

/* Every segment before @segment is done. */
static void reach_segment(struct copy *copy, size_t segment)
{
    if (segment == copy->progress.segment)
        return;
    copy->progress.bytes_done += copy->out_of_order_bytes;
    copy->progress.segment = segment;
    copy->progress.segment_bytes = copy->out_of_order_bytes = 0;
}

void copy_count_chunk(struct copy *copy, const struct chunk *chunk)
{
    if (chunk->sequence > copy->end_sequence)
        return;
    reach_segment(copy, chunk->step.segment);
    if (!chunk->step.counts)
        return;
    copy->progress.bytes_by_method[chunk->method] += chunk->written_bytes;
    if (chunk->step.out_of_order) {
        copy->out_of_order_bytes += chunk->written_bytes;
    } else {
        copy->progress.bytes_done += chunk->written_bytes;
        copy->progress.segment_bytes += chunk->written_bytes;
    }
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

static void word_ending(struct copy_result *result)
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

void copy_conclude(struct copy *copy)
{
    if (copy->has_result && copy->result.ending != COPY_DONE)
        return;
    reach_segment(copy, copy->end_segment);
    copy->has_result = true;
    copy->result = copy->end;
    copy->result.progress = copy->progress;
    if (copy->result.ending == COPY_DONE)
        return;
    word_ending(&copy->result);
    if (copy->plan->ops->explain)
        copy->plan->ops->explain(copy->plan, &copy->result);
}

struct copy_progress copy_progress(const struct copy *copy)
{
    return copy->progress;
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
