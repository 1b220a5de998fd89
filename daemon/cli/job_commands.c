/* jobs, wait, pause, resume and cancel. */
#include "daemon/cli/follow.h"
#include "daemon/cli/job_list.h"
#include "daemon/cli/subcommands.h"

static int parse_id(const struct options *options, const char *text, json_int_t *id)
{
    uint64_t number = 0;
    int error = text_parse_number(text, INT64_MAX, &number);
    *id = (json_int_t)number;
    return error < 0 ? fail(options, EXIT_USAGE, "\"%s\" is not a job's ID", text) : EXIT_DONE;
}

static int prepare_for_job(const struct options *options, struct control_socket *control,
                           json_int_t *id)
{
    int status = parse_id(options, options->operands[0], id);
    return status == EXIT_DONE ? control_socket_find(control, options) : status;
}

int run_wait(const struct options *options)
{
    struct control_socket control = { .options = options };
    json_t *jobs = json_array();
    int status = EXIT_DONE;
    for (size_t i = 0; status == EXIT_DONE && i < options->operand_count; i++) {
        json_int_t id;
        status = parse_id(options, options->operands[i], &id);
        if (json_array_append_new(jobs, json_pack("{sI}", "id", id)) < 0)
            status = fail(options, EXIT_FAILED, "out of memory");
    }
    if (status == EXIT_DONE)
        status = control_socket_find(&control, options);
    if (status == EXIT_DONE)
        status = follow_jobs(&control, jobs);
    if (status == EXIT_DONE)
        status = options->operand_count == 1 ? report_ending(options, json_array_get(jobs, 0))
                                             : report_endings(options, jobs);
    json_decref(jobs);
    return status;
}

int run_steer(const struct options *options)
{
    struct control_socket control = { .options = options };
    json_int_t id;
    int status = prepare_for_job(options, &control, &id);
    if (status != EXIT_DONE)
        return status;
    json_t *job = control_fetch(&control, json_pack("{ss sI so}", "command", options->command, "id",
                                                    id, "rate", json_count(options->rate_bytes)));
    if (!job)
        return EXIT_FAILED;
    if (options->json)
        print_json(job);
    else
        print_line("job %lld is %s, at %s of %s", id, json_text_at(job, "state"),
                   text_size(json_count_at(job, "bytes_done")).text,
                   text_size(json_count_at(job, "bytes_total")).text);
    if (json_text_at(job, "waiting_for")[0])
        say("job %lld waits: %s", id, json_text_at(job, "waiting_for"));
    json_decref(job);
    return EXIT_DONE;
}

int run_jobs(const struct options *options)
{
    struct control_socket control = { .options = options };
    json_int_t id = 0;
    int status = options->operand_count > 0 ? prepare_for_job(options, &control, &id)
                                            : control_socket_find(&control, options);
    if (status != EXIT_DONE || options->operand_count == 0)
        return status == EXIT_DONE ? list_jobs(&control) : status;
    json_t *job = control_fetch(&control, json_pack("{ss sI}", "command", "job", "id", id));
    if (!job)
        return EXIT_FAILED;
    (options->json ? print_json : print_job)(job);
    json_decref(job);
    return EXIT_DONE;
}
