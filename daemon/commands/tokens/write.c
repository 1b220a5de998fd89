/* WRITE USING TOKEN: find the token, authorise its source, and let the engine copy.
 *
 * It ends early in three ways. Out of time, or out of data, it reports how far it came as a
 * shortfall, from which the host carries on. If the source is about to be written, it counts only
 * what the destination had acknowledged by then. If a disk fails, it forwards that disk's answer.
 */
#include "daemon/commands/tokens/token_commands.h"
#include "daemon/commands/tokens/token_table.h"
#include "daemon/commands/tokens/token_transfers.h"
#include "transports/device/tell_apart.h"

enum {
    DESTINATION,
    SOURCE
};

struct token_write {
    struct operation operation;
    struct operand operands[2];
    struct write_list list;
    struct token_plan plan;

    struct token_use use; /* not begun for the zero token */
    enum use_ending use_ending;
    bool cancelled;
    uint64_t valid_bytes;

    struct timer deadline;
    bool out_of_time;
    struct tell_apart tell_apart;
    struct range_lock last_writes;
    bool answered; /* and waiting only for reads that were cancelled */
    const char *reason;
};

static struct token_write *write_of(struct operation *operation)
{
    return CONTAINER_OF(operation, struct token_write, operation);
}

static uint32_t block_len_of(const struct token_write *write)
{
    return write->operation.command->device->info.block_len;
}

static struct scsi_result refuse_token(enum token_fault fault)
{
    return scsi_illegal_field((uint16_t)(ASC_INVALID_TOKEN | fault), FIELD_IN_LIST,
                              WRITE_LIST_AT_TOKEN);
}

/* No write can land any more. While reads still run, @reason has to be a literal. */
static void finish(struct token_write *write, enum copy_state state, struct scsi_result result,
                   uint64_t bytes_done, const char *reason)
{
    struct copy_status status = { .state = state,
                                  .transfer_count = bytes_done / block_len_of(write) };
    struct scsi_result listed = result;

    /* Windows has room for 18 bytes of sense in the results. */
    listed.origin = ORIGIN_NONE;
    listed_copy_end(&write->operation, listed, status, (struct view){ 0 });
    timer_stop(&write->deadline);
    range_unlock(&write->last_writes);
    token_use_end(&write->use, write->use_ending);
    if (!write->operation.copy && !write->tell_apart.running) {
        operation_finish(&write->operation, result, reason);
        return;
    }
    write->answered = true;
    write->reason = reason;
    command_answer_early(write->operation.command, result);
}

static void fail_cancelled(struct token_write *write)
{
    write->operation.progress.bytes_done = write->valid_bytes;
    finish(write, COPY_STATE_FAILED, refuse_token(TOKEN_CANCELLED), write->valid_bytes,
           "the token was cancelled, as its source was written or went away");
}

/* Nothing failed, but not all of the ranges need have been written. */
static void conclude(struct token_write *write, uint64_t bytes_done)
{
    bool whole = bytes_done == write->list.destination.total_bytes;
    struct scsi_result result = scsi_good();

    if (!whole) {
        uint64_t blocks = bytes_done / block_len_of(write);
        result = scsi_check_condition(blocks > 0 ? KEY_COPY_ABORTED : KEY_ILLEGAL_REQUEST,
                                      ASC_COPY_TARGET_UNDERRUN);
        result.has_information = true;
        result.information = blocks;
    }
    /* A host that ran out of time needs the token for the rest. */
    if (write->list.delete_token && bytes_done == write->plan.total_bytes)
        write->use_ending = USE_ENDS_DELETING;
    finish(write, whole ? COPY_STATE_DONE : COPY_STATE_PARTIAL_TOKEN, result, bytes_done,
           bytes_done > 0 || !write->out_of_time ? NULL : "nothing moved in time");
}

static void on_ran(struct operation *operation, const struct copy_result *copied)
{
    struct token_write *write = write_of(operation);
    bool timed_out = copied->ending == COPY_CANCELLED && !operation->stopping;

    if (write->answered) {
        operation_finish(operation, scsi_good(), write->reason);
    } else if (write->cancelled) {
        fail_cancelled(write);
    } else if (copied->ending == COPY_DONE || copied->ending == COPY_WOUND_DOWN || timed_out) {
        conclude(write, copied->progress.bytes_done);
    } else {
        /* The engine's segments and residual mean nothing to the host of a token command. */
        struct scsi_result result = copied->scsi_result;
        result.specific = 0;
        result.has_information = false;
        result.field.area = FIELD_NONE;
        finish(write, COPY_STATE_FAILED, result, copied->progress.bytes_done, copied->errmsg.text);
    }
}

static void on_cancelled(struct token_use *use)
{
    struct token_write *write = CONTAINER_OF(use, struct token_write, use);
    struct copy *copy = write->operation.copy;

    if (write->cancelled)
        return;
    write->cancelled = true;
    if (copy) {
        write->valid_bytes = copy_progress(copy).bytes_done;
        copy_cancel(copy);
    }
}

static void on_writes_ended(struct range_lock *lock)
{
    struct token_write *write = CONTAINER_OF(lock, struct token_write, last_writes);

    if (write->cancelled)
        fail_cancelled(write);
    else
        conclude(write, copy_progress(write->operation.copy).bytes_done);
}

/* A stuck source keeps even a cancelled read for long. The answer need wait only for the writes,
 * which have ended once a range lock on the destination is granted. */
static void on_give_up(struct timer *timer)
{
    struct token_write *write = CONTAINER_OF(timer, struct token_write, deadline);
    const struct range_list *destination = &write->list.destination;
    uint32_t block_len = block_len_of(write);

    if (!write->operation.copy) {
        tell_apart_cancel(&write->tell_apart);
        conclude(write, 0);
        return;
    }
    if (plan_backward_transfer(&write->plan))
        return;
    copy_cancel(write->operation.copy);
    device_lock_range(write->operation.command->device, &write->last_writes,
                      destination->span_at / block_len, destination->span_len / block_len,
                      on_writes_ended);
}

static void on_wind_down(struct timer *timer)
{
    struct token_write *write = CONTAINER_OF(timer, struct token_write, deadline);

    write->out_of_time = true;
    if (write->operation.copy)
        copy_wind_down(write->operation.copy);
    timer_start(write->operation.command->services->loop, timer,
                TOKEN_GIVE_UP_MS - TOKEN_WIND_DOWN_MS, on_give_up);
}

/* Such a write would cancel its own token, and leave the source half overwritten. */
static struct scsi_result check_apart(const struct token_write *write, const struct token *token)
{
    const struct range_list *destination = &write->list.destination;

    if (!device_same_medium(token->device, write->operation.command->device))
        return scsi_good();
    for (size_t i = 0; i < destination->count; i++) {
        const struct byte_range *range = &destination->ranges[i];
        if (range_list_overlaps(&token->source, range->at, range->len))
            return scsi_bad_parameter(range->field, NO_BIT);
    }
    return scsi_good();
}

static struct scsi_result make_plan(struct token_write *write)
{
    const struct token *token = write->use.token;
    struct disk_ranges destination = { write->operation.command->device, &write->list.destination };
    uint32_t block_len = block_len_of(write);

    if (!token) {
        plan_zeros(&write->plan, destination);
        return scsi_good();
    }
    if (write->list.offset_blocks >= round_up(token->source.total_bytes, block_len) / block_len)
        return scsi_bad_parameter(WRITE_LIST_AT_OFFSET, NO_BIT);
    plan_token_copy(&write->plan, (struct disk_ranges){ token->device, &token->source },
                    write->list.offset_blocks * block_len, destination);
    return check_apart(write, token);
}

static void run(struct token_write *write)
{
    operation_run(&write->operation, write->plan.transfers, write->plan.count, on_ran);
}

/* If a read has failed, the copy will meet the same fault and report it. */
static void on_told_apart(struct tell_apart *search)
{
    struct token_write *write = CONTAINER_OF(search, struct token_write, tell_apart);

    if (write->answered)
        operation_finish(&write->operation, scsi_good(), write->reason);
    else if (write->cancelled)
        fail_cancelled(write);
    else if (write->out_of_time)
        conclude(write, 0);
    else
        run(write);
}

/* If the destination only may be the token's disk, writing to it would end the token, and the copy
 * might have to run backwards. */
static bool should_tell_apart(const struct token_write *write)
{
    const struct token *token = write->use.token;

    return token &&
           (device_compare(token->device, write->use.destination).evidence == EVIDENCE_DESIGNATOR ||
            (!write->list.immediate && plan_backward_transfer(&write->plan)));
}

static void start_copy(struct token_write *write)
{
    struct operation *operation = &write->operation;
    struct loop *loop = operation->command->services->loop;

    write->use_ending = USE_ENDS_SERVED;
    if (write->plan.count == 0) {
        conclude(write, 0);
        return;
    }
    operation_record(operation, "token", write->plan.total_bytes);
    if (!write->list.immediate) {
        operation->options.deadline_ns = loop_now_ns(loop) + TOKEN_GIVE_UP_MS * NS_PER_MS;
        timer_start(loop, &write->deadline, TOKEN_WIND_DOWN_MS, on_wind_down);
    }
    if (should_tell_apart(write)) {
        write->tell_apart = (struct tell_apart){
            .devices = { write->use.token->device, operation->command->device },
            .at_bytes = write->use.token->source.span_at,
            .len_bytes = write->use.token->source.span_len,
            .done = on_told_apart,
        };
        tell_apart_start(&write->tell_apart);
    } else {
        run(write);
    }
    if (write->list.immediate)
        command_answer_early(operation->command, scsi_good());
}

static void on_bound(struct operation *operation, const struct bind_failure *failure)
{
    struct token_write *write = write_of(operation);

    if (failure) {
        operation_record(operation, "token", write->list.destination.total_bytes);
        finish(write, COPY_STATE_FAILED, failure->result, 0, failure->errmsg.text);
        return;
    }
    if (write->cancelled) {
        fail_cancelled(write);
        return;
    }
    struct scsi_result result = make_plan(write);
    if (scsi_is_good(&result))
        start_copy(write);
    else
        finish(write, COPY_STATE_FAILED, result, 0, NULL);
}

static struct scsi_result take_token(struct token_write *write)
{
    const uint8_t *bytes = write->list.token;

    if (!token_length_valid(bytes))
        return refuse_token(TOKEN_BAD_LENGTH);
    if (token_rod_type(bytes) == ROD_ZEROS) {
        write->operands[SOURCE].unused = true;
        return scsi_good();
    }

    enum token_fault fault;
    struct token *token = token_find(write->operation.command->services->tokens, bytes, &fault);
    if (!token)
        return refuse_token(fault);
    write->operands[SOURCE].unit = token->unit;
    write->use.destination = write->operation.command->device;
    token_use_begin(&write->use, token, on_cancelled);
    return scsi_good();
}

void write_using_token_run(struct command *command)
{
    struct token_write *write = token_operation_new(command, sizeof(*write));
    if (!write)
        return;
    write->operands[DESTINATION] = (struct operand){ .unit = command->unit, .write = true };
    operation_set_operands(&write->operation, write->operands, COUNT_OF(write->operands));

    struct scsi_result result =
        write_list_parse(command_data_out(command), token_command_disk(command), &write->list);
    if (scsi_is_good(&result))
        result = take_token(write);
    if (scsi_is_good(&result))
        operation_bind(&write->operation, on_bound);
    else
        finish(write, COPY_STATE_FAILED, result, 0, NULL);
}
