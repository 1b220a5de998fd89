#include "daemon/cli/follow.h"

#include "daemon/cli/job_list.h"
#include "daemon/service/control/request.h"

#include <signal.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

#define RESTART_PATIENCE_MS 30000
#define PAUSE_PER_JOB_NS (2 * NS_PER_MS)

static volatile sig_atomic_t interrupted;

static void note_interrupt(int signal_number)
{
    interrupted = signal_number;
}

json_t *read_job_ids(const struct options *options, int *status)
{
    json_t *ids = json_array();
    for (size_t i = 0; *status == EXIT_DONE && i < options->operand_count; i++) {
        uint64_t id = 0;
        if (text_parse_number(options->operands[i], INT64_MAX, &id) < 0)
            *status = fail(options, EXIT_USAGE, "\"%s\" is not a job's ID", options->operands[i]);
        else if (json_array_append_new(ids, json_count(id)) < 0)
            *status = fail(options, EXIT_FAILED, "out of memory");
    }
    return ids;
}

static bool is_queued(const json_t *job)
{
    return strcmp(json_text_at(job, "phase"), "queued") == 0;
}

/* A job that has no state yet has not been asked about. */
static bool is_awaited(const struct options *options, const json_t *job)
{
    return !json_object_get(job, "state") ||
           (job_is_unfinished(job) && !(options->ready && move_is_ready(job)));
}

static struct errmsg describe_standstill(const json_t *job)
{
    unsigned long long id = json_count_at(job, "id");
    const char *outage = json_text_at(job, "waiting_for");
    if (strcmp(json_text_at(job, "state"), "paused") == 0)
        return errmsg_of("job %llu is paused; \"xcopyctl resume %llu\" lets it go on", id, id);
    return outage[0] ? errmsg_of("job %llu waits: %s", id, outage) : (struct errmsg){ "" };
}

static int refresh(const struct options *options, json_t *job, bool lingers, struct errmsg *errmsg)
{
    json_auto_t *now = NULL;
    json_auto_t *row = json_incref(json_object_get(job, "row"));
    struct errmsg before = describe_standstill(job);
    int error = control_ask(options, 0,
                            json_pack("{ss sO sb}", "command", "job", "id",
                                      json_object_get(job, "id"), "linger", lingers),
                            &now, errmsg);
    if (error == 0) {
        /* Until its checks are made, a job does not know its size. */
        if (json_count_at(now, "bytes_total") == 0 && job_is_unfinished(now))
            json_object_set_new(now, "bytes_total", json_count(json_count_at(job, "bytes_total")));
        json_object_clear(job);
        json_object_update(job, now);
        if (row)
            json_object_set(job, "row", row);
        struct errmsg standstill = describe_standstill(job);
        if (standstill.text[0] && strcmp(standstill.text, before.text) != 0)
            say("%s", standstill.text);
    }
    return error;
}

/* Returns how many were asked about. A batch starts its jobs in order, so those after one that is
 * queued need no asking. */
static int refresh_all(const struct options *options, json_t *jobs, bool lingers,
                       struct errmsg *errmsg)
{
    int asked = 0;
    uint64_t queued_batch = 0;
    for (size_t i = 0; i < json_array_size(jobs) && !interrupted; i++) {
        json_t *job = json_array_get(jobs, i);
        if (!is_awaited(options, job) ||
            (is_queued(job) && json_count_at(job, "batch") == queued_batch))
            continue;
        int error = refresh(options, job, lingers && asked == 0, errmsg);
        if (error < 0)
            return error;
        asked++;
        queued_batch = is_queued(job) ? json_count_at(job, "batch") : queued_batch;
    }
    return asked;
}

void progress_show_jobs(const struct options *options, const json_t *jobs)
{
    struct progress progress = { .label = "copying", .jobs = json_array_size(jobs) };
    if (progress.jobs == 1) {
        progress_show_job(options, json_array_get(jobs, 0));
        return;
    }
    for (size_t i = 0; i < progress.jobs; i++) {
        const json_t *job = json_array_get(jobs, i);
        progress.jobs_ended += !is_awaited(options, job);
        progress.done += json_count_at(job, "bytes_done");
        progress.total +=
            json_count_at(job, is_awaited(options, job) ? "bytes_total" : "bytes_done");
    }
    progress_show(options, &progress);
}

static bool any_is_awaited(const struct options *options, const json_t *jobs)
{
    for (size_t i = 0; i < json_array_size(jobs); i++)
        if (is_awaited(options, json_array_get(jobs, i)))
            return true;
    return false;
}

static int give_up(const struct options *options, const json_t *jobs, const char *reason)
{
    unsigned long long id = json_count_at(json_array_get(jobs, 0), "id");
    if (json_array_size(jobs) > 1)
        return fail(options, EXIT_FAILED, "%s%sthe jobs go on in the daemon; see \"xcopyctl jobs\"",
                    reason, reason[0] ? "; " : "");
    if (reason[0])
        return fail(options, EXIT_FAILED, "%s; job %llu goes on when it is back", reason, id);
    return fail(options, EXIT_FAILED,
                "job %llu goes on in the daemon; use \"xcopyctl wait %llu\" or \"xcopyctl cancel "
                "%llu\"",
                id, id, id);
}

int follow_jobs(const struct options *options, json_t *jobs)
{
    bool seen = json_object_get(json_array_get(jobs, 0), "state") != NULL;
    uint64_t absent_ms = 0;
    sigaction(SIGINT,
              &(struct sigaction){ .sa_handler = note_interrupt, .sa_flags = (int)SA_RESETHAND },
              NULL);
    while (!interrupted) {
        struct errmsg errmsg;
        uint64_t began_ns = uv_hrtime();
        int asked = refresh_all(options, jobs, seen, &errmsg);
        if (asked == -EREMOTE || (asked < 0 && !seen))
            return status_of_error(options, asked, &errmsg);
        if (!any_is_awaited(options, jobs))
            return EXIT_DONE;
        if (asked < 0 && absent_ms > RESTART_PATIENCE_MS)
            return give_up(options, jobs, errmsg.text);
        if (asked < 0 && absent_ms == 0)
            say("%s; waiting for it to come back", errmsg.text);
        absent_ms = asked < 0 ? absent_ms + REQUEST_LINGER_MS : 0;
        if (asked >= 0)
            progress_show_jobs(options, jobs);

        /* A daemon that is busy or away does not linger, so then the wait is ours. */
        uint64_t turn_ns = max_u64(REQUEST_LINGER_MS * NS_PER_MS,
                                   asked > 0 ? (uint64_t)asked * PAUSE_PER_JOB_NS : 0);
        if (seen)
            usleep((useconds_t)((turn_ns - min_u64(turn_ns, uv_hrtime() - began_ns)) / 1000));
        seen = true;
    }
    return give_up(options, jobs, "");
}

int report_endings(const struct options *options, const json_t *jobs)
{
    int status = EXIT_DONE;
    size_t done = 0, different = 0, count = json_array_size(jobs);
    uint64_t bytes = 0, total = 0;
    for (size_t i = 0; i < count; i++) {
        const json_t *job = json_array_get(jobs, i);
        int own = job_exit_status(job);
        /* A comparison's trouble must not pass for another's difference. */
        if (own == EXIT_TROUBLE || status == EXIT_DONE ||
            (own == EXIT_FAILED && status == EXIT_UNREADABLE))
            status = own;
        bool differs = json_is_false(json_object_get(job, "equal")) && own == EXIT_DIFFERENT;
        done += own == EXIT_DONE || differs;
        different += differs;
        bytes += json_count_at(job, "bytes_done");
        total += json_count_at(job, "bytes_total");
    }
    progress_end(options, &(struct progress){ .label = done == count ? "done" : "failed",
                                              .done = bytes,
                                              .total = total,
                                              .jobs = count,
                                              .jobs_ended = count });
    if (options->json) {
        print_json(jobs);
    } else {
        print_results(jobs);
        print_line("%zu of %zu done, %s in all", done, count, text_size(bytes).text);
    }
    if (different > 0)
        say("%zu of the %zu found differences; \"xcopyctl wait ID\" lists them", different, count);
    if (done < count)
        say("%zu of the %zu did not succeed", count - done, count);
    return status;
}
