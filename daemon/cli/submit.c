#include "daemon/cli/submit.h"

#include "daemon/cli/follow.h"
#include "daemon/cli/subcommands.h"
#include "daemon/cli/transfer.h"
#include "daemon/jobs/job_json.h"
#include "transports/file/file.h"

#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void describe_paths(struct job_spec *spec)
{
    for (size_t i = 0; i <= spec->source_count; i++) {
        if (spec->disks[i].name[0] == '/')
            file_describe_path(spec->disks[i].name, spec->disks[i].seen_as,
                               sizeof(spec->disks[i].seen_as));
    }
    if (spec->map_path)
        file_describe_path(spec->map_path, spec->map_seen_as, sizeof(spec->map_seen_as));
}

json_t *request_with_user(json_t *request)
{
    const char *user = getuid() == 0 ? getenv("SUDO_USER") : NULL;
    const struct passwd *account = user ? NULL : getpwuid(getuid());
    if (!user)
        user = account ? account->pw_name : "";
    return json_merged(request, json_pack("{so}", "user", json_shown(user)));
}

/* With EXIT_DONE, *@job is under way or has ended; or it is NULL, as there is no daemon and the
 * command needs none. */
static int start_in_daemon(const struct options *options, struct job_spec *spec, json_t **job)
{
    struct errmsg errmsg;
    describe_paths(spec);
    json_t *request = json_merged(job_spec_to_json(spec), json_pack("{ss}", "command", "start"));
    int error = control_ask(options, 0, request_with_user(request), job, &errmsg);
    if (error == 0 || (*job && !job_is_unfinished(*job)))
        return EXIT_DONE;
    if (error == -ECONNREFUSED && options->subcommand->needs_no_daemon && !options->detach)
        return EXIT_DONE;
    if (error == -ECONNREFUSED && strstr(options->subcommand->options, "standalone"))
        errmsg = errmsg_of("%s, or add --standalone to do without", errmsg.text);
    return status_of_error(options, error, &errmsg);
}

static void print_id(const json_t *job)
{
    print_line("%llu", (unsigned long long)json_count_at(job, "id"));
}

static int run_in_daemon(const struct options *options, struct job_spec *spec)
{
    json_auto_t *job = NULL;
    int status = start_in_daemon(options, spec, &job);
    if (status != EXIT_DONE || !job)
        return status == EXIT_DONE ? run_standalone(options, spec, NULL) : status;
    if (!job_is_unfinished(job) && json_text_at(job, "error")[0])
        return report_ending(options, job);
    if (options->detach) {
        say_warnings(job);
        print_result(options, job, print_id);
        return EXIT_DONE;
    }
    json_auto_t *jobs = json_pack("[O]", job);
    status = jobs ? follow_jobs(options, jobs) : fail(options, EXIT_FAILED, "out of memory");
    return status == EXIT_DONE ? report_ending(options, job) : status;
}

int submit_job(const struct options *options, struct job_spec *spec)
{
    if (options->via.count > 0)
        return run_via(options, spec, NULL);
    return options->standalone ? run_standalone(options, spec, NULL) : run_in_daemon(options, spec);
}

int check_job(const struct options *options, const struct job_spec *spec, json_t **out)
{
    struct errmsg errmsg;
    struct job_spec *trial = NULL;
    json_auto_t *request = job_spec_to_json(spec);
    int error = job_spec_from_request(request, &trial, &errmsg);
    *out = NULL;
    if (error < 0)
        return fail(options, EXIT_FAILED, "%s", errmsg.text);
    trial->dry_run = true;
    int status = options->via.count > 0 ? run_via(options, trial, out)
                 : options->standalone  ? run_standalone(options, trial, out)
                                        : start_in_daemon(options, trial, out);
    job_spec_free(trial);
    return status;
}
