#include "daemon/copy/binding.h"

#include <errno.h>

static void on_abort(struct command *command)
{
    operation_stop(command->context);
}

void operation_init(struct operation *operation, struct command *command, struct party *parties,
                    size_t count)
{
    *operation = (struct operation){ .command = command, .parties = parties, .party_count = count };
    command->abort = on_abort;
    command->context = operation;
}

static const char *party_name(const struct party *party, char fallback[16])
{
    if (party->name[0] || !party->unit)
        return party->name;
    text_format(fallback, 16, "lun:%u", party->unit->config->number);
    return fallback;
}

static void name_parties(const struct operation *operation, bool written, char *out, size_t size)
{
    text_copy(out, size, "");
    for (size_t i = 0; i < operation->party_count; i++) {
        const struct party *party = &operation->parties[i];
        char fallback[16];
        const char *name = party_name(party, fallback);
        bool belongs = written ? party->write : !party->write || party->also_read;
        if (belongs && !party->unused && name[0])
            text_append(out, size, "%s%s", out[0] ? ", " : "", name);
    }
}

void operation_record(struct operation *operation, const char *kind, uint64_t bytes_total)
{
    char sources[4 * DEVICE_NAME_SIZE], destinations[4 * DEVICE_NAME_SIZE];
    name_parties(operation, false, sources, sizeof(sources));
    name_parties(operation, true, destinations, sizeof(destinations));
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
    for (size_t i = 0; i < operation->party_count; i++) {
        device_unref(operation->parties[i].device);
        operation->parties[i].device = NULL;
    }
    if (operation->uses_aliases)
        operation->command->attachment->alias_users--;
    operation->command->abort = NULL;
}
