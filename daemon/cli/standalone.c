/* --standalone: the daemon's own job code, with nothing saved. */
#include "copyengine/plan.h"
#include "daemon/cli/images/images.h"
#include "daemon/cli/local_initiator.h"
#include "daemon/cli/transfer.h"
#include "daemon/jobs/job_json.h"
#include "daemon/state/history.h"

#include <inttypes.h>

#define DEVICE_TIMEOUT_S 30
#define REDRAW_MS 110

struct standalone {
    struct local_initiator initiator;
    const struct options *options;
    struct job_spec *spec;
    struct resolver *resolvers[JOB_MAX_SOURCES + 1];
    struct images images;
    struct run *run;
    struct timer redraw;
    bool ended;
    enum job_state state;
    struct errmsg errmsg;
};

static struct resolver *resolver_for(void *context, size_t index)
{
    return ((struct standalone *)context)->resolvers[index];
}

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
        if (locator_parse(spec->disks[i].name, &locator, NULL) < 0)
            continue;
        if (locator.kind != LOCATE_PATH && !is_self_contained(&locator))
            return fail(standalone->options, EXIT_USAGE,
                        "only the daemon can find %s; with --standalone give an address, a WWPN "
                        "or a path",
                        spec->disks[i].name);
        if (locator.kind == LOCATE_FC && !host_has_fibre_channel())
            return fail(standalone->options, EXIT_FAILED,
                        "cannot reach %s: this host has no Fibre Channel port",
                        spec->disks[i].name);
        standalone->resolvers[i] =
            local_initiator_reach(&standalone->initiator, &locator,
                                  i < spec->source_count ? LOGIN_SOURCE : LOGIN_DESTINATION);
        if (!standalone->resolvers[i])
            return fail(standalone->options, EXIT_FAILED, "out of memory");
    }
    return EXIT_DONE;
}

static json_t *describe(const struct standalone *standalone)
{
    struct job_row row;
    job_row_init(&row, standalone->spec, standalone->run, standalone->state,
                 standalone->state > JOB_DONE ? standalone->errmsg.text : NULL);
    return job_row_to_json(&row, standalone->spec);
}

static void redraw(struct timer *timer)
{
    struct standalone *standalone = CONTAINER_OF(timer, struct standalone, redraw);
    json_t *job = describe(standalone);
    progress_show_job(standalone->options, job);
    json_decref(job);
    timer_start(standalone->initiator.loop, timer, REDRAW_MS, redraw);
}

static void interrupt(struct local_initiator *initiator)
{
    struct standalone *standalone = CONTAINER_OF(initiator, struct standalone, initiator);
    if (standalone->run)
        run_stop(standalone->run);
}

static void ended(void *context, enum job_state state, const struct errmsg *errmsg)
{
    struct standalone *standalone = context;
    timer_stop(&standalone->redraw);
    standalone->run = NULL;
    standalone->ended = true;
    standalone->state = state == JOB_PAUSED ? JOB_CANCELLED : state;
    errmsg_set(&standalone->errmsg, 0, "%s", state == JOB_PAUSED ? "interrupted" : errmsg->text);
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

static int report(const struct standalone *standalone)
{
    json_t *job = describe(standalone);
    int status = report_ending(standalone->options, job);
    json_decref(job);
    if (standalone->state != JOB_DONE)
        say_how_to_go_on(standalone->spec);
    return status;
}

static int run_spec(struct standalone *standalone)
{
    static const struct run_events events = { .ended = ended };
    struct local_initiator *initiator = &standalone->initiator;
    struct job_env env = { .loop = initiator->loop,
                           .engine = initiator->engine,
                           .context = standalone,
                           .resolver = resolver_for,
                           .find_lun = find_image };
    standalone->spec->started_unix_ms = history_now_unix_ms();
    standalone->run = run_start(&env, standalone->spec, &events);
    if (!standalone->run)
        return fail(standalone->options, EXIT_FAILED, "out of memory");
    initiator->on_interrupt = interrupt;
    timer_start(initiator->loop, &standalone->redraw, REDRAW_MS, redraw);
    loop_run_until(initiator->loop, &standalone->ended);
    struct errmsg errmsg;
    bool is_done = standalone->state == JOB_DONE;
    if (images_close(&standalone->images, is_done || job_spec_bytes_flushed(standalone->spec) > 0,
                     &errmsg) < 0 &&
        is_done)
        ended(standalone, JOB_FAILED, &errmsg);
    return report(standalone);
}

int run_standalone(const struct options *options, struct job_spec *spec)
{
    struct standalone standalone = { .options = options, .spec = spec };
    int status = local_initiator_open(&standalone.initiator, options, DEVICE_TIMEOUT_S);
    if (status != EXIT_DONE)
        return status;
    status = reach_disks(&standalone);
    if (status == EXIT_DONE)
        status = images_open(&standalone.images, &standalone.initiator, options, spec,
                             standalone.resolvers[0]);
    if (status == EXIT_DONE)
        status = run_spec(&standalone);
    images_close(&standalone.images, false, NULL);
    local_initiator_close(&standalone.initiator);
    return status;
}
