#include "daemon/commands/xcopy/binding.h"

#include <errno.h>

static void on_abort(struct command *command)
{
    operation_stop(command->context);
}

void operation_init(struct operation *operation, struct command *command, struct operand *operands,
                    size_t count)
{
    *operation =
        (struct operation){ .command = command, .operands = operands, .operand_count = count };
    command->abort = on_abort;
    command->context = operation;
}

static const char *operand_name(const struct operand *operand, char fallback[16])
{
    if (operand->name[0] || !operand->unit)
        return operand->name;
    text_format(fallback, 16, "lun:%u", operand->unit->config->number);
    return fallback;
}

static void name_operands(const struct operation *operation, bool written, char *out, size_t size)
{
    text_copy(out, size, "");
    for (size_t i = 0; i < operation->operand_count; i++) {
        const struct operand *operand = &operation->operands[i];
        char fallback[16];
        const char *name = operand_name(operand, fallback);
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

static void on_copy_done(void *context, const struct copy_result *result)
{
    struct operation *operation = context;
    operation->copy = NULL;
    operation->progress = result->progress;
    record_follow(operation->record, NULL);
    operation->ran(operation, result);
}

static int follow(struct operation *operation, struct copy *copy,
                  void (*ran)(struct operation *, const struct copy_result *))
{
    if (!copy)
        return -ENOMEM;
    operation->copy = copy;
    operation->ran = ran;
    record_follow(operation->record, copy);
    if (operation->stopping)
        copy_cancel(copy);
    return 0;
}

int operation_run(struct operation *operation, const struct transfer *transfers, size_t count,
                  bool fua, void (*ran)(struct operation *, const struct copy_result *))
{
    struct copy_options options = {
        .priority = PRIORITY_NORMAL,
        .fua = fua,
        .deadline_ns = operation->deadline_ns,
        .done = on_copy_done,
        .context = operation,
    };
    struct engine *engine = operation->command->services->engine;
    return follow(operation, copy_start(engine, transfers, count, &options), ran);
}

int operation_run_plan(struct operation *operation, struct plan *plan, unsigned priority,
                       void (*ran)(struct operation *, const struct copy_result *))
{
    struct copy_options options = { .priority = priority,
                                    .done = on_copy_done,
                                    .context = operation };
    return follow(operation, copy_start_plan(operation->command->services->engine, plan, &options),
                  ran);
}

void operation_stop(struct operation *operation)
{
    operation->stopping = true;
    if (operation->binding)
        binding_stop(operation->binding);
    if (operation->copy)
        copy_cancel(operation->copy);
}

void operation_done(struct operation *operation, const char *reason)
{
    enum record_ending failure = operation->stopping ? RECORD_CANCELLED : RECORD_FAILED;
    record_end(operation->record, reason ? failure : RECORD_DONE, &operation->progress, reason);
    for (size_t i = 0; i < operation->operand_count; i++) {
        device_unref(operation->operands[i].device);
        operation->operands[i].device = NULL;
    }
    if (operation->uses_aliases)
        operation->command->itl->alias_users--;
    operation->command->abort = NULL;
}
