/* move, cutover, revert and commit. */
#include "daemon/cli/follow.h"
#include "daemon/cli/guards.h"
#include "daemon/cli/subcommands.h"
#include "daemon/cli/submit.h"
#include "daemon/jobs/job_kind.h"

#include <string.h>

static int fill_spec(const struct options *options, struct job_spec *spec)
{
    struct errmsg errmsg;
    if (strncmp(options->operands[0], "lun:", 4) != 0)
        return fail(options, EXIT_USAGE, "only an exported LUN can be moved; name it as lun:N");
    spec->verify = options->verify != NULL;
    spec->skips_holes = options->verify && options->verify[0];
    spec->rate_bytes = options->rate_bytes;
    for (size_t i = 0; i < 2; i++) {
        int error = name_job_disk(&spec->disks[i], options->operands[i], &errmsg);
        if (error < 0)
            return fail(options, error == -EINVAL ? EXIT_USAGE : EXIT_FAILED, "%s", errmsg.text);
    }
    return EXIT_DONE;
}

int run_move(const struct options *options)
{
    struct options until_ready = *options;
    struct job_spec *spec = job_spec_new(&move_kind, 1);
    if (!spec)
        return fail(options, EXIT_FAILED, "out of memory");
    until_ready.ready = true;
    int status = fill_spec(options, spec);
    if (status == EXIT_DONE)
        status = run_guarded(&until_ready, spec);
    job_spec_free(spec);
    return status;
}

/* One job is printed as an object, and several as an array. */
static void print_switched(const struct options *options, const json_t *jobs)
{
    if (options->json)
        print_json(json_array_size(jobs) == 1 ? json_array_get(jobs, 0) : jobs);
    for (size_t i = 0; !options->json && i < json_array_size(jobs); i++)
        print_move(json_array_get(jobs, i));
}

int run_switch(const struct options *options)
{
    struct control_socket control;
    json_t *ids = json_array();
    int status = EXIT_DONE;
    for (size_t i = 0; status == EXIT_DONE && i < options->operand_count; i++) {
        uint64_t id = 0;
        if (text_parse_number(options->operands[i], INT64_MAX, &id) < 0)
            status = fail(options, EXIT_USAGE, "\"%s\" is not a job's ID", options->operands[i]);
        ids = json_appended(ids, json_count(id));
    }
    if (status == EXIT_DONE)
        status = control_socket_find(&control, options);
    json_t *jobs =
        status == EXIT_DONE
            ? control_fetch(&control, json_pack("{ss sO}", "command", options->command, "ids", ids))
            : NULL;
    if (status == EXIT_DONE && !jobs)
        status = EXIT_FAILED;
    if (status == EXIT_DONE && strcmp(options->command, "commit") == 0)
        status = follow_jobs(&control, jobs);
    if (status == EXIT_DONE)
        print_switched(options, jobs);
    json_decref(jobs);
    json_decref(ids);
    return status;
}
