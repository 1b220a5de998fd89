/* The reservation commands. Those that change something take turns. A change is worked out on a
 * copy, saved if it has to persist, and only then put in force and answered; if the save fails,
 * the copy is dropped. A command that is aborted while it is being saved still takes effect. */
#include "daemon/commands/reservations/persistence.h"
#include "daemon/commands/reservations/reservation_state.h"
#include "daemon/commands/reservations/reserve_in.h"
#include "daemon/state/state.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>

#define PR_LIST_MAX_BYTES (64 * KIB)
#define ACTION_MASK 0x1f

struct turn {
    TAILQ_ENTRY(turn) link;
    struct command *command;
};

struct preemption {
    const struct registry *before;
    uint64_t key;
};

static void finish_in_conflict(struct command *command)
{
    command_finish(command, scsi_status_only(STATUS_RESERVATION_CONFLICT));
}

static struct port_set target_ports(const struct command *command)
{
    const struct config *config = command->services->config;
    return (struct port_set){ config->target_ports, config->target_port_count };
}

static void raise_attentions(const struct command *command, const struct registry *before)
{
    const struct reservations *reservations = command->unit->reservations;
    const struct pr_effects *effects = &reservations->effects;
    const struct registration *sender = registration_of(before, command->nexus);
    struct itl_nexus *itl = NULL;

    if (effects->for_removed == ASC_NONE && effects->for_remaining == ASC_NONE)
        return;
    while ((itl = unit_next_itl(command->unit, itl))) {
        const struct registration *was = registration_of(before, itl->nexus);
        uint16_t code = registration_of(&reservations->registry, itl->nexus)
                            ? effects->for_remaining
                            : effects->for_removed;
        if (was && was != sender && code != ASC_NONE)
            itl_raise_attention(itl, code);
    }
}

static bool was_preempted(void *context, const struct nexus *nexus)
{
    const struct preemption *preemption = context;
    const struct registration *entry = registration_of(preemption->before, nexus);
    return entry && (preemption->key == 0 || entry->key == preemption->key);
}

static void finish_well(struct command *command)
{
    command_finish(command, scsi_good());
}

static void put_in_force(struct command *command)
{
    struct reservations *reservations = command->unit->reservations;
    struct registry before = reservations->registry;
    struct preemption preemption = { &before, reservations->effects.preempted_key };

    reservations->registry = reservations->proposed;
    reservations->proposed = (struct registry){ 0 };
    raise_attentions(command, &before);
    if (reservations->effects.for_removed != ASC_NONE)
        log_info("%s removed %zu of the %zu registrations on LUN %u",
                 command->nexus->info.initiator, before.count - reservations->registry.count,
                 before.count, command->unit->config->number);
    if (reservations->effects.aborts)
        command_abort_others(command, was_preempted, &preemption, finish_well);
    else
        finish_well(command);
    registry_done(&before);
}

static void give_up(struct command *command, struct scsi_result result)
{
    registry_done(&command->unit->reservations->proposed);
    command_finish(command, result);
}

static void resume(struct deferred *call);

static void on_saved(void *context, const struct errmsg *errmsg)
{
    struct command *command = context;
    struct reservations *reservations = command->unit->reservations;

    reservations->saving = NULL;
    loop_defer(command->services->loop, &reservations->resuming, resume);
    if (!errmsg) {
        put_in_force(command);
        return;
    }
    log_error("cannot save the reservations of LUN %u, so they stay as they were: %s",
              command->unit->config->number, errmsg->text);
    give_up(command, scsi_check_condition(KEY_HARDWARE_ERROR, ASC_INTERNAL_FAILURE));
}

static void save(struct command *command)
{
    struct reservations *reservations = command->unit->reservations;
    char *json = registry_to_json(&reservations->proposed);
    int error = json ? state_save_reservations(command->services->state, command->unit->config->naa,
                                               json, on_saved, command)
                     : -ENOMEM;
    free(json);
    if (error)
        give_up(command, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
    else
        reservations->saving = command;
}

static size_t list_len(const struct command *command)
{
    return get_be32(command->cdb + 5);
}

static void reserve_out(struct command *command)
{
    struct reservations *reservations = command->unit->reservations;
    const struct registry *now = &reservations->registry;
    struct registry *next = &reservations->proposed;
    struct pr_request request = {
        .action = command->cdb[1] & ACTION_MASK,
        .scope_and_type = command->cdb[2],
        .list = { command->task->data_out, command->task->data_out_len },
        .sender = registrant_of(&command->nexus->info),
        .ports = target_ports(command),
        .draft = command->unit->config->draft_reservations,
    };
    struct scsi_result result;

    if (reservations->reserver)
        result = scsi_status_only(STATUS_RESERVATION_CONFLICT);
    else if (request.list.len != list_len(command))
        result = scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    else if (!registry_copy(now, next))
        result = scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    else
        result = pr_apply(next, &request, &reservations->effects);

    if (!scsi_is_good(&result))
        give_up(command, result);
    else if (now->persists || next->persists || now->ignores_ports != next->ignores_ports)
        save(command);
    else
        put_in_force(command);
}

/* While anyone is registered both conflict, except that they do nothing for a host that the
 * persistent reservation lets write (SPC-4 5.13.3). */
static void reserve_or_release_6(struct command *command)
{
    struct reservations *reservations = command->unit->reservations;
    const struct registry *registry = &reservations->registry;
    bool own = reservations_reserved_by(reservations, command->nexus);
    bool allowed = true;

    if (registry->count > 0)
        allowed = registry->type != RESERVED_NOT &&
                  reservations_allow(reservations, command->nexus, ACCESS_WRITE);
    else if (command->cdb[0] == OP_RELEASE_6)
        reservations->reserver = own ? NULL : reservations->reserver;
    else if (reservations->reserver)
        allowed = own;
    else
        reservations->reserver = command->nexus;

    if (allowed)
        finish_well(command);
    else
        finish_in_conflict(command);
}

static void take_turn(struct command *command)
{
    if (command->aborted)
        command_finish(command, scsi_status_only(STATUS_TASK_ABORTED));
    else if (command->itl->right != RIGHT_WRITE) /* a reload came while it waited */
        command_finish(command, scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED));
    else if (command->cdb[0] == OP_PR_OUT)
        reserve_out(command);
    else
        reserve_or_release_6(command);
}

static void leave_queue(struct command *command)
{
    struct turn *turn = command->context;
    TAILQ_REMOVE(&command->unit->reservations->waiting, turn, link);
    free(turn);
    command->abort = NULL;
}

static void abort_waiting(struct command *command)
{
    leave_queue(command);
    command_finish(command, scsi_status_only(STATUS_TASK_ABORTED));
}

/* One command to a call, since its end may be the end of the unit. */
static void resume(struct deferred *call)
{
    struct reservations *reservations = CONTAINER_OF(call, struct reservations, resuming);

    if (reservations->saving || TAILQ_EMPTY(&reservations->waiting))
        return;
    struct command *command = TAILQ_FIRST(&reservations->waiting)->command;
    leave_queue(command);
    loop_defer(command->services->loop, call, resume);
    take_turn(command);
}

static void run_change(struct command *command)
{
    struct reservations *reservations = command->unit->reservations;

    if (!reservations->saving && TAILQ_EMPTY(&reservations->waiting)) {
        take_turn(command);
        return;
    }
    struct turn *turn = malloc(sizeof *turn);
    if (!turn) {
        command_finish(command, scsi_status_only(STATUS_BUSY));
        return;
    }
    turn->command = command;
    command->context = turn;
    command->abort = abort_waiting;
    TAILQ_INSERT_TAIL(&reservations->waiting, turn, link);
}

/* A host that may only read must not be able to shut out those that may write. */
static struct scsi_result measure_change(const struct command *command,
                                         struct transfer_lengths *lengths)
{
    if (command->itl->right != RIGHT_WRITE)
        return scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED);
    if (command->cdb[0] != OP_PR_OUT)
        return scsi_good();
    if (list_len(command) > PR_LIST_MAX_BYTES)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    lengths->out = list_len(command);
    return scsi_good();
}

static void run_reserve_in(struct command *command)
{
    const struct reservations *reservations = command->unit->reservations;
    struct builder reply = { 0 };

    /* Even for the host that holds the RESERVE(6) (SPC-2 5.5.1). */
    if (reservations->reserver) {
        finish_in_conflict(command);
        return;
    }
    pr_report(&reservations->registry, command->cdb[1] & ACTION_MASK, target_ports(command),
              command->unit->config->draft_reservations, &reply);
    command_reply(command, &reply, get_be16(command->cdb + 7));
}

#define RESERVE_6(name_, opcode_)                                                      \
    {                                                                                  \
        .name = (name_), .opcode = (opcode_), .cdb_len = 6, .measure = measure_change, \
        .run = run_change                                                              \
    }

#define RESERVE_IN(name_, action_)                                                               \
    {                                                                                            \
        .name = "PERSISTENT RESERVE IN: " name_, .opcode = OP_PR_IN, .has_action = true,         \
        .action = (action_), .cdb_len = 10, .usage = { [7] = 0xff, 0xff }, .run = run_reserve_in \
    }

#define RESERVE_OUT(name_, action_)                                                                \
    {                                                                                              \
        .name = "PERSISTENT RESERVE OUT: " name_, .opcode = OP_PR_OUT, .has_action = true,         \
        .action = (action_), .cdb_len = 10, .usage = { [2] = 0xff, [5] = 0xff, 0xff, 0xff, 0xff }, \
        .measure = measure_change, .run = run_change                                               \
    }

static const struct command_type types[] = {
    RESERVE_6("RESERVE(6)", OP_RESERVE_6),
    RESERVE_6("RELEASE(6)", OP_RELEASE_6),
    RESERVE_IN("READ KEYS", PR_READ_KEYS),
    RESERVE_IN("READ RESERVATION", PR_READ_RESERVATION),
    RESERVE_IN("REPORT CAPABILITIES", PR_REPORT_CAPABILITIES),
    RESERVE_IN("READ FULL STATUS", PR_READ_FULL_STATUS),
    RESERVE_OUT("REGISTER", PR_REGISTER),
    RESERVE_OUT("RESERVE", PR_RESERVE),
    RESERVE_OUT("RELEASE", PR_RELEASE),
    RESERVE_OUT("CLEAR", PR_CLEAR),
    RESERVE_OUT("PREEMPT", PR_PREEMPT),
    RESERVE_OUT("PREEMPT AND ABORT", PR_PREEMPT_AND_ABORT),
    RESERVE_OUT("REGISTER AND IGNORE EXISTING KEY", PR_REGISTER_AND_IGNORE),
    RESERVE_OUT("REGISTER AND MOVE", PR_REGISTER_AND_MOVE),
};

const struct command_family reservation_commands = { .types = types, .count = COUNT_OF(types) };
