/* Carries out one part of a request.
 *
 * Normally it is sent at once, and its answer ends it. Otherwise it waits in the unit's queue: for
 * a route, for a lost session to be reinstated, or for a pause after BUSY. From its first trouble
 * it has the device timeout to succeed. One that was lost in flight neither ends nor is sent again
 * until the old session is dead, unless that time runs out. While a route is up and only the
 * reinstatement is awaited, the clock stands still, since that wait ends by itself.
 *
 * The command is built anew for each sending, to suit what the unit states and has refused by then,
 * and may cover only the start of the part. */
#include "transports/device/device_ops.h"
#include "transports/remote/remote_unit.h"
#include "transports/remote/scsi/cdb.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define MAX_ATTENTIONS 16
#define MAX_ABORTS 3
#define PAUSE_MAX_SHIFT 7
/* Of the device timeout, for commands whose work is not bounded by the data that they carry. */
#define SLOW_COMMAND_FACTOR 4

struct remote_io {
    TAILQ_ENTRY(remote_io) link;
    struct remote_unit *unit;
    struct io *io;
    struct link_command command;
    struct unit_path *path; /* set while in flight */
    /* It got GOOD there, but the unit has to be probed again before that can be believed. */
    struct unit_path *unconfirmed;
    uint64_t epoch;
    struct refusals refusals;
    struct reply refusal; /* the latest */

    uint64_t give_up_ns, not_before_ns;
    uint64_t held_since_ns, held_ns; /* with the clock standing still */
    uint64_t first_round;            /* the first search that began after it did */
    unsigned pauses, attentions, aborts;
    unsigned interruptions; /* the device's, when the write that is being flushed ended */
    unsigned interruptions_when_sent;
    bool lost;     /* once, it went unanswered */
    bool spent;    /* and it will not be sent again */
    bool flushing; /* in place of a FUA bit that the unit does not have */
    bool may_have_run, cancelled;
    uint8_t scratch[];
};

static void on_answer(struct link_command *command);

static uint64_t timeout_ns(const struct remote_unit *unit)
{
    return unit->pool->settings.device_timeout_ms * NS_PER_MS;
}

static uint64_t clock_ns(const struct remote_io *op)
{
    return loop_now_ns(op->unit->pool->loop);
}

static void finish(struct remote_io *op, enum io_fault fault, uint64_t moved_bytes)
{
    struct io *io = op->io;
    if (fault == FAULT_STATUS)
        io->reply = op->command.reply;
    assert(!op->path);
    io->driver_data = NULL;
    free(op);
    device_part_done(io, fault, moved_bytes);
}

static void note_trouble(struct remote_io *op, uint64_t for_ms)
{
    if (op->give_up_ns == 0)
        op->give_up_ns = clock_ns(op) + timeout_ns(op->unit) - for_ms * NS_PER_MS;
}

static void enqueue(struct remote_io *op)
{
    struct remote_unit *unit = op->unit;
    op->first_round = unit->search.round + 1;
    /* A tape's command that comes round again is still ahead of those that followed it. */
    if (unit->facts.info.type == TYPE_STREAM && op->give_up_ns)
        TAILQ_INSERT_HEAD(&unit->waiting, op, link);
    else
        TAILQ_INSERT_TAIL(&unit->waiting, op, link);
    remote_unit_wake(unit);
}

static bool reads_medium(const struct remote_io *op)
{
    const struct io *io = op->io;
    return io->part.op == IO_READ || (io->part.op == IO_COMMAND && !io->command.sends_data &&
                                      io->command.cdb[0] == OP_READ_6);
}

static uint32_t deadline_for(const struct remote_io *op)
{
    uint64_t timeout_ms = op->unit->pool->settings.device_timeout_ms;
    enum io_op kind = op->flushing ? IO_FLUSH : op->io->part.op;
    if (kind == IO_COMMAND)
        return op->io->command.timeout_ms;
    if (kind == IO_READ || kind == IO_WRITE || kind == IO_XOR_WRITE)
        return 0;
    return (uint32_t)min_u64(timeout_ms * SLOW_COMMAND_FACTOR, INT32_MAX);
}

static void report_all_mapped(struct io *io)
{
    io->map.count = parse_lba_status((struct view){ 0 }, io->part.lba, io->part.blocks,
                                     io->map.runs, io->map.capacity);
}

static void remember_refusals(const struct remote_io *op)
{
    struct refusals *known = &remote_unit_nexus(op->unit)->refusals;
    if (op->refusal.status != STATUS_GOOD)
        refusals_merge(known, &op->refusals, op->unit->device.info.name, &op->refusal);
    op->unit->device.zero_declined |= known->refused[FEATURE_WRITE_SAME];
}

/* Returns false, having ended the request, if the unit has no command for it. */
static bool build(struct remote_io *op, const struct unit_facts *facts)
{
    bool is_map = op->io->part.op == IO_MAP;
    refusals_merge(&op->refusals, &remote_unit_nexus(op->unit)->refusals, NULL, NULL);
    if (op->flushing) {
        command_build_flush(&op->command, &op->refusals);
        return true;
    }
    if (command_build(&op->command, op->io, facts, &op->refusals, op->scratch))
        return true;
    remember_refusals(op);
    if (is_map)
        report_all_mapped(op->io);
    finish(op, is_map ? FAULT_NONE : FAULT_UNSUPPORTED, 0);
    return false;
}

static void send_now(struct remote_io *op, struct unit_path *path)
{
    struct remote_unit *unit = op->unit;
    struct link_command *command = &op->command;
    if (op->io->part.op == IO_READ || op->io->part.op == IO_WRITE)
        path = remote_unit_pick_path(unit);
    struct initiator_session *session = path->path.nexus->session;

    if (!build(op, &path->path.nexus->facts))
        return;
    command->timeout_ms = deadline_for(op);
    if (!reads_medium(op) && !command->sends_data && command->len_bytes > 0)
        memset(command->data, 0, command->len_bytes);
    if (link_send(&session->link, command) < 0) {
        finish(op, FAULT_NO_MEMORY, 0);
        return;
    }
    op->path = path;
    op->unconfirmed = NULL;
    op->interruptions_when_sent = unit->device.interruptions;
    op->epoch = path->path.nexus->epoch;
    unit->in_flight++;
    session->used = true;
    path->path.nexus->commands_in_flight++;
    session->commands_in_flight++;
    session->bytes_in_flight += command->len_bytes;
}

static bool awaits_reinstatement(const struct remote_io *op)
{
    if (op->io->part.op == IO_READ || op->io->part.op == IO_MAP)
        return predecessor_may_write(op->unit->target);
    return op->command.changes && (remote_unit_nexus(op->unit)->session->reinstatement.pending ||
                                   lost_writes_overlap(op->unit->target, op->command.range));
}

static bool awaits_turn(const struct remote_io *op)
{
    const struct remote_unit *unit = op->unit;
    const struct remote_io *first = TAILQ_FIRST(&unit->waiting);
    return unit->facts.info.type == TYPE_STREAM && (unit->in_flight > 0 || (first && first != op));
}

static bool is_about_reservations(const struct io *io)
{
    uint8_t opcode = io->command.cdb[0];
    return io->part.op == IO_COMMAND && (opcode == OP_PR_OUT || opcode == OP_RESERVE_6);
}

static bool copy_must_be_declined(const struct remote_unit *unit, const struct io *io)
{
    return remote_unit_of(io->source.device)->facts.lun == unit->facts.lun &&
           ranges_overlap(io->part.lba, io->part.blocks, io->part.source_lba, io->part.blocks);
}

void remote_io_start(struct device *device, struct io *io)
{
    struct remote_unit *unit = remote_unit_of(device);
    io->driver_data = NULL;
    if (io->part.op == IO_COPY && copy_must_be_declined(unit, io)) {
        device_part_done(io, FAULT_UNSUPPORTED, 0);
        return;
    }
    struct remote_io *op = calloc(1, sizeof(*op) + command_scratch_bytes(io, &unit->facts));
    if (!op) {
        device_part_done(io, FAULT_NO_MEMORY, 0);
        return;
    }
    io->driver_data = op;
    op->unit = unit;
    op->io = io;
    op->command.done = on_answer;
    if (!build(op, &unit->facts))
        return;
    unit->primary_only |= is_about_reservations(io);

    nexus_distrust_if_quiet(remote_unit_nexus(unit));
    struct unit_path *path = remote_unit_path(unit);
    if (path && !awaits_reinstatement(op) && !awaits_turn(op)) {
        send_now(op, path);
        return;
    }
    if (device->unreachable && !unit->search.running)
        unit->search.next_start_ns = 0;
    enqueue(op);
}

/* The array cannot be told to forget a command without risk to the others, so one that is in
 * flight runs to its end. */
void remote_io_cancel(struct device *device, struct io *io)
{
    struct remote_io *op = io->driver_data;
    if (!op)
        return;
    op->cancelled = op->command.hurried = true;
    remote_unit_wake(remote_unit_of(device));
}

static void take_loss(struct remote_io *op)
{
    uint64_t now_ns = clock_ns(op);
    note_trouble(op, min_u64(op->command.waited_ms, timeout_ns(op->unit) / NS_PER_MS));
    if (op->command.unsent) {
        enqueue(op);
        return;
    }
    bool first_loss = !op->lost;
    op->lost = true;
    op->may_have_run |= op->command.changes;
    op->spent = op->command.unrepeatable || now_ns >= op->give_up_ns;
    /* Leave time for one login, so that an array which is up ends the old session before we report.
     */
    uint64_t login_ns = link_connect_timeout_ms(&op->unit->pool->settings) * NS_PER_MS;
    if (op->command.changes && (first_loss || op->spent))
        op->give_up_ns = max_u64(op->give_up_ns, now_ns + login_ns);
    enqueue(op);
}

/* The array may have lost its cache between a write and the flush that stands for its FUA. */
static void write_again(struct remote_io *op)
{
    note_trouble(op, 0);
    if (op->io->part.op == IO_XOR_WRITE || clock_ns(op) >= op->give_up_ns) {
        finish(op, FAULT_UNANSWERED, 0);
        return;
    }
    op->flushing = false;
    if (build(op, &op->unit->facts))
        enqueue(op);
}

static void succeed(struct remote_io *op)
{
    struct io *io = op->io;
    struct link_command *command = &op->command;
    struct initiator_nexus *nexus = remote_unit_nexus(op->unit);
    bool writes = io->part.op == IO_WRITE || io->part.op == IO_XOR_WRITE;
    bool writes_zeros = (io->part.op == IO_ZERO || io->part.op == IO_UNMAP) &&
                        (command->cdb[0] == OP_WRITE_10 || command->cdb[0] == OP_WRITE_16);
    if (io->part.op == IO_MAP)
        io->map.count =
            parse_lba_status((struct view){ op->scratch, command->moved_bytes }, io->part.lba,
                             io->part.blocks, io->map.runs, io->map.capacity);
    remember_refusals(op);

    bool must_be_exact = (io->part.op == IO_READ || writes || writes_zeros) && !op->flushing;
    if (must_be_exact)
        nexus->proven_blocks = (uint32_t)max_u64(nexus->proven_blocks, io->part.blocks);
    if (must_be_exact && command->moved_bytes < command->len_bytes) {
        finish(op, FAULT_UNDERRUN, 0);
    } else if (command->overrun && (must_be_exact || reads_medium(op))) {
        finish(op, FAULT_OVERRUN, 0);
    } else if (writes && io->fua && !op->flushing && !(command->cdb[1] & CDB_FUA_BIT)) {
        op->flushing = op->may_have_run = true;
        op->interruptions = op->unit->device.interruptions;
        command_build_flush(command, &op->refusals);
        enqueue(op);
    } else if (op->flushing && op->interruptions != op->unit->device.interruptions) {
        write_again(op);
    } else {
        finish(op, FAULT_NONE, command->moved_bytes);
    }
}

static bool learn_refusal(struct remote_io *op)
{
    if (!refusals_learn(&op->refusals, &op->command, op->io->part.blocks,
                        op->unit->facts.info.block_len, remote_unit_nexus(op->unit)->proven_blocks))
        return false;
    op->refusal = op->command.reply;
    return true;
}

static void fail(struct remote_io *op)
{
    enum io_op kind = op->flushing ? IO_FLUSH : op->io->part.op;
    if (kind == IO_COMMAND) {
        finish(op, FAULT_STATUS, op->command.moved_bytes);
    } else if (!learn_refusal(op)) {
        /* Whatever stopped a copy, reading and writing will show which disk it was. */
        finish(op, kind == IO_COPY ? FAULT_UNSUPPORTED : FAULT_STATUS, 0);
    } else if (kind == IO_FLUSH && op->refusals.refused[FEATURE_FLUSH]) {
        /* It has no cache. */
        remember_refusals(op);
        finish(op, FAULT_NONE, 0);
    } else {
        op->may_have_run |= op->command.changes;
        enqueue(op);
    }
}

static void note_tape_motion(const struct remote_io *op, struct initiator_nexus *nexus)
{
    if (op->unit->facts.info.type == TYPE_STREAM && op->command.changes)
        op->unit->moved_tape = nexus->moved_tape = nexus->session->moved_tape = true;
}

/* After a reset or a change of medium, going on would write to the wrong place on a tape. But until
 * we have moved it we expect no place, and each new login is greeted with word of a reset. */
static bool attention_is_harmless(const struct remote_io *op, enum disposition disposition)
{
    const struct remote_unit *unit = op->unit;
    bool is_tape = unit->facts.info.type == TYPE_STREAM;
    if (is_tape && !unit->moved_tape && !remote_unit_nexus(unit)->moved_tape)
        return true;
    if (is_tape && disposition == DISPOSITION_LUNS_CHANGED)
        return true;
    if (op->io->part.op == IO_COMMAND && op->io->command.keeps_attention)
        return false;
    return !is_tape || disposition == DISPOSITION_ATTENTION;
}

static bool may_repeat(struct remote_io *op, enum disposition disposition)
{
    uint64_t now_ns = clock_ns(op);
    if (disposition_is_attention(disposition))
        return attention_is_harmless(op, disposition) &&
               (op->attentions++ < MAX_ATTENTIONS ||
                (disposition_is_change(disposition) && now_ns < op->give_up_ns));
    if (disposition == DISPOSITION_ABORTED)
        return !op->command.unrepeatable && op->aborts++ < MAX_ABORTS;
    if (disposition != DISPOSITION_BUSY && disposition != DISPOSITION_STANDBY &&
        disposition != DISPOSITION_NO_UNIT)
        return false;
    op->not_before_ns = now_ns + (NS_PER_MS << min_u64(op->pauses++, PAUSE_MAX_SHIFT));
    return op->give_up_ns == 0 || now_ns < op->give_up_ns;
}

/* Whether a command that the unit did answer has to wait all the same. */
static bool answer_is_in_doubt(struct remote_io *op, struct unit_path *path)
{
    const struct initiator_nexus *nexus = path->path.nexus;
    if (op->command.reply.status == STATUS_RESERVATION_CONFLICT && nexus->session->index > 0) {
        op->unit->primary_only = true;
        return true;
    }
    /* Another command brought word of a change meanwhile: this may be another disk's answer. */
    bool changed = nexus->state != NEXUS_READY || nexus->epoch != op->epoch;
    if (changed && op->command.reply.status == STATUS_GOOD && op->io->part.op != IO_COMMAND &&
        !op->command.unrepeatable)
        op->unconfirmed = path;
    return op->unconfirmed != NULL;
}

static void take_answer(struct remote_io *op, struct unit_path *path)
{
    struct initiator_nexus *nexus = path->path.nexus;
    enum disposition disposition = disposition_of(&op->command.reply);
    nexus_note_answer(nexus, disposition);
    if (op->command.cdb[0] == OP_REPORT_LUNS)
        nexuses_forget(nexus->session);
    if (answer_is_in_doubt(op, path) || may_repeat(op, disposition)) {
        op->may_have_run |= op->command.changes && disposition_may_have_run(disposition);
        note_trouble(op, 0);
        enqueue(op);
        return;
    }
    note_tape_motion(op, nexus);
    if (disposition == DISPOSITION_GOOD ||
        (disposition == DISPOSITION_RECOVERED && op->io->part.op != IO_COMMAND))
        succeed(op);
    else
        fail(op);
}

static void on_answer(struct link_command *command)
{
    struct remote_io *op = CONTAINER_OF(command, struct remote_io, command);
    struct remote_unit *unit = op->unit;
    struct unit_path *path = op->path;
    struct initiator_nexus *nexus = path->path.nexus;
    op->path = NULL;
    unit->in_flight--;
    nexus->commands_in_flight--;
    nexus->session->commands_in_flight--;
    nexus->session->bytes_in_flight -= command->len_bytes;
    if (unit->facts.info.type == TYPE_STREAM)
        remote_unit_wake(unit);
    if (command->answered) {
        take_answer(op, path);
    } else {
        note_tape_motion(op, nexus);
        take_loss(op);
    }
}

/* How a waiting request ends now, or FAULT_NONE if it may go on. FAULT_STATUS stands for a
 * reservation conflict. */
static enum io_fault reason_to_end(const struct remote_io *op, bool can_send, uint64_t now_ns)
{
    const struct remote_unit *unit = op->unit;
    bool overdue = op->give_up_ns && now_ns >= op->give_up_ns;
    if (op->lost && awaits_reinstatement(op))
        return overdue ? FAULT_UNANSWERED : FAULT_NONE;
    if (op->spent)
        return FAULT_UNANSWERED;
    if (unit->device.stale)
        return FAULT_STALE;
    if (op->cancelled)
        return FAULT_CANCELLED;
    bool looked = unit->failed_round >= op->first_round;
    if (!can_send && looked && unit->met_conflict && !op->may_have_run)
        return FAULT_STATUS;
    /* A device that has been away for the whole timeout gets one look, not another timeout. */
    bool still_away = unit->device.unreachable && looked;
    if (!can_send && (overdue || still_away))
        return op->may_have_run ? FAULT_UNANSWERED : FAULT_UNREACHABLE;
    return FAULT_NONE;
}

static void end_waiting(struct remote_io *op, enum io_fault fault)
{
    struct remote_unit *unit = op->unit;
    if (fault == FAULT_STATUS)
        op->command.reply = (struct reply){ .status = STATUS_RESERVATION_CONFLICT };
    if (fault == FAULT_UNANSWERED && !remote_unit_path(unit) && clock_ns(op) >= op->give_up_ns)
        unit->device.unreachable = true;
    TAILQ_REMOVE(&unit->waiting, op, link);
    finish(op, fault, 0);
    remote_unit_wake(unit);
}

/* Puts the deadline off by the time spent @held, up to the longest wait for a reinstatement.
 * Returns when the deadline comes if nothing changes. */
static uint64_t stop_clock(struct remote_io *op, bool held, uint64_t now_ns)
{
    uint64_t limit_ns = op->unit->pool->settings.linger_ms * NS_PER_MS;
    if (op->held_since_ns) {
        uint64_t more_ns = min_u64(now_ns - op->held_since_ns, limit_ns - op->held_ns);
        op->held_ns += more_ns;
        op->give_up_ns += more_ns;
    }
    op->held_since_ns = held ? now_ns : 0;
    return op->give_up_ns + (held ? limit_ns - op->held_ns : 0);
}

uint64_t remote_ios_advance(struct remote_unit *unit, uint64_t now_ns)
{
    uint64_t due_ns = UINT64_MAX;
    struct unit_path *path = remote_unit_path(unit);
    struct remote_io *op, *next;
    TAILQ_FOREACH_SAFE (op, &unit->waiting, link, next) {
        bool can_send = path && !awaits_reinstatement(op);
        if (!can_send)
            note_trouble(op, 0);
        bool held = path && !can_send && !op->cancelled && !op->spent;
        uint64_t deadline_ns = stop_clock(op, held, now_ns);
        enum io_fault fault = reason_to_end(op, can_send, now_ns);
        if (fault != FAULT_NONE) {
            end_waiting(op, fault);
        } else if (!can_send) {
            due_ns = min_u64(due_ns, deadline_ns);
        } else if (op->unconfirmed == path &&
                   op->interruptions_when_sent == unit->device.interruptions) {
            TAILQ_REMOVE(&unit->waiting, op, link);
            op->unconfirmed = NULL;
            succeed(op);
        } else if (now_ns < op->not_before_ns) {
            due_ns = min_u64(due_ns, op->not_before_ns);
        } else if (!awaits_turn(op)) {
            TAILQ_REMOVE(&unit->waiting, op, link);
            send_now(op, path);
        }
    }
    return due_ns;
}
