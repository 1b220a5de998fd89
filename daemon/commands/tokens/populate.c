/* POPULATE TOKEN. It reads nothing. It does wait, under a range lock, for writes that are under
 * way, or the token's data could change after it was made. */
#include "daemon/commands/tokens/token_commands.h"
#include "daemon/commands/tokens/token_table.h"

struct populate {
    struct operation operation;
    struct populate_list list;
    struct range_lock lock;
    struct timer deadline; /* the lock delays other commands, and Windows will not wait long */
};

/* @token is NULL unless the result is GOOD. */
static void finish(struct populate *populate, struct scsi_result result, const struct token *token)
{
    struct copy_status status = { .state = token ? COPY_STATE_DONE : COPY_STATE_FAILED };
    struct view data = { 0 };

    if (token) {
        status.transfer_count = token->source.total_bytes / token->device->info.block_len;
        data = (struct view){ token->bytes, TOKEN_LEN };
    }
    listed_copy_end(&populate->operation, result, status, data);
    timer_stop(&populate->deadline);
    range_unlock(&populate->lock);
    operation_finish(&populate->operation, result, NULL);
}

static struct scsi_result aborted(void)
{
    return scsi_check_condition(KEY_COPY_ABORTED, ASC_CLEARED_BY_DEVICE_SERVER);
}

static void make_token(struct range_lock *lock)
{
    struct populate *populate = CONTAINER_OF(lock, struct populate, lock);
    struct command *command = populate->operation.command;

    if (populate->operation.stopping || command->unit->lun->device != command->device) {
        finish(populate, aborted(), NULL);
        return;
    }

    const struct token *token = token_create(command, &populate->list);

    finish(populate, token ? scsi_good() : scsi_illegal_request(ASC_NO_ROOM_FOR_TOKEN), token);
}

static void on_deadline(struct timer *timer)
{
    struct populate *populate = CONTAINER_OF(timer, struct populate, deadline);

    finish(populate,
           populate->operation.stopping ? aborted() : scsi_illegal_request(ASC_NO_ROOM_FOR_ROD),
           NULL);
}

static void on_abort(struct command *command)
{
    struct populate *populate = command->state;

    operation_stop(&populate->operation);
    timer_start(command->services->loop, &populate->deadline, 0, on_deadline);
}

void populate_token_run(struct command *command)
{
    struct populate *populate = token_operation_new(command, sizeof(*populate));
    if (!populate)
        return;
    command->abort = on_abort;

    struct scsi_result result = populate_list_parse(command_data_out(command),
                                                    token_command_disk(command), &populate->list);
    if (!scsi_is_good(&result)) {
        finish(populate, result, NULL);
        return;
    }
    const struct range_list *source = &populate->list.source;
    if (source->count == 0) {
        make_token(&populate->lock);
        return;
    }
    uint32_t block_len = command->device->info.block_len;
    device_lock_range(command->device, &populate->lock, source->span_at / block_len,
                      source->span_len / block_len, make_token);
    timer_start(command->services->loop, &populate->deadline, TOKEN_GIVE_UP_MS, on_deadline);
    if (populate->list.immediate)
        command_answer_early(command, scsi_good());
}
