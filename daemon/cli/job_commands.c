/* jobs, wait, pause, resume and cancel. */
#include "daemon/cli/follow.h"
#include "daemon/cli/job_list.h"
#include "daemon/cli/subcommands.h"

#include <inttypes.h>

int run_wait(const struct options *options)
{
    int status = EXIT_DONE;
    json_auto_t *jobs = read_job_ids(options, &status);
    for (size_t i = 0; status == EXIT_DONE && i < json_array_size(jobs); i++) {
        if (json_array_set_new(jobs, i, json_pack("{sO}", "id", json_array_get(jobs, i))) < 0)
            status = fail(options, EXIT_FAILED, "out of memory");
    }
    if (status == EXIT_DONE)
        status = follow_jobs(options, jobs);
    if (status != EXIT_DONE)
        return status;
    return options->operand_count == 1 ? report_ending(options, json_array_get(jobs, 0))
                                       : report_endings(options, jobs);
}

static json_t *ask_about_job(const struct options *options, const char *command, int *status)
{
    json_auto_t *ids = read_job_ids(options, status);
    return control_fetch(options,
                         json_pack("{ss sO so}", "command", command, "id", json_array_get(ids, 0),
                                   "rate", json_count(options->rate_bytes)),
                         status);
}

static void print_state(const json_t *job)
{
    print_line("job %" PRIu64 " is %s, at %s of %s", json_count_at(job, "id"),
               json_text_at(job, "state"), text_size(json_count_at(job, "bytes_done")).text,
               text_size(json_count_at(job, "bytes_total")).text);
}

int run_steer(const struct options *options)
{
    int status = EXIT_DONE;
    json_auto_t *job = ask_about_job(options, options->command, &status);
    print_result(options, job, print_state);
    if (json_text_at(job, "waiting_for")[0])
        say("job %" PRIu64 " waits: %s", json_count_at(job, "id"),
            json_text_at(job, "waiting_for"));
    return status;
}

int run_jobs(const struct options *options)
{
    if (options->operand_count == 0)
        return list_jobs(options);
    int status = EXIT_DONE;
    json_auto_t *job = ask_about_job(options, "job", &status);
    print_result(options, job, print_job);
    return status;
}
