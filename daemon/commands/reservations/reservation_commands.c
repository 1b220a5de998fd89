/* The reservation commands. Those that change something take turns. A change is worked out on a
 * copy, saved if it has to persist, and only then put in force and answered; if the save fails,
 * the copy is dropped. A command that is aborted while it is being saved still takes effect. */
#include "daemon/commands/reservations/actions.h"
#include "daemon/commands/reservations/reserve_in.h"
#include "daemon/server/command.h"
#include "daemon/server/reservations/registry_json.h"
#include "daemon/state/lun_records.h"
#include "transports/support/log.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define PR_LIST_MAX_BYTES (64 * KIB)

/* The state of such a command. It has its turn while it is first in reservations->changes. */
struct reservation_change {
    TAILQ_ENTRY(reservation_change) link;
    struct command *command;
    struct deferred turn;
    struct registry registry; /* the proposed one; once that is in force, the one before it */
    struct pr_effects effects;
};

static void take_turn(struct deferred *call);

static void leave_queue(struct reservation_change *change)
{
    struct reservations *reservations = change->command->unit->reservations;
    struct reservation_change *next = TAILQ_NEXT(change, link);

    if (next && change == TAILQ_FIRST(&reservations->changes))
        loop_defer(change->command->services->loop, &next->turn, take_turn);
    TAILQ_REMOVE(&reservations->changes, change, link);
    deferred_cancel(&change->turn);
    registry_done(&change->registry);
}

static void finish(struct reservation_change *change, struct scsi_result result)
{
    leave_queue(change);
    command_finish(change->command, result);
}

static struct port_set target_ports(const struct command *command)
{
    const struct config *config = command->services->config;
    return (struct port_set){ config->target_ports, config->target_port_count };
}

static void raise_attentions(const struct reservation_change *change)
{
    struct unit *unit = change->command->unit;
    const struct pr_effects *effects = &change->effects;
    const struct registration *sender = registration_of(&change->registry, change->command->nexus);

    if (effects->for_removed == ASC_NONE && effects->for_remaining == ASC_NONE)
        return;
    for (struct itl_nexus *itl = NULL; (itl = unit_next_itl(unit, itl));) {
        const struct registration *was = registration_of(&change->registry, itl->nexus);
        uint16_t code = registration_of(&unit->reservations->registry, itl->nexus)
                            ? effects->for_remaining
                            : effects->for_removed;
        if (was && was != sender && code != ASC_NONE)
            itl_raise_attention(itl, code);
    }
}

static bool was_preempted(void *context, const struct nexus *nexus)
{
    const struct reservation_change *change = context;
    const struct registration *entry = registration_of(&change->registry, nexus);
    uint64_t key = change->effects.preempted_key;
    return entry && (key == 0 || entry->key == key);
}

static void on_preempted_ended(void *command)
{
    command_finish(command, scsi_good());
}

static void put_in_force(struct reservation_change *change)
{
    struct command *command = change->command;
    struct registry *registry = &command->unit->reservations->registry;
    struct registry before = *registry;

    *registry = change->registry;
    change->registry = before;
    unit_announce_change(command->unit);
    raise_attentions(change);
    if (change->effects.for_removed != ASC_NONE)
        log_info("%s removed %zu of the %zu registrations on LUN %u",
                 command->nexus->info.initiator, before.count - registry->count, before.count,
                 command->unit->config->number);
    if (change->effects.aborts) {
        command_abort_others(command, was_preempted, change, on_preempted_ended);
        leave_queue(change);
    } else {
        finish(change, scsi_good());
    }
}

static void on_saved(void *context, const struct errmsg *errmsg)
{
    struct reservation_change *change = context;

    if (!errmsg) {
        put_in_force(change);
        return;
    }
    log_error("cannot save the reservations of LUN %u, so they stay as they were: %s",
              change->command->unit->config->number, errmsg->text);
    finish(change, scsi_check_condition(KEY_HARDWARE_ERROR, ASC_INTERNAL_FAILURE));
}

static void save(struct reservation_change *change)
{
    struct command *command = change->command;
    char *json = registry_to_json(&change->registry);
    int error =
        json ? state_save_reservations(command->services->state, command->unit->lun->record.naa,
                                       json, on_saved, change)
             : -ENOMEM;
    free(json);
    if (error)
        finish(change, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES));
}

static void reserve_out(struct reservation_change *change)
{
    struct command *command = change->command;
    struct reservations *reservations = command->unit->reservations;
    const struct registry *now = &reservations->registry;
    struct registry *next = &change->registry;
    struct pr_request request = {
        .action = command->cdb[1] & SERVICE_ACTION_MASK,
        .scope_and_type = command->cdb[2],
        .list = command_data_out(command),
        .sender = registrant_of(&command->nexus->info),
        .ports = target_ports(command),
        .draft = command->unit->config->draft_reservations,
    };
    struct scsi_result result;

    if (reservations->reserver)
        result = scsi_status_only(STATUS_RESERVATION_CONFLICT);
    else if (request.list.len != command_length(command))
        result = scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    else if (!registry_copy(now, next))
        result = scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    else
        result = pr_apply(next, &request, &change->effects);

    if (!scsi_is_good(&result))
        finish(change, result);
    else if (registry_is_saved(now) || registry_is_saved(next) ||
             now->ignores_ports != next->ignores_ports)
        save(change);
    else
        put_in_force(change);
}

/* While anyone is registered both conflict, except that they do nothing for a host that the
 * persistent reservation lets write (SPC-4 5.13.3). */
static struct scsi_result reserve_or_release_6(const struct command *command)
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
    unit_announce_change(command->unit);

    return scsi_status_only(allowed ? STATUS_GOOD : STATUS_RESERVATION_CONFLICT);
}

static void drop_aborted(struct command *command)
{
    finish(command->state, scsi_status_only(STATUS_TASK_ABORTED));
}

static void take_turn(struct deferred *call)
{
    struct reservation_change *change = CONTAINER_OF(call, struct reservation_change, turn);
    struct command *command = change->command;

    assert(change == TAILQ_FIRST(&command->unit->reservations->changes));
    command->abort = NULL;
    if (command->aborted)
        drop_aborted(command);
    else if (command->itl->right != RIGHT_WRITE) /* a reload came while it waited */
        finish(change, scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED));
    else if (command->cdb[0] == OP_PR_OUT)
        reserve_out(change);
    else
        finish(change, reserve_or_release_6(command));
}

static void run_change(struct command *command)
{
    struct reservation_change *change = command_new_state(command, sizeof(*change));

    if (!change)
        return;
    change->command = command;
    command->abort = drop_aborted;
    TAILQ_INSERT_TAIL(&command->unit->reservations->changes, change, link);
    if (change == TAILQ_FIRST(&command->unit->reservations->changes))
        take_turn(&change->turn);
}

/* A host that may only read must not be able to shut out those that may write. */
static struct scsi_result measure_change(struct command *command)
{
    if (command->itl->right != RIGHT_WRITE)
        return scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED);
    if (command->cdb[0] != OP_PR_OUT)
        return scsi_good();
    if (command_length(command) > PR_LIST_MAX_BYTES)
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
    command->out_len = command_length(command);
    return scsi_good();
}

static struct scsi_result reserve_in(struct command *command, struct builder *reply)
{
    const struct reservations *reservations = command->unit->reservations;

    /* Even for the host that holds the RESERVE(6) (SPC-2 5.5.1). */
    if (reservations->reserver)
        return scsi_status_only(STATUS_RESERVATION_CONFLICT);
    pr_report(&reservations->registry, command->cdb[1] & SERVICE_ACTION_MASK, target_ports(command),
              command->unit->config->draft_reservations, reply);
    return scsi_good();
}

#define RESERVE_6(name_, opcode_)                                                          \
    {                                                                                      \
        .name = (name_), .opcode = (opcode_), .measure = measure_change, .run = run_change \
    }

#define RESERVE_IN(name_, action_)                                               \
    {                                                                            \
        .name = "PERSISTENT RESERVE IN: " name_, WITH_ACTION(OP_PR_IN, action_), \
        .length = { 7, 2 }, .report = reserve_in                                 \
    }

#define RESERVE_OUT(name_, action_)                                                               \
    {                                                                                             \
        .name = "PERSISTENT RESERVE OUT: " name_, WITH_ACTION(OP_PR_OUT, action_),                \
        .usage = { [2] = 0xff }, .length = { 5, 4 }, .preempts = true, .measure = measure_change, \
        .run = run_change                                                                         \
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

const struct command_set reservation_commands = { .types = types, .count = COUNT_OF(types) };
