/* move, cutover, revert and commit. */
#include "daemon/cli/copy_command.h"
#include "daemon/cli/follow.h"
#include "daemon/cli/guards.h"
#include "daemon/cli/subcommands.h"
#include "daemon/jobs/job_kind.h"

#include <string.h>

int run_move(const struct options *options)
{
    if (strncmp(options->operands[0], "lun:", 4) != 0)
        return fail(options, EXIT_USAGE, "only an exported LUN can be moved; name it as lun:N");
    struct options until_ready = *options;
    struct errmsg errmsg;
    struct job_spec *spec;
    until_ready.ready = true;
    int error = spec_from_options(options, &move_kind, options->operands[0], options->operands[1],
                                  &spec, &errmsg);
    int status =
        error < 0 ? status_of_error(options, error, &errmsg) : run_guarded(&until_ready, spec);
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
    int status = EXIT_DONE;
    json_t *ids = read_job_ids(options, &status);
    json_auto_t *jobs = control_fetch(
        options, json_pack("{ss so}", "command", options->command, "ids", ids), &status);
    if (status == EXIT_DONE && strcmp(options->command, "commit") == 0)
        status = follow_jobs(options, jobs);
    if (status == EXIT_DONE)
        print_switched(options, jobs);
    return status;
}
