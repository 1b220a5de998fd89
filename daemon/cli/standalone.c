/* --standalone: the daemon's own job code, with nothing saved. */
#include "copyengine/plan.h"
#include "copyengine/rate_limit.h"
#include "daemon/cli/follow.h"
#include "daemon/cli/images/images.h"
#include "daemon/cli/local_initiator.h"
#include "daemon/cli/transfer.h"
#include "daemon/jobs/job_json.h"
#include "daemon/state/history.h"

#include <inttypes.h>
#include <stdlib.h>

#define REDRAW_MS 110

/* One job, from begin() to finish(). */
struct standalone {
    struct local_initiator *initiator;
    struct job_spec *spec;
    struct resolver *resolvers[JOB_MAX_SOURCES + 1];
    struct images images;
    struct job_env env;
    struct run *run; /* NULL once it has ended */
    enum job_state state;
    struct errmsg errmsg;
};

static int find_image(void *context, const struct locator *locator, const struct device *found,
                      struct device **out, struct errmsg *errmsg)
{
    (void)found;
    return images_find(&((struct standalone *)context)->images, locator, out, errmsg);
}

static int reach_disks(struct standalone *standalone)
{
    const struct job_spec *spec = standalone->spec;
    for (size_t i = 0; i <= spec->source_count; i++) {
        struct locator locator;
        int error = locator_parse(spec->disks[i].name, &locator, &standalone->errmsg);
        if (error == 0)
            error = local_initiator_check_reach(&locator, &standalone->errmsg);
        if (error < 0)
            return error;
        standalone->resolvers[i] =
            local_initiator_reach(standalone->initiator, &locator,
                                  i < spec->source_count ? LOGIN_SOURCE : LOGIN_DESTINATION);
        if (!standalone->resolvers[i])
            return errmsg_set(&standalone->errmsg, -ENOMEM, "out of memory");
    }
    return 0;
}

static json_t *describe(const struct standalone *standalone)
{
    struct job_row row;
    job_row_init(&row, standalone->spec, standalone->run, standalone->state,
                 standalone->state > JOB_DONE ? standalone->errmsg.text : NULL);
    return job_row_to_json(&row, standalone->spec);
}

static void ended(void *context, enum job_state state, const struct errmsg *errmsg)
{
    struct standalone *standalone = context;
    standalone->run = NULL;
    standalone->state = state == JOB_PAUSED ? JOB_CANCELLED : state;
    errmsg_set(&standalone->errmsg, 0, "%s", state == JOB_PAUSED ? "interrupted" : errmsg->text);
}

static void begin(struct standalone *standalone)
{
    static const struct run_events events = { .ended = ended };
    standalone->env = (struct job_env){ .loop = standalone->initiator->loop,
                                        .engine = standalone->initiator->engine,
                                        .context = standalone,
                                        .resolvers = standalone->resolvers,
                                        .find_lun = find_image };
    standalone->spec->started_unix_ms = history_now_unix_ms();
    standalone->run = run_start(&standalone->env, standalone->spec, &events);
    if (!standalone->run)
        ended(standalone, JOB_FAILED, &(struct errmsg){ "out of memory" });
}

/* Sleeps no longer than until it is time to redraw, and returns whether it is. */
static bool step(struct local_initiator *initiator, struct timer *redraw)
{
    if (!timer_armed(redraw))
        timer_start(initiator->loop, redraw, REDRAW_MS, NULL);
    loop_step(initiator->loop);
    return !timer_armed(redraw);
}

/* A run can vouch only for its own range. So one that verifies goes on over the whole range, and
 * writes what is missing. */
static void say_how_to_go_on(const struct job_spec *spec)
{
    struct extent pending = extent_set_next(spec->sets[JOB_SET_PENDING], 0);
    uint64_t done = job_spec_bytes_flushed(spec), block_bytes = 1;
    if (done == 0 || spec->kind->only_reads || spec->may_overlap ||
        (pending.len_bytes == 0 && !spec->verify))
        return;
    if (spec->map_path) {
        say("%s is copied; to go on, run the same command again", text_size(done).text);
        return;
    }
    for (size_t i = 0; i <= spec->source_count; i++)
        block_bytes = least_common_multiple(block_bytes, spec->disks[i].identity.block_len);
    uint64_t skipped = spec->verify ? 0 : round_down(pending.at_bytes, max_u64(block_bytes, 1));
    say("%s is copied; to go on, use --source-offset %" PRIu64 " --destination-offset %" PRIu64
        " --length %" PRIu64 "%s",
        text_size(done).text, spec->disks[0].at_bytes + skipped,
        job_spec_destination(spec)->at_bytes + skipped, spec->len_bytes - skipped,
        spec->verify && !spec->changes_only ? " --changes" : "");
}

static void run_to_end(struct standalone *standalone, const struct options *options)
{
    struct timer redraw = { 0 };
    begin(standalone);
    for (bool is_stopped = false; standalone->run;) {
        if (standalone->initiator->interrupted && !is_stopped)
            run_stop(standalone->run);
        is_stopped = standalone->initiator->interrupted;
        if (step(standalone->initiator, &redraw) && standalone->run && !standalone->spec->dry_run) {
            json_auto_t *job = describe(standalone);
            progress_show_job(options, job);
        }
    }
    timer_stop(&redraw);
    struct errmsg errmsg;
    bool is_done = standalone->state == JOB_DONE;
    bool has_data = is_done || job_spec_bytes_flushed(standalone->spec) > 0;
    if (images_close(&standalone->images, has_data, &errmsg) < 0 && is_done)
        ended(standalone, JOB_FAILED, &errmsg);
}

static int report(const struct standalone *standalone, const struct options *options, json_t **out)
{
    json_auto_t *job = describe(standalone);
    if (out && standalone->state != JOB_CANCELLED) {
        *out = json_incref(job);
        return EXIT_DONE;
    }
    int status = report_ending(options, job);
    if (standalone->state != JOB_DONE)
        say_how_to_go_on(standalone->spec);
    return status;
}

int run_standalone(const struct options *options, struct job_spec *spec, json_t **out)
{
    struct local_initiator initiator;
    struct standalone standalone = { .initiator = &initiator, .spec = spec };
    int status = local_initiator_open(&initiator, options);
    if (status != EXIT_DONE)
        return status;
    int error = reach_disks(&standalone);
    if (error < 0)
        status = status_of_error(options, error, &standalone.errmsg);
    else
        status =
            images_open(&standalone.images, &initiator, options, spec, standalone.resolvers[0]);
    if (status == EXIT_DONE) {
        run_to_end(&standalone, options);
        status = report(&standalone, options, out);
    }
    images_close(&standalone.images, false, NULL);
    local_initiator_close(&initiator);
    return status;
}

/* The jobs of a batch. Those before @started have begun, and those before @oldest are finished. */
struct job_queue {
    const struct options *options;
    struct job_spec *const *specs;
    json_t *jobs;
    struct local_initiator initiator;
    struct standalone **running; /* by job; NULL unless it has begun and is not finished */
    size_t oldest, started, running_count;
    struct rate_limit rate_limit;
};

static void update_row(struct job_queue *queue, size_t index)
{
    json_t *job = json_array_get(queue->jobs, index), *now = describe(queue->running[index]);
    if (json_count_at(now, "bytes_total") == 0)
        json_object_del(now, "bytes_total");
    json_object_update_new(job, now);
}

static void share_rate(struct job_queue *queue)
{
    uint64_t rate_bytes = queue->options->rate_bytes;
    for (size_t i = queue->oldest; rate_bytes > 0 && i < queue->started; i++)
        if (queue->running[i] && queue->running[i]->run)
            run_set_rate(queue->running[i]->run, max_u64(rate_bytes / queue->running_count, 1));
}

/* A job's first request goes out at once, so small jobs keep to the rate by starting in turn. */
static bool start_next(struct job_queue *queue)
{
    size_t index = queue->started;
    uint64_t rate_bytes = queue->options->rate_bytes;
    uint64_t bytes = json_count_at(json_array_get(queue->jobs, index), "bytes_total");
    struct standalone *standalone = calloc(1, sizeof(*standalone));
    if (!standalone ||
        !rate_limit_admit(&queue->rate_limit, queue->initiator.loop, rate_bytes,
                          min_u64(bytes, min_u64(rate_bytes / 8 + KIB, MIB)), NULL)) {
        free(standalone);
        return false;
    }
    *standalone =
        (struct standalone){ .initiator = &queue->initiator, .spec = queue->specs[index] };
    queue->running[queue->started++] = standalone;
    queue->running_count++;
    if (reach_disks(standalone) < 0)
        standalone->state = JOB_FAILED;
    else
        begin(standalone);
    share_rate(queue);
    return true;
}

static void finish_ended(struct job_queue *queue)
{
    for (size_t i = queue->oldest; i < queue->started; i++) {
        struct standalone *standalone = queue->running[i];
        if (standalone && !standalone->run) {
            update_row(queue, i);
            for (size_t k = 0; k <= standalone->spec->source_count; k++)
                local_initiator_release(&queue->initiator, standalone->resolvers[k]);
            free(standalone);
            queue->running[i] = NULL;
            queue->running_count--;
            share_rate(queue);
        }
        queue->oldest += i == queue->oldest && !queue->running[i];
    }
}

static void stop_queue(struct local_initiator *initiator)
{
    struct job_queue *queue = CONTAINER_OF(initiator, struct job_queue, initiator);
    for (size_t i = queue->oldest; i < json_array_size(queue->jobs); i++) {
        if (queue->running[i] && queue->running[i]->run)
            run_stop(queue->running[i]->run);
        else if (i >= queue->started)
            json_object_update_new(json_array_get(queue->jobs, i),
                                   json_pack("{ss sn}", "state", "cancelled", "phase"));
    }
}

int run_standalone_queue(const struct options *options, struct job_spec *const *specs,
                         size_t parallel, json_t *jobs)
{
    size_t count = json_array_size(jobs);
    struct job_queue queue = { .options = options,
                               .specs = specs,
                               .jobs = jobs,
                               .running = calloc(count, sizeof(struct standalone *)) };
    struct timer redraw = { 0 };
    if (!queue.running)
        return fail(options, EXIT_FAILED, "out of memory");
    int status = local_initiator_open(&queue.initiator, options);
    queue.initiator.on_interrupt = stop_queue;
    while (status == EXIT_DONE) {
        bool has_more = queue.started < count && !queue.initiator.interrupted;
        if (has_more && queue.running_count < parallel && start_next(&queue))
            continue;
        if (!has_more && queue.running_count == 0)
            break;
        bool redraws = step(&queue.initiator, &redraw);
        finish_ended(&queue);
        for (size_t i = queue.oldest; redraws && i < queue.started; i++)
            if (queue.running[i])
                update_row(&queue, i);
        if (redraws)
            progress_show_jobs(options, jobs);
    }
    timer_stop(&redraw);
    timer_stop(&queue.rate_limit.timer);
    if (status == EXIT_DONE)
        local_initiator_close(&queue.initiator);
    free(queue.running);
    return status;
}
