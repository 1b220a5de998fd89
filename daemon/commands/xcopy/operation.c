#include "daemon/commands/xcopy/operation.h"

#include <assert.h>
#include <stdlib.h>

static void on_abort(struct command *command)
{
    operation_stop(command->state);
}

static void on_copy_done(void *context, const struct copy_result *result)
{
    struct operation *operation = context;
    operation->copy = NULL;
    operation->progress = result->progress;
    record_follow(operation->record, NULL);
    operation->ran(operation, result);
}

void *operation_new(struct command *command, size_t size)
{
    struct operation *operation = calloc(1, size);
    assert(size >= sizeof(*operation) && !command->state);
    if (!operation) {
        command_finish(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
        return NULL;
    }
    operation->command = command;
    operation->options = (struct copy_options){ .priority = PRIORITY_NORMAL,
                                                .done = on_copy_done,
                                                .context = operation };
    command->state = operation;
    command->abort = on_abort;
    return operation;
}

void operation_set_operands(struct operation *operation, struct operand *operands, size_t count)
{
    operation->operands = operands;
    operation->operand_count = count;
    operation->command->uses_aliases = false;
    for (size_t i = 0; i < count; i++)
        operation->command->uses_aliases |= operand_uses_alias(&operands[i]);
}

static void name_operands(const struct operation *operation, bool written, char *out, size_t size)
{
    text_copy(out, size, "");
    for (size_t i = 0; i < operation->operand_count; i++) {
        const struct operand *operand = &operation->operands[i];
        char name[DEVICE_NAME_SIZE];
        if (operand->name[0] || !operand->unit)
            text_copy(name, sizeof(name), operand->name);
        else
            text_format(name, sizeof(name), "lun:%u", operand->unit->config->number);
        bool belongs = written ? operand->write : !operand->write || operand->also_read;
        if (belongs && !operand->unused && name[0])
            text_append(out, size, "%s%s", out[0] ? ", " : "", name);
    }
}

void operation_record(struct operation *operation, const char *kind, uint64_t bytes_total)
{
    char sources[4 * DEVICE_NAME_SIZE], destinations[4 * DEVICE_NAME_SIZE];
    name_operands(operation, false, sources, sizeof(sources));
    name_operands(operation, true, destinations, sizeof(destinations));
    struct record_start start = {
        .kind = kind,
        .requester = operation->command->nexus->info.initiator,
        .source = sources,
        .destination = destinations,
        .bytes_total = bytes_total,
    };
    operation->record = history_begin(operation->command->services->history, &start);
}

static void on_refused(struct deferred *call)
{
    struct copy_result result = { .ending = COPY_NO_MEMORY,
                                  .errmsg = { "out of memory" },
                                  .scsi_result = scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES) };
    on_copy_done(CONTAINER_OF(call, struct operation, refusal), &result);
}

static void follow(struct operation *operation, struct copy *copy,
                   void (*ran)(struct operation *, const struct copy_result *))
{
    assert(!operation->copy && !operation->binding);
    operation->copy = copy;
    operation->ran = ran;
    record_follow(operation->record, copy);
    if (!copy)
        loop_defer(operation->command->services->loop, &operation->refusal, on_refused);
    else if (operation->stopping)
        copy_cancel(copy);
}

void operation_run(struct operation *operation, const struct transfer *transfers, size_t count,
                   void (*ran)(struct operation *, const struct copy_result *))
{
    struct engine *engine = operation->command->services->engine;
    follow(operation, copy_start(engine, transfers, count, &operation->options), ran);
}

void operation_run_plan(struct operation *operation, struct plan *plan,
                        void (*ran)(struct operation *, const struct copy_result *))
{
    struct engine *engine = operation->command->services->engine;
    follow(operation, copy_start_plan(engine, plan, &operation->options), ran);
}

void operation_stop(struct operation *operation)
{
    operation->stopping = true;
    if (operation->binding)
        binding_stop(operation->binding);
    if (operation->copy)
        copy_cancel(operation->copy);
}

void operation_finish(struct operation *operation, struct scsi_result result, const char *reason)
{
    assert(!operation->copy && !operation->binding && !operation->listed);
    enum record_ending failure = operation->stopping ? RECORD_CANCELLED : RECORD_FAILED;
    record_end(operation->record, reason ? failure : RECORD_DONE, &operation->progress, reason);
    for (size_t i = 0; i < operation->operand_count; i++) {
        struct operand *operand = &operation->operands[i];
        device_unref(operand->device);
        if (operand->written_directly) {
            operand->written_directly->direct_writers--;
            lun_unref(operand->written_directly);
        }
    }
    command_finish_data(operation->command, result, operation->reply_len);
}
