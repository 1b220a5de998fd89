#include "daemon/jobs/move_job.h"

#include "daemon/jobs/job.h"
#include "daemon/luns/recorded_disk.h"
#include "daemon/luns/snapshot.h"
#include "daemon/server/unit.h"
#include "daemon/state/history.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define POLL_MS 100
#define MAX_POLLS_FOR_LAST_MOVE 50
/* How much of two disks that may be one is read to tell them apart, beside the samples. */
#define TELL_APART_BYTES GIB

struct attempt {
    struct run *run;
    struct move *move;
    struct timer poll;
    unsigned polls;
    bool is_new_disk; /* the job has made or extended it, so it is not the LUN's */
    bool awaits_end;
};

static struct job *job_of(const struct run *run)
{
    return run->env->context;
}

static struct move *move_of(const struct job *job)
{
    return move_find(job->jobs->services->luns, job->id);
}

/* The LUN that @disk names as lun:N, if it does. */
static struct lun *lun_named(const struct services *services, const struct job_disk *disk)
{
    struct locator locator;
    const struct unit *unit = locator_parse(disk->name, &locator, NULL) == 0 &&
                                      locator.kind == LOCATE_LUN && !locator.snapshot[0]
                                  ? server_find_unit(services->server, locator.lun)
                                  : NULL;

    return unit && unit_has_medium(unit) && !lun_exports_snapshot(unit->lun) ? unit->lun : NULL;
}

/* Checks. */

static int check_lun(const struct run *run, const struct lun *lun, struct errmsg *errmsg)
{
    const struct job_spec *spec = run->spec;

    if (!lun && run->env->services &&
        snapshot_with_device(run->env->services->snapshots, run->disks->each[0].device))
        return errmsg_set(errmsg, -EINVAL,
                          "%s is a snapshot, which cannot be moved; copy it instead",
                          spec->disks[0].name);
    if (!lun || lun->lasting != run->disks->each[0].device)
        return errmsg_set(errmsg, -EINVAL, "only an exported LUN can be moved; name it as lun:N");
    if (spec->disks[0].at_bytes || job_spec_destination(spec)->at_bytes ||
        run->disks->len_bytes != device_bytes(lun->lasting))
        return errmsg_set(errmsg, -EINVAL, "a LUN is moved whole");
    if (lun->move && lun->move->ended)
        return errmsg_set(errmsg, -EBUSY,
                          "the last move of LUN %u has yet to let go of %s; try again later",
                          lun->config->number, lun->move->second_name);
    if (lun->move)
        return errmsg_set(errmsg, -EBUSY, "LUN %u is being moved by job %" PRId64 " already",
                          lun->config->number, lun->move->job);
    return 0;
}

static int check_other_luns(struct disks *disks, const struct lun *lun, struct errmsg *errmsg)
{
    struct device *destination = disks_destination(disks)->device;
    const char *name = job_spec_destination(disks->spec)->name;
    const struct lun *other;

    LIST_FOREACH (other, &lun->services->luns->in_use, link) {
        struct identity_match match = { 0 };

        if (other == lun || !other->config->device)
            continue;
        if (lun_compare(other, lun->lasting).evidence == EVIDENCE_NAME) {
            disks_note_doubt(disks, lun->device, other->device);
            return errmsg_set(errmsg, -EBUSY,
                              "LUN %u exports the disk of LUN %u too, or may, and would be left "
                              "behind; remove one of them first",
                              other->config->number, lun->config->number);
        }
        if (destination)
            match = lun_compare(other, destination);
        if (match.evidence >= EVIDENCE_DESIGNATOR || strcmp(lun_disk_name(other), name) == 0) {
            disks_note_doubt(disks, destination, other->device);
            return errmsg_set(errmsg, -EBUSY, "the destination %s %s exported as LUN %u", name,
                              match.answer == DISKS_UNKNOWN ? "cannot be told from the disk that is"
                                                            : "is",
                              other->config->number);
        }
    }
    return 0;
}

static int check_different(struct run *run, const struct lun *lun, struct errmsg *errmsg)
{
    const struct attempt *attempt = run->state;
    struct device *destination = disks_destination(run->disks)->device;
    struct identity_match match = device_compare(lun->lasting, destination);
    const char *other = lun->record.other_disk;

    if (match.answer == DISKS_DIFFERENT)
        return 0;
    if (match.answer == DISKS_UNKNOWN && (attempt->is_new_disk || run->spec->identified ||
                                          (other && recorded_disk_is(other, &destination->info)))) {
        device_note_different(lun->lasting, destination);
        return 0;
    }
    disks_note_doubt(run->disks, lun->lasting, destination);
    run->disks->doubt_bytes = TELL_APART_BYTES;
    return errmsg_set(errmsg, -EINVAL,
                      "%s may be the disk of LUN %u: %s, and they read alike. If it is another, "
                      "have a host write to the LUN (a partition table will do), or give the new "
                      "disk a larger size or a designator of its own",
                      job_spec_destination(run->spec)->name, lun->config->number, match.reason);
}

static int check(struct run *run, struct errmsg *errmsg)
{
    struct attempt *attempt = run->state;
    const struct lun *lun =
        run->env->services ? lun_named(run->env->services, &run->spec->disks[0]) : NULL;
    const struct open_disk *destination = disks_destination(run->disks);
    int error = check_lun(run, lun, errmsg);

    if (!error)
        error = check_other_luns(run->disks, lun, errmsg);
    attempt->is_new_disk |= run->disks->must_grow;
    if (error || run->disks->must_grow)
        return error;

    struct geometry geometry = geometry_of(lun->disk);

    if (geometry_check(&geometry, &destination->device->info, errmsg) < 0)
        return -EINVAL;
    if (destination->by_path && device_bytes(destination->device) % geometry.block_len != 0)
        return errmsg_set(errmsg, -EINVAL,
                          "the size of %s is not a multiple of the LUN's block size, %" PRIu32,
                          destination->device->info.name, geometry.block_len);
    return check_different(run, lun, errmsg);
}

/* Standing by. */

static void count_work(const struct job *job, struct move *move)
{
    struct job_spec *spec = job->spec;
    struct copy_progress work = move_take_work(move);
    uint64_t left = min_u64(extent_set_bytes(move->mirror->pending), spec->len_bytes);

    for (size_t i = 0; i < METHOD_COUNT; i++)
        spec->bytes_by_method[i] += work.bytes_by_method[i];
    spec->bytes_read += work.bytes_read;
    spec->copying_us += move->work_ns / 1000;
    move->work_ns %= 1000;
    history_count_work(job->jobs->services->history, &work);
    job_spec_set_progress(spec, spec->len_bytes - left, move_bytes_verified(move));
    if (move->has_repaired)
        job_spec_warn(spec, "verifying found that the disks differed; that was copied again");
}

/* That answers a resume, which must hold after a restart. */
static void show_phase(const struct attempt *attempt)
{
    if (!job_of(attempt->run)->saving)
        run_set_phase(attempt->run, move_phase(attempt->move));
}

static void on_move_changed(void *context, struct move *move)
{
    struct attempt *attempt = context;

    attempt->move = move;
    if (move)
        show_phase(attempt);
    else if (attempt->awaits_end)
        run_proceed(attempt->run, NULL);
}

static void configure(struct move *move, const struct job_spec *spec, struct attempt *attempt)
{
    move_configure(move, &(struct move_settings){ .copies = attempt != NULL,
                                                  .verify = spec->verify,
                                                  .skips_holes = spec->skips_holes,
                                                  .rate_bytes = spec->rate_bytes,
                                                  .changed = attempt ? on_move_changed : NULL,
                                                  .context = attempt });
}

static void poll_move(struct timer *timer)
{
    struct attempt *attempt = CONTAINER_OF(timer, struct attempt, poll);
    struct run *run = attempt->run;

    if (!attempt->move)
        return;
    count_work(job_of(run), attempt->move);
    show_phase(attempt);
    if (attempt->move->settings.rate_bytes != run->spec->rate_bytes)
        configure(attempt->move, run->spec, attempt);
    timer_start(run->env->loop, timer, POLL_MS, poll_move);
}

static void stand_by(struct run *run)
{
    struct attempt *attempt = run->state;

    attempt->move = move_of(job_of(attempt->run));
    if (!attempt->move) {
        run_fail(attempt->run, "out of memory");
        return;
    }
    configure(attempt->move, attempt->run->spec, attempt);
    poll_move(&attempt->poll);
}

static void start(struct run *run)
{
    struct lun *lun = lun_named(run->env->services, &run->spec->disks[0]);
    struct errmsg errmsg;

    if (check_lun(run, lun, &errmsg) < 0) {
        run_fail(run, "%s", errmsg.text);
        return;
    }
    move_begin(lun, job_of(run)->id, job_spec_destination(run->spec)->name,
               &disks_destination(run->disks)->device->info);
    disks_close(run->disks);
    run->disks = NULL;
    stand_by(run);
}

static void await_last_move(struct timer *timer)
{
    struct attempt *attempt = CONTAINER_OF(timer, struct attempt, poll);
    struct run *run = attempt->run;
    const struct lun *lun = lun_named(run->env->services, &run->spec->disks[0]);

    if (lun && lun->move && lun->move->ended && attempt->polls++ < MAX_POLLS_FOR_LAST_MOVE)
        timer_start(run->env->loop, timer, POLL_MS, await_last_move);
    else
        run_proceed(run, NULL);
}

static void note_commit(struct job_spec *spec, const struct lun *lun)
{
    job_spec_set_progress(spec, spec->len_bytes, spec->verify ? spec->len_bytes : 0);
    if (lun->record.moved_to)
        job_spec_set_detail(spec, "line_to_edit",
                            json_shown(lun_line_to_edit(lun->config, lun->record.moved_to).text));
}

/* The move's record and the job's are saved one after the other, so a crash can part them. */
static void prepare(struct run *run)
{
    struct attempt *attempt = run->state;

    attempt->run = run;
    if (!run->env->services)
        return;

    const struct lun *lun = lun_named(run->env->services, &run->spec->disks[0]);

    if (move_of(job_of(run))) {
        job_save(job_of(run)); /* not as a checkpoint, whose failure would fail the job */
        run_proceed(run, stand_by);
    } else if (lun && run->spec->identified &&
               strcmp(lun_disk_name(lun), job_spec_destination(run->spec)->name) == 0) {
        note_commit(run->spec, lun);
        run_finish(run);
    } else {
        run_await(run);
        await_last_move(&attempt->poll);
    }
}

static void close_attempt(struct run *run)
{
    struct attempt *attempt = run->state;

    timer_stop(&attempt->poll);
    if (attempt->move && !attempt->move->ended)
        count_work(job_of(run), attempt->move);
    if (attempt->move)
        configure(attempt->move, run->spec, NULL);
}

static int cancel(struct job *job, struct errmsg *errmsg)
{
    struct move *move = move_of(job);
    struct attempt *attempt = job->run ? job->run->state : NULL;

    if (!move)
        return 0;
    count_work(job, move);

    int error = move_cancel(move, errmsg);

    if (!error && attempt && attempt->move) {
        timer_stop(&attempt->poll);
        attempt->awaits_end = true;
        run_await(job->run);
    }
    return error;
}

static json_t *describe(const struct job *job)
{
    struct move *move = move_of(job);

    if (!move)
        return json_object();
    count_work(job, move);
    /* clang-format off */
    return json_pack("{ss? sb sb so so}",
                     "phase", job->state == JOB_RUNNING ? move_phase(move) : NULL,
                     "switched", move->switched,
                     "current", move_is_current(move),
                     "bytes_pending", json_count(extent_set_bytes(move->mirror->pending)),
                     "waiting_for", json_shown(move_lag_cause(move)));
    /* clang-format on */
}

const struct job_kind move_kind = {
    .name = "move",
    .max_sources = 1,
    .state_bytes = sizeof(struct attempt),
    .prepare = prepare,
    .check = check,
    .start = start,
    .close = close_attempt,
    .cancel = cancel,
    .describe = describe,
};

static bool is_unfinished(void *context, int64_t id)
{
    const struct job *job = jobs_find(context, id);

    return job && job->spec->kind == &move_kind && job->state != JOB_CANCELLED;
}

int jobs_restore_moves(struct jobs *jobs)
{
    int error = moves_restore(jobs->services->luns, is_unfinished, jobs);
    struct move *move;

    LIST_FOREACH (move, &jobs->services->luns->moves, link)
        configure(move, jobs_find(jobs, move->job)->spec, NULL);
    return error;
}

/* Switching. */

struct switching {
    struct services *services;
    enum switchover_action action;
    state_saved_fn *done;
    void *context;
    size_t count;
    struct move *moves[SWITCHOVER_MAX_MOVES];
};

/* A job that found the LUN by the name of its disk goes on through the LUN, so that name would lead
 * a later attempt to a disk that lacks its work. Returns whether disk @index is now named lun:N. */
static bool name_as_lun(struct job *job, size_t index, const struct lun *lun)
{
    struct job_disk *disk = &job->spec->disks[index];
    const struct disks *open = job->run ? job->run->disks : NULL;
    char name[16];

    if (lun_named(job->jobs->services, disk) == lun)
        return true;
    if (!open || open->each[index].device != lun->lasting)
        return false;
    text_format(name, sizeof(name), "lun:%u", lun->config->number);

    char *copy = strdup(name);

    /* Without the name, the identity has the next attempt refused. */
    if (copy) {
        job_spec_warn(job->spec,
                      "%s was the disk of %s, which was switched; the job has followed it",
                      disk->name, name);
        free(disk->name);
        disk->name = copy;
    }
    return true;
}

/* A job that uses a LUN goes on with it after an interruption, on whichever disk that now is. Its
 * old watch would take writes to the disk that the LUN has left for writes to the LUN. */
static void follow_lun(struct jobs *jobs, const struct lun *lun)
{
    assert(lun);
    for (struct job *job = NULL; (job = jobs_next(jobs, job));) {
        struct job_spec *spec = job->spec;

        if (!spec->identified || job_state_is_end(job->goal) || spec->kind == &move_kind)
            continue;
        for (size_t i = 0; i <= spec->source_count; i++) {
            if (!name_as_lun(job, i, lun))
                continue;
            spec->disks[i].identity = lun->disk->identity;
            if (job->other_writes && job_watch_writes(job) < 0)
                other_writes_assume_any(spec);
            job_save(job);
        }
    }
}

static void switched(void *context, const struct errmsg *errmsg)
{
    struct switching *switching = context;
    struct jobs *jobs = switching->services->jobs;

    for (size_t i = 0; !errmsg && jobs && jobs->may_start && i < switching->count; i++) {
        const struct move *move = switching->moves[i];
        struct job *job = jobs_find(jobs, move->job);

        if (switching->action != SWITCHOVER_COMMIT) {
            follow_lun(jobs, move->lun);
            jobs_reconfigure(jobs);
        } else if (job) {
            note_commit(job->spec, move->lun);
            job_finish(job);
        }
    }
    switching->done(switching->context, errmsg);
    free(switching);
}

static int add_move(struct switching *switching, struct jobs *jobs, int64_t id,
                    struct errmsg *errmsg)
{
    const struct job *job = jobs_find(jobs, id);
    struct move *move = job ? move_of(job) : NULL;

    if (!job || job->spec->kind != &move_kind)
        return errmsg_set(errmsg, -ENOENT, "job %" PRId64 " is not a move that is under way", id);
    if (!move)
        return errmsg_set(errmsg, -EBUSY, "job %" PRId64 " is not ready, or is ending", id);
    for (size_t i = 0; i < switching->count; i++) {
        if (switching->moves[i] == move)
            return 0;
    }
    switching->moves[switching->count++] = move;
    return 0;
}

int jobs_switch(struct jobs *jobs, enum switchover_action action, const int64_t *ids, size_t count,
                state_saved_fn *done, void *context, struct errmsg *errmsg)
{
    struct switching *switching = malloc(sizeof(*switching));
    int error = 0;

    if (!switching)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    *switching = (struct switching){ jobs->services, action, done, .context = context };
    for (size_t i = 0; !error && i < count; i++)
        error = add_move(switching, jobs, ids[i], errmsg);
    if (!error)
        error = switchover_start(action, switching->moves, switching->count, switched, switching,
                                 errmsg);
    if (error)
        free(switching);
    return error;
}
