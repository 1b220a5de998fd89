/* A run is a series of attempts. Each opens the disks, compares the last bytes before the
 * checkpoint, and gives the engine one leg after another. Meanwhile a checkpoint notes the
 * progress, flushes the destination and only then saves what it noted. An attempt that meets an
 * outage ends, and the next one starts from the checkpoint. */
#include "daemon/jobs/run.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define TICK_MS 100
#define CHECKPOINT_MS 2000
#define RETRY_MS 1000
#define LAST_FLUSH_MS 5000
#define SAMPLE_BYTES (64 * KIB)
#define MAX_FRUITLESS_ATTEMPTS 10

/* Why the attempt is ending. A later one overrides an earlier one. */
enum decision {
    GO_ON,
    START_OVER,
    OUTAGE,
    STOP,
    FAIL
};

struct run {
    const struct job_env *env;
    const struct run_events *events;
    struct job_spec *spec;
    enum run_phase phase;
    enum decision decision;
    struct errmsg errmsg, outage;
    struct disks *disks;
    bool opening;
    struct timer tick, flush_deadline;

    struct copy *copy;
    uint64_t position; /* where the present leg began */
    uint64_t reported_ns;
    struct copy_progress reported; /* of the present leg */
    struct transfer transfer;
    struct location *locations;

    bool checkpointing;
    bool cache_lost; /* no flush can vouch for what was written since the checkpoint */
    uint64_t noted_bytes, checkpoint_due_ns;
    unsigned interruptions, fruitless_attempts;
    struct io flush;
};

static void advance(struct run *run);
static void attempt(struct timer *timer);

static struct device *destination_of(const struct run *run)
{
    return disks_destination(run->disks)->device;
}

static uint64_t reached(const struct run *run)
{
    return run->position + (run->copy ? copy_progress(run->copy).bytes_done : 0);
}

static void halt(struct run *run, enum decision decision, const struct errmsg *errmsg)
{
    if (decision <= run->decision)
        return;
    run->decision = decision;
    if (errmsg)
        run->errmsg = *errmsg;
    if (run->copy)
        copy_cancel(run->copy);
}

static void halt_for_memory(struct run *run)
{
    halt(run, FAIL, &(struct errmsg){ "out of memory" });
}

static bool is_complete(const struct job_spec *spec)
{
    return spec->identified && spec->bytes_flushed == spec->len_bytes &&
           (!spec->verify || spec->bytes_verified == spec->len_bytes);
}

static void end_run(struct run *run)
{
    enum run_ending ending = run->decision == STOP ? RUN_STOPPED : RUN_FAILED;
    if (run->decision == GO_ON || (run->decision == STOP && is_complete(run->spec)))
        ending = RUN_DONE;
    struct errmsg errmsg = run->errmsg;
    const struct run_events *events = run->events;
    void *context = run->env->context;
    free(run->locations);
    free(run);
    events->ended(context, ending, &errmsg);
}

static void end_attempt(struct run *run)
{
    timer_stop(&run->tick);
    timer_stop(&run->flush_deadline);
    disks_close(run->disks);
    run->disks = NULL;
    if (run->decision == START_OVER && ++run->fruitless_attempts > MAX_FRUITLESS_ATTEMPTS)
        run->decision = OUTAGE;
    bool waits = run->decision == OUTAGE && run->events->save && run->spec->identified;
    if (!waits && run->decision != START_OVER) {
        end_run(run);
        return;
    }
    run->decision = GO_ON;
    run->phase = waits ? PHASE_WAITING : PHASE_CHECKING;
    timer_start(run->env->loop, &run->tick, waits ? RETRY_MS : 0, attempt);
    if (waits) {
        run->outage = run->errmsg;
        if (run->events->under_way)
            run->events->under_way(run->env->context);
    }
}

/* A destination that is interrupted again and again gets its checkpoints closer together. */
static void schedule_checkpoint(struct run *run)
{
    uint64_t delay_ms = CHECKPOINT_MS >> min_u64(run->fruitless_attempts, 4);
    run->checkpoint_due_ns = loop_now_ns(run->env->loop) + delay_ms * NS_PER_MS;
}

void run_saved(struct run *run, const struct errmsg *errmsg)
{
    run->checkpointing = false;
    if (errmsg) {
        struct errmsg why;
        errmsg_set(&why, 0, "cannot save the job: %s", errmsg->text);
        halt(run, FAIL, &why);
    }
    advance(run);
}

static void save(struct run *run)
{
    run->checkpointing = true;
    if (run->events->save)
        run->events->save(run->env->context);
    else
        run_saved(run, NULL);
}

/* An array that restarted has lost its write cache, and will happily flush the empty one. */
static void notice_interruption(struct run *run)
{
    if (run->phase != PHASE_COPYING || destination_of(run)->interruptions == run->interruptions)
        return;
    struct errmsg errmsg;
    errmsg_set(&errmsg, 0, "the connection to %s keeps breaking",
               job_spec_destination(run->spec)->name);
    run->cache_lost = true;
    halt(run, START_OVER, &errmsg);
}

static void flushed(struct io *io)
{
    struct run *run = CONTAINER_OF(io, struct run, flush);
    if (io->fault != FAULT_NONE) {
        struct errmsg errmsg = io_describe(destination_of(run), io);
        run->cache_lost = true;
        if (io->fault != FAULT_CANCELLED)
            halt(run, fault_is_outage(io->fault, &io->reply) ? OUTAGE : FAIL, &errmsg);
    }
    notice_interruption(run);
    if (run->cache_lost) {
        run->checkpointing = false;
        advance(run);
        return;
    }
    run->spec->bytes_flushed = run->noted_bytes;
    run->fruitless_attempts = 0;
    save(run);
}

static uint64_t resumable_bytes(const struct run *run)
{
    uint64_t bytes = reached(run);
    if (bytes == run->spec->len_bytes)
        return bytes;
    return run->spec->may_overlap ? 0 : round_down(bytes, run->disks->unit_bytes);
}

static bool checkpoint_is_behind(const struct run *run)
{
    if (run->phase == PHASE_VERIFYING)
        return resumable_bytes(run) > run->spec->bytes_verified;
    return run->phase == PHASE_COPYING && !run->cache_lost &&
           resumable_bytes(run) > run->spec->bytes_flushed;
}

static void checkpoint(struct run *run)
{
    schedule_checkpoint(run);
    if (run->phase == PHASE_VERIFYING) {
        run->spec->bytes_verified = resumable_bytes(run);
        save(run);
        return;
    }
    run->checkpointing = true;
    run->noted_bytes = resumable_bytes(run);
    run->flush = (struct io){ .op = IO_FLUSH, .done = flushed };
    device_submit(destination_of(run), &run->flush);
}

void run_recheck(struct run *run)
{
    const struct job_env *env = run->env;
    struct errmsg errmsg;
    if (!run->disks || run->opening || !env->admit)
        return;
    run->disks->doubt[0] = NULL;
    int error = env->admit(env->context, run->disks, &errmsg);
    if (error < 0)
        halt(run, error == -EAGAIN || run->disks->doubt[0] ? OUTAGE : FAIL, &errmsg);
}

static void report_work(struct run *run, const struct copy_progress *progress)
{
    struct copy_progress fresh = { .device_commands =
                                       progress->device_commands - run->reported.device_commands };
    for (size_t i = 0; run->phase == PHASE_COPYING && i < METHOD_COUNT; i++) {
        fresh.bytes_by_method[i] = progress->bytes_by_method[i] - run->reported.bytes_by_method[i];
        run->spec->bytes_by_method[i] += fresh.bytes_by_method[i];
    }
    run->reported = *progress;
    uint64_t now_ns = loop_now_ns(run->env->loop);
    if (run->phase == PHASE_COPYING)
        run->spec->copying_us += (now_ns - run->reported_ns) / 1000;
    run->reported_ns = now_ns;
    if (run->events->worked)
        run->events->worked(run->env->context, &fresh);
}

static void tick(struct timer *timer)
{
    struct run *run = CONTAINER_OF(timer, struct run, tick);
    timer_start(run->env->loop, timer, TICK_MS, tick);
    if (run->copy) {
        struct copy_progress progress = copy_progress(run->copy);
        report_work(run, &progress);
    }
    run_recheck(run);
    notice_interruption(run);
    if (run->copy && !run->checkpointing && checkpoint_is_behind(run) &&
        loop_now_ns(run->env->loop) >= run->checkpoint_due_ns)
        checkpoint(run);
}

static struct errmsg describe_mismatch(const struct run *run)
{
    const struct job_disk *planned = job_spec_destination(run->spec);
    uint64_t at = planned->at_bytes + run->position;
    uint64_t block_len = max_u64(destination_of(run)->info.block_len, 512);
    struct errmsg errmsg;
    if (run->phase == PHASE_VERIFYING)
        errmsg_set(&errmsg, 0,
                   "verification failed: the first difference is in block %" PRIu64
                   " of %s, at byte %" PRIu64,
                   at / block_len, planned->name, at);
    else
        errmsg_set(&errmsg, 0,
                   "these are not the same disks as when the job stopped, or they were written "
                   "since: block %" PRIu64 " of %s no longer holds what was copied",
                   at / block_len, planned->name);
    return errmsg;
}

static void judge_leg(struct run *run, const struct copy_result *result)
{
    if (result->ending == COPY_MISMATCH) {
        struct errmsg errmsg = describe_mismatch(run);
        halt(run, FAIL, &errmsg);
    } else if (result->ending == COPY_DEVICE_FAILED &&
               fault_is_outage(result->fault, &result->reply)) {
        run->cache_lost |= result->device == destination_of(run);
        halt(run, OUTAGE, &result->errmsg);
    } else if (result->ending != COPY_DONE && result->ending != COPY_CANCELLED) {
        halt(run, FAIL, &result->errmsg);
    }
}

static void leg_done(void *context, const struct copy_result *result)
{
    struct run *run = context;
    run->copy = NULL;
    run->position += result->progress.bytes_done;
    report_work(run, &result->progress);
    judge_leg(run, result);
    advance(run);
}

static void lay_out_leg(struct run *run, uint64_t end)
{
    const struct job_spec *spec = run->spec;
    for (size_t i = 0; i < spec->source_count; i++)
        run->locations[i] =
            (struct location){ .device = run->disks->each[i].device,
                               .at_bytes = spec->disks[i].at_bytes + run->position };
    run->transfer = (struct transfer){
        .sources = run->locations,
        .source_count = spec->source_count,
        .destination = { .device = destination_of(run),
                         .at_bytes = job_spec_destination(spec)->at_bytes + run->position },
        .len_bytes = end - run->position,
        .mode = run->phase == PHASE_COPYING ? TRANSFER_WRITE : TRANSFER_COMPARE,
    };
}

static uint64_t phase_end(const struct run *run)
{
    return run->phase == PHASE_CHECKING ? run->spec->bytes_flushed : run->spec->len_bytes;
}

static void start_leg(struct run *run)
{
    struct copy_options options = {
        .priority = PRIORITY_NORMAL,
        .rate_bytes = run->phase == PHASE_CHECKING ? 0 : run->spec->rate_bytes,
        .done = leg_done,
        .context = run,
    };
    lay_out_leg(run, phase_end(run));
    run->reported = (struct copy_progress){ 0 };
    run->reported_ns = loop_now_ns(run->env->loop);
    run->copy = copy_start(run->env->engine, &run->transfer, 1, &options);
    if (!run->copy)
        halt_for_memory(run);
}

/* Returns false if there is no further phase. */
static bool enter_next_phase(struct run *run)
{
    const struct job_spec *spec = run->spec;
    if (is_complete(spec))
        return false;
    bool was_checking = run->phase == PHASE_CHECKING;
    run->phase = spec->bytes_flushed < spec->len_bytes ? PHASE_COPYING : PHASE_VERIFYING;
    run->position = run->phase == PHASE_COPYING ? spec->bytes_flushed : spec->bytes_verified;
    run->interruptions = destination_of(run)->interruptions;
    run->outage.text[0] = '\0';
    schedule_checkpoint(run);
    start_leg(run);
    if (was_checking && run->events->under_way)
        run->events->under_way(run->env->context);
    return run->copy != NULL;
}

/* Called whenever a leg or a checkpoint has ended. May free the run. */
static void advance(struct run *run)
{
    if (!run->copy && run->decision == GO_ON && run->position < phase_end(run))
        start_leg(run);
    if (run->copy || run->checkpointing)
        return;
    if (checkpoint_is_behind(run))
        checkpoint(run);
    else if (run->decision != GO_ON || !enter_next_phase(run))
        end_attempt(run);
}

static void disks_ready(void *context, int error, const struct errmsg *errmsg)
{
    struct run *run = context;
    run->opening = false;
    if (error < 0 && error != -ECANCELED)
        halt(run, error == -EAGAIN ? OUTAGE : FAIL, errmsg);
    if (run->decision != GO_ON) {
        end_attempt(run);
        return;
    }
    /* Designators do not tell every two disks apart, but their content does. */
    uint64_t flushed_bytes = run->spec->bytes_flushed;
    run->position =
        round_down(flushed_bytes - min_u64(flushed_bytes, SAMPLE_BYTES), run->disks->unit_bytes);
    timer_start(run->env->loop, &run->tick, TICK_MS, tick);
    save(run);
}

static void attempt(struct timer *timer)
{
    struct run *run = CONTAINER_OF(timer, struct run, tick);
    run->phase = PHASE_CHECKING;
    run->cache_lost = false;
    if (run->decision == GO_ON)
        run->disks = disks_open(run->env, run->spec, disks_ready, run);
    run->opening = run->disks != NULL;
    if (run->opening)
        return;
    if (run->decision == GO_ON)
        halt_for_memory(run);
    end_run(run);
}

struct run *run_start(const struct job_env *env, struct job_spec *spec,
                      const struct run_events *events)
{
    struct run *run = calloc(1, sizeof(*run));
    struct location *locations = calloc(spec->source_count, sizeof(*locations));
    if (!run || !locations) {
        free(run);
        free(locations);
        return NULL;
    }
    run->env = env;
    run->spec = spec;
    run->events = events;
    run->locations = locations;
    timer_start(env->loop, &run->tick, 0, attempt);
    return run;
}

/* The next leg starts where this one ends. */
void run_apply_rate(struct run *run)
{
    if (run->copy && !run->spec->may_overlap)
        copy_cancel(run->copy);
}

static void give_up_flush(struct timer *timer)
{
    struct run *run = CONTAINER_OF(timer, struct run, flush_deadline);
    run->cache_lost = true;
    device_cancel(&run->flush);
}

void run_stop(struct run *run)
{
    halt(run, STOP, NULL);
    if (!run->disks)
        timer_start(run->env->loop, &run->tick, 0, attempt);
    else if (run->opening)
        disks_abort(run->disks);
    else if (!timer_armed(&run->flush_deadline))
        timer_start(run->env->loop, &run->flush_deadline, LAST_FLUSH_MS, give_up_flush);
}

struct run_status run_status(const struct job_spec *spec, const struct run *run)
{
    struct run_status status = { .phase = run ? run->phase : PHASE_CHECKING,
                                 .bytes_copied = spec->bytes_flushed,
                                 .bytes_verified = spec->bytes_verified,
                                 .copying_us = spec->copying_us };
    struct copy_progress work = { 0 };
    if (run && run->outage.text[0]) {
        status.phase = PHASE_WAITING;
        status.outage = run->outage.text;
    } else if (run && run->phase == PHASE_VERIFYING) {
        status.bytes_verified = reached(run);
    } else if (run && run->phase == PHASE_COPYING) {
        status.bytes_copied = reached(run);
        if (run->copy)
            status.copying_us += (loop_now_ns(run->env->loop) - run->reported_ns) / 1000;
    }
    for (size_t i = 0; i < METHOD_COUNT; i++)
        work.bytes_by_method[i] = spec->bytes_by_method[i];
    copy_describe_methods(&work, status.method, sizeof(status.method));
    return status;
}
