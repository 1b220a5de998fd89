/* A switch goes through all these stages, and a commit has only the last two. Up to those, any
 * trouble ends it with nothing changed.
 *
 *   preparing    Hosts go on. Copying stops, and the disks and the database are flushed, so that
 *                the later stages are short and find no surprise.
 *   draining     The LUNs are suspended.
 *   flushing     The second disks get the last writes onto their media.
 *   committing   The records are written. From some instant in this stage the second disks are the
 *                truth. If it takes long, hosts go on, and need both disks for each write.
 *   applying     The LUNs are drained again if hosts have gone on, and take on the records. */
#include "daemon/luns/switchover.h"

#include "daemon/luns/move_record.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define PREPARE_LIMIT_MS 10000
#define SUSPEND_LIMIT_MS 1500

enum stage {
    STAGE_PREPARING,
    STAGE_DRAINING,
    STAGE_FLUSHING,
    STAGE_COMMITTING,
    STAGE_APPLYING
};

struct member {
    struct switchover *switchover;
    struct move *move;
    struct suspension suspension;
    bool drained;
    uint64_t flush;
};

struct switchover {
    enum switchover_action action;
    enum stage stage;
    struct services *services;
    state_saved_fn *done;
    void *context;
    struct deferred step;
    struct timer deadline;
    bool saving;
    struct errmsg failure; /* empty so far */
    size_t count;
    struct member members[SWITCHOVER_MAX_MOVES];
    struct lun_record placements[SWITCHOVER_MAX_MOVES];
};

static void advance(struct deferred *step);

static void wake(void *context)
{
    struct switchover *switchover = context;

    loop_defer(switchover->services->loop, &switchover->step, advance);
}

static int check_move(enum switchover_action action, const struct move *move, struct errmsg *errmsg)
{
    const char *cause = move_lag_cause(move);

    if (move->closed)
        return errmsg_set(errmsg, -ESHUTDOWN, "the daemon is stopping");
    if (action != SWITCHOVER_CUTOVER && !move->switched)
        return errmsg_set(errmsg, -EINVAL, "job %" PRId64 " has not been cut over%s", move->job,
                          action == SWITCHOVER_REVERT ? "; cancel ends it" : "");
    if (action == SWITCHOVER_COMMIT && !lun_is_ready(move->lun))
        return errmsg_set(errmsg, -EBUSY,
                          "LUN %u is not ready on its new disk, so job %" PRId64
                          " keeps the old one",
                          move->lun->config->number, move->job);
    if (action != SWITCHOVER_COMMIT && move->lun->direct_writers > 0)
        return errmsg_set(errmsg, -EBUSY,
                          "a host's copy is writing the disk of LUN %u without passing the LUN; "
                          "try again when it has ended",
                          move->lun->config->number);
    if (action == SWITCHOVER_COMMIT || move_is_current(move))
        return 0;
    return errmsg_set(errmsg, -EBUSY, "job %" PRId64 " is not ready, as %s is not current: %s",
                      move->job, move->second_name,
                      cause                   ? cause
                      : move->settings.copies ? "it is still being copied or verified"
                                              : "the job is paused");
}

static void finish(struct switchover *switchover)
{
    timer_stop(&switchover->deadline);
    deferred_cancel(&switchover->step);
    for (size_t i = 0; i < switchover->count; i++) {
        struct member *member = &switchover->members[i];

        suspension_end(&member->suspension);
        /* A closed move is not switched, whatever the records say. */
        if (!member->move->closed)
            mirror_need_both(member->move->mirror, false);
        lun_record_done(&switchover->placements[i]);
        member->move->switching = NULL;
        move_review_soon(member->move);
    }
    switchover->done(switchover->context,
                     switchover->failure.text[0] ? &switchover->failure : NULL);
    free(switchover);
}

static void apply(struct switchover *switchover, size_t index)
{
    struct move *move = switchover->members[index].move;
    unsigned number = move->lun->config->number;
    struct call_site own_limit = { .file = __FILE__, .line = __LINE__ };

    if (switchover->action == SWITCHOVER_COMMIT) {
        move_end(move, &switchover->placements[index]);
        lun_log_line_to_edit(move->lun);
    } else if (!move->closed) {
        move_switch(move, &switchover->placements[index]);
        log_write(&own_limit, LEVEL_INFO, "job %" PRId64 " has switched LUN %u to %s", move->job,
                  number, lun_disk_name(move->lun));
    }
}

static void apply_when_drained(struct switchover *switchover)
{
    for (size_t i = 0; switchover->action != SWITCHOVER_COMMIT && i < switchover->count; i++) {
        if (!switchover->members[i].drained)
            return;
    }
    for (size_t i = 0; i < switchover->count; i++)
        apply(switchover, i);
    finish(switchover);
}

static void on_drained(struct suspension *suspension)
{
    struct member *member = CONTAINER_OF(suspension, struct member, suspension);

    member->drained = true;
    wake(member->switchover);
}

static void suspend(struct member *member)
{
    if (!member->drained)
        lasting_device_suspend(member->move->lun->lasting, &member->suspension, on_drained);
}

static void saved(void *context, const struct errmsg *errmsg)
{
    struct switchover *switchover = context;

    switchover->saving = false;
    if (errmsg)
        errmsg_set(&switchover->failure, 0, "nothing was changed: %s", errmsg->text);
    if (switchover->stage != STAGE_COMMITTING) {
        wake(switchover);
        return;
    }
    timer_stop(&switchover->deadline);
    switchover->stage = STAGE_APPLYING;
    for (size_t i = 0; i < switchover->count; i++) {
        /* A commit that has failed may still be found after a crash, unless it is overwritten. */
        if (errmsg)
            switchover->members[i].move->unsaved = true;
        else if (switchover->action != SWITCHOVER_COMMIT)
            suspend(&switchover->members[i]);
    }
    if (errmsg)
        finish(switchover);
    else
        apply_when_drained(switchover);
}

static void save(struct switchover *switchover, enum move_step step)
{
    bool complete = true;

    for (size_t i = 0; i < switchover->count; i++) {
        lun_record_done(&switchover->placements[i]);
        complete &= move_placement(switchover->members[i].move, step, &switchover->placements[i]);
    }
    switchover->saving =
        complete && state_save_placements(switchover->services->state, switchover->placements,
                                          switchover->count, saved, switchover) == 0;
    if (!switchover->saving) {
        errmsg_set(&switchover->failure, 0, "out of memory");
        wake(switchover);
    }
}

static void let_hosts_go_on(struct switchover *switchover)
{
    log_warning("the state database is slow to record a switch; until it has, hosts' writes need "
                "both disks");
    for (size_t i = 0; i < switchover->count; i++) {
        switchover->members[i].drained = false;
        suspension_end(&switchover->members[i].suspension);
    }
}

static void on_deadline(struct timer *timer)
{
    struct switchover *switchover = CONTAINER_OF(timer, struct switchover, deadline);

    if (switchover->stage == STAGE_COMMITTING) {
        let_hosts_go_on(switchover);
        return;
    }
    errmsg_set(&switchover->failure, 0, "nothing was changed, as %s took too long; try again",
               switchover->saving                    ? "the state database"
               : switchover->stage == STAGE_DRAINING ? "a request of a host"
                                                     : "a flush");
    wake(switchover);
}

static void enter(struct switchover *switchover, enum stage stage)
{
    struct loop *loop = switchover->services->loop;

    switchover->stage = stage;
    for (size_t i = 0; i < switchover->count; i++) {
        struct member *member = &switchover->members[i];
        struct move *move = member->move;

        if (stage == STAGE_DRAINING)
            suspend(member);
        else if (stage != STAGE_COMMITTING)
            member->flush = mirror_flush(move->mirror);
        else if (switchover->action != SWITCHOVER_COMMIT)
            mirror_need_both(move->mirror, true);
    }
    if (stage == STAGE_PREPARING) {
        timer_start(loop, &switchover->deadline, PREPARE_LIMIT_MS, on_deadline);
        save(switchover, MOVE_STAY);
    } else if (stage == STAGE_DRAINING) {
        timer_start(loop, &switchover->deadline, SUSPEND_LIMIT_MS, on_deadline);
    } else if (stage == STAGE_COMMITTING) {
        save(switchover, switchover->action == SWITCHOVER_COMMIT ? MOVE_END : MOVE_SWITCH);
    }
}

static void advance(struct deferred *step)
{
    struct switchover *switchover = CONTAINER_OF(step, struct switchover, step);
    bool may_go_on = true;

    if (switchover->saving)
        return;
    if (switchover->stage == STAGE_APPLYING) {
        apply_when_drained(switchover);
        return;
    }
    for (size_t i = 0; !switchover->failure.text[0] && i < switchover->count; i++) {
        const struct member *member = &switchover->members[i];
        const struct move *move = member->move;

        check_move(switchover->action, move, &switchover->failure);
        may_go_on &= !move->resync && move->mirror->flushes_ended >= member->flush &&
                     (member->drained || switchover->stage == STAGE_PREPARING);
    }
    if (switchover->failure.text[0])
        finish(switchover);
    else if (may_go_on)
        enter(switchover, switchover->stage + 1);
}

int switchover_start(enum switchover_action action, struct move *const *moves, size_t count,
                     state_saved_fn *done, void *context, struct errmsg *errmsg)
{
    struct switchover *switchover = calloc(1, sizeof(*switchover));
    int error = switchover ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");

    for (size_t i = 0; !error && i < count; i++) {
        if (moves[i]->switching)
            error = errmsg_set(errmsg, -EBUSY, "job %" PRId64 " is just being switched; try again",
                               moves[i]->job);
        else if (action != SWITCHOVER_CUTOVER || !moves[i]->switched)
            error = check_move(action, moves[i], errmsg);
        else
            continue;
        switchover->members[switchover->count++] = (struct member){ switchover, .move = moves[i] };
    }
    if (error || switchover->count == 0) {
        free(switchover);
        return error ? error : -EALREADY;
    }
    switchover->action = action;
    switchover->services = moves[0]->lun->services;
    switchover->done = done;
    switchover->context = context;
    for (size_t i = 0; i < switchover->count; i++) {
        struct move *move = switchover->members[i].move;

        move->switching = wake;
        move->switchover = switchover;
        move_review_soon(move);
    }
    enter(switchover, action == SWITCHOVER_COMMIT ? STAGE_COMMITTING : STAGE_PREPARING);
    return 0;
}
