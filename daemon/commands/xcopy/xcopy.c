/* EXTENDED COPY, LID1 and LID4: parse the list, bind its devices, run it, and keep the result. */
#include "daemon/commands/xcopy/copy_results.h"
#include "transports/support/log.h"

#include <stdlib.h>

struct xcopy {
    struct operation operation;
    struct xcopy_list list;
    struct operand *operands; /* one for each CSCD */
    struct list_run *run;
};

static struct xcopy *xcopy_of(struct operation *operation)
{
    return CONTAINER_OF(operation, struct xcopy, operation);
}

static void finish(struct xcopy *xcopy, struct scsi_result result, const char *reason)
{
    const struct copy_progress *progress = &xcopy->operation.progress;
    struct operand *operands = xcopy->operands;
    struct copy_status status = {
        .state = scsi_is_good(&result) ? COPY_STATE_DONE : COPY_STATE_FAILED,
        .transfer_count = progress->bytes_done,
        .segments = xcopy->run ? min_u64(progress->segment + 1, xcopy->list.segment_count) : 0,
    };
    struct view held = { 0 };
    if (xcopy->run && scsi_is_good(&result))
        held = list_run_held_data(xcopy->run, &status.data_dropped);
    listed_copy_end(&xcopy->operation, result, status, held);
    list_run_free(xcopy->run);
    xcopy_list_done(&xcopy->list);
    operation_finish(&xcopy->operation, result, reason);
    free(operands);
}

/* Clients learn a disk's size by asking to copy no blocks at one address after another. The
 * answers are neither copies nor failures. */
static bool only_probes(const struct xcopy_list *list)
{
    return list->segment_count == 1 && list->segments[0].descriptor.data[0] == 0x02 &&
           list->segments[0].count == 0;
}

static void on_ran(struct operation *operation, const struct copy_result *copied)
{
    struct xcopy *xcopy = xcopy_of(operation);
    if (copied->ending != COPY_DONE) {
        if (!operation->stopping && !only_probes(&xcopy->list))
            log_warning("copy for %s failed in segment %zu: %s",
                        operation->command->nexus->info.initiator, copied->progress.segment,
                        copied->errmsg.text);
        finish(xcopy, copied->scsi_result, copied->errmsg.text);
        return;
    }
    struct scsi_result result = scsi_good();
    if (xcopy->list.good_sense) {
        result.key = KEY_COMPLETED;
        result.code = ASC_COPY_INFORMATION_AVAILABLE;
        result.specific = (uint32_t)xcopy->list.segment_count;
    }
    finish(xcopy, result, NULL);
}

static void on_bound(struct operation *operation, const struct bind_failure *failure)
{
    struct xcopy *xcopy = xcopy_of(operation);
    struct xcopy_list *list = &xcopy->list;
    if (failure) {
        bool blames_a_device = failure->result.key == KEY_COPY_ABORTED && !operation->stopping;
        const struct cscd *blamed = blames_a_device ? &list->cscds[failure->operand] : NULL;
        operation_record(operation, "xcopy", 0);
        finish(xcopy, result_at_cscd(failure->result, blamed), failure->errmsg.text);
        return;
    }
    for (size_t i = 0; i < list->cscd_count; i++) {
        list->cscds[i].device = xcopy->operands[i].device;
        list->cscds[i].exported = xcopy->operands[i].exported;
    }
    struct errmsg errmsg;
    struct scsi_result result = xcopy_list_check_devices(list, &errmsg);
    if (!only_probes(list))
        operation_record(&xcopy->operation, "xcopy", list->counted_bytes);
    if (!scsi_is_good(&result)) {
        finish(xcopy, result, errmsg.text);
        return;
    }
    xcopy->run = list_run_new(list);
    xcopy->operation.options.priority = list->priority;
    if (xcopy->run)
        operation_run_plan(&xcopy->operation, list_run_plan(xcopy->run), on_ran);
    else
        finish(xcopy, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES), "out of memory");
}

static struct scsi_result prepare(struct xcopy *xcopy, struct command *command)
{
    struct xcopy_list *list = &xcopy->list;
    struct scsi_result result =
        xcopy_list_parse(command_data_out(command), command->type->action == SA_XCOPY_LID4,
                         fabric_has_fibre_channel(command->services->config->fabric), list);
    if (!scsi_is_good(&result))
        return result;
    xcopy->operands = calloc(list->cscd_count, sizeof(*xcopy->operands));
    if (!xcopy->operands)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    for (size_t i = 0; i < list->cscd_count; i++) {
        const struct cscd *cscd = &list->cscds[i];
        struct operand *operand = &xcopy->operands[i];
        operand->descriptor = cscd->descriptor;
        operand->unit = cscd->receiver ? command->unit : NULL;
        operand->write = cscd->written;
        operand->also_read = cscd->read;
        operand->unused = !cscd->used || cscd->null;
    }
    operation_set_operands(&xcopy->operation, xcopy->operands, list->cscd_count);
    return listed_copy_begin(&xcopy->operation, list->list_id, list->usage, list->segment_count);
}

static void run(struct command *command)
{
    if (command_length(command) == 0) {
        command_finish(command, scsi_good());
        return;
    }
    struct xcopy *xcopy = operation_new(command, sizeof(*xcopy));
    if (!xcopy)
        return;
    struct scsi_result result = prepare(xcopy, command);
    if (!scsi_is_good(&result)) {
        finish(xcopy, result, NULL);
        return;
    }
    if (xcopy->list.immediate)
        command_answer_early(command, scsi_good());
    operation_bind(&xcopy->operation, on_bound);
}

static struct scsi_result measure(struct command *command)
{
    command->uses_aliases = true;
    return command_measure_list(command, XCOPY_MAX_LIST_BYTES);
}

/* clang-format off */
#define EXTENDED_COPY(words, service_action) \
    { .name = (words), WITH_ACTION(OP_COPY_OUT, service_action), \
      .length = { 10, 4 }, \
      .access = ACCESS_WRITE, .measure = measure, .run = run }
/* clang-format on */

static const struct command_type types[] = {
    EXTENDED_COPY("EXTENDED COPY (LID1)", SA_XCOPY_LID1),
    EXTENDED_COPY("EXTENDED COPY (LID4)", SA_XCOPY_LID4),
};

const struct command_set xcopy_commands = { .types = types, .count = COUNT_OF(types) };
