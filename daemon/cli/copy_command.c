/* copy, rebuild and compare. */
#include "daemon/cli/copy_command.h"

#include "daemon/cli/device_names.h"
#include "daemon/cli/guards.h"
#include "daemon/cli/stream.h"
#include "daemon/cli/subcommands.h"
#include "daemon/cli/submit.h"
#include "daemon/config/paths.h"
#include "daemon/jobs/job_kind.h"

#include <string.h>

static int name_map_file(struct job_spec *spec, const char *text, struct errmsg *errmsg)
{
    char path[LOCATOR_PATH_SIZE];
    int error = text[0] ? path_resolve(NULL, text, path, sizeof(path)) : -ENOENT;
    if (error < 0)
        return errmsg_set(errmsg, -EINVAL, "--salvage \"%s\": %s", text, strerror(-error));
    spec->map_path = strdup(path);
    return spec->map_path ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");
}

static int name_disk(struct job_spec *spec, size_t index, const char *text, struct errmsg *errmsg)
{
    struct job_disk *disk = &spec->disks[index];
    if (!is_stream(text, index == spec->source_count && !spec->kind->only_reads))
        return device_name_complete(text, &disk->name, errmsg) < 0
                   ? -EINVAL
                   : device_name_check_slip(text, errmsg);
    if (spec->kind != &copy_kind)
        return errmsg_set(errmsg, -EINVAL, "%s is a pipe, which only copy can use", text);
    disk->name = strdup(text);
    return disk->name ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");
}

int spec_from_options(const struct options *options, const struct job_kind *kind,
                      const char *source, const char *destination, struct job_spec **out,
                      struct errmsg *errmsg)
{
    size_t members = options->from.count;
    struct job_spec *spec = job_spec_new(kind, max_u64(members, 1));
    *out = spec;
    if (!spec)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    spec->verify = options->verify != NULL;
    spec->skips_holes =
        spec->kind == &compare_kind ? !options->full : spec->verify && options->verify[0];
    spec->changes_only = options->changes;
    spec->retries = options->retries;
    if (options->since && snapshot_name_check(options->since, errmsg) < 0)
        return -EINVAL;
    text_copy(spec->since, sizeof(spec->since), options->since ? options->since : "");
    spec->len_bytes = options->len_bytes;
    spec->rate_bytes = options->rate_bytes;
    int error = options->salvage ? name_map_file(spec, options->salvage, errmsg) : 0;
    for (size_t i = 0; error == 0 && i < spec->source_count; i++) {
        spec->disks[i].at_bytes = options->source_at;
        error = name_disk(spec, i, members > 0 ? options->from.each[i] : source, errmsg);
    }
    spec->disks[spec->source_count].at_bytes = options->destination_at;
    return error < 0 ? error : name_disk(spec, spec->source_count, destination, errmsg);
}

static int run_spec(const struct options *options, struct job_spec *spec)
{
    if (spec->kind->only_reads)
        return submit_job(options, spec);
    bool reads_stream = is_stream(spec->disks[0].name, false);
    bool writes_stream = is_stream(job_spec_destination(spec)->name, true);
    if (spec->since[0] && (reads_stream || writes_stream))
        return fail(options, EXIT_USAGE, "--since copies to the same offsets, which a pipe lacks");
    if (reads_stream && writes_stream)
        return fail(options, EXIT_USAGE, "only one end of a copy can be a pipe");
    return reads_stream || writes_stream ? run_stream(options, spec, writes_stream)
                                         : run_guarded(options, spec);
}

int run_copy(const struct options *options)
{
    if (options->batch)
        return run_batch(options);
    struct errmsg errmsg;
    struct job_spec *spec;
    const struct job_kind *kind = options->from.count > 0 ? &rebuild_kind
                                  : is_compare(options)   ? &compare_kind
                                                          : &copy_kind;
    int error = spec_from_options(options, kind, options->operands[0],
                                  options->operands[options->operand_count - 1], &spec, &errmsg);
    int status = error < 0 ? status_of_error(options, error, &errmsg) : run_spec(options, spec);
    job_spec_free(spec);
    return status;
}
