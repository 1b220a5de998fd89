/* copy --batch: reads the table, checks each row and the rows against each other, and only then
 * starts any. The daemon keeps the queue; with --standalone, standalone.c does. */
#include "daemon/cli/batch_file.h"
#include "daemon/cli/copy_command.h"
#include "daemon/cli/device_names.h"
#include "daemon/cli/follow.h"
#include "daemon/cli/guards.h"
#include "daemon/cli/job_list.h"
#include "daemon/cli/subcommands.h"
#include "daemon/cli/submit.h"
#include "daemon/cli/transfer.h"
#include "daemon/config/textfile.h"
#include "daemon/jobs/job_json.h"
#include "daemon/service/control/request.h"

#include <assert.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DEFAULT_PARALLEL 4
#define MAX_FAULTS 10

/* A row's source or destination, for telling whether another row has the same. */
struct row_disk {
    struct identity identity; /* its key is empty if the disk was not seen */
    char *real_name;
};

struct batch {
    const struct options *options;
    struct batch_file file;
    struct job_spec **specs;     /* each of these is as long as file.rows */
    struct row_disk (*disks)[2]; /* the source, and the destination */
    json_t *jobs;                /* as they were checked, and later as they run */
    json_t *losses;              /* what the user is to be asked about */
    json_t *faults;
};

static void add_fault(struct batch *batch, size_t index, const char *text)
{
    char line[sizeof(struct errmsg) + 16];
    text_format(line, sizeof(line), "row %u: %s", batch->file.rows[index].number, text);
    json_array_append_new(batch->faults, json_shown(line));
}

static bool has_enough_faults(const struct batch *batch)
{
    return json_array_size(batch->faults) >= MAX_FAULTS;
}

static int report_faults(const struct batch *batch, int status)
{
    struct cell all = { "" };
    if (json_array_size(batch->faults) == 0)
        return EXIT_DONE;
    for (size_t i = 0; i < json_array_size(batch->faults); i++) {
        const char *fault = json_string_value(json_array_get(batch->faults, i));
        say("%s: %s", batch->options->batch, fault);
        text_append(all.text, sizeof(all.text), "%s%s", i > 0 ? "; " : "", fault);
    }
    say("%snothing was started", has_enough_faults(batch) ? "there may be more; " : "");
    if (batch->options->json) {
        json_auto_t *json =
            json_pack("{so sO}", "error", json_shown(all.text), "faults", batch->faults);
        print_json(json);
    }
    return status;
}

static int read_table(struct batch *batch)
{
    const char *path = batch->options->batch;
    struct errmsg errmsg;
    uint8_t *bytes;
    size_t len;
    int fd = strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    int error = fd < 0 ? -errno : textfile_read(fd, BATCH_FILE_MAX_BYTES, &bytes, &len);
    if (fd >= 0)
        close(fd);
    if (error == -EFBIG)
        return fail(batch->options, EXIT_USAGE,
                    "%s is longer than %s; a batch has at most %d copies", path,
                    text_size(BATCH_FILE_MAX_BYTES).text, JOBS_MAX_IN_BATCH);
    if (fd < 0 || error < 0)
        return fail(batch->options, EXIT_USAGE, "cannot read %s: %s", path, strerror(-error));
    error = batch_file_parse((struct view){ bytes, len }, JOBS_MAX_IN_BATCH, &batch->file, &errmsg);
    free(bytes);
    return error < 0 ? fail(batch->options, EXIT_USAGE, "%s: %s", path, errmsg.text) : EXIT_DONE;
}

static int name_rows(struct batch *batch)
{
    for (size_t i = 0; i < batch->file.count && !has_enough_faults(batch); i++) {
        const struct batch_row *row = &batch->file.rows[i];
        struct errmsg errmsg = {
            "a batch cannot copy from or to a pipe, and \"-\" stands for one"
        };
        struct locator from, to;
        if (is_stream(row->source, false) || is_stream(row->destination, true) ||
            spec_from_options(batch->options, &copy_kind, row->source, row->destination,
                              &batch->specs[i], &errmsg) < 0 ||
            locator_parse(row->source, &from, &errmsg) < 0 ||
            locator_parse(row->destination, &to, &errmsg) < 0 ||
            (batch->options->standalone && (local_initiator_check_reach(&from, &errmsg) < 0 ||
                                            local_initiator_check_reach(&to, &errmsg) < 0)))
            add_fault(batch, i, errmsg.text);
    }
    return report_faults(batch, EXIT_USAGE);
}

/* A file that is yet to be made has no identity, so it goes by its folder's real path. */
static void note_disk(struct row_disk *out, const char *name, const json_t *disk)
{
    char folder[PATH_MAX], real[PATH_MAX];
    if (!disk || !identity_from_json(json_object_get(disk, "identity"), &out->identity))
        out->identity.key[0] = '\0';
    text_copy(folder, sizeof(folder), name);
    if (name[0] == '/' && realpath(dirname(folder), real))
        text_append(real, sizeof(real), "%s", strrchr(name, '/'));
    else
        text_copy(real, sizeof(real), name);
    out->real_name = strdup(real);
}

static struct identity_match compare_disks(const struct row_disk *a, const struct row_disk *b)
{
    if (a->real_name && b->real_name && strcmp(a->real_name, b->real_name) == 0)
        return (struct identity_match){ DISKS_SAME, EVIDENCE_NAME, "they have one name" };
    if (!a->identity.key[0] || !b->identity.key[0])
        return (struct identity_match){ DISKS_DIFFERENT, EVIDENCE_NONE, "" };
    return identity_compare_ranges(&a->identity, 0, a->identity.size_bytes, &b->identity, 0,
                                   b->identity.size_bytes);
}

/* The rows run side by side, so no row may write what another reads or writes. */
static bool clashes_with_earlier_row(struct batch *batch, size_t index)
{
    static const char *const sides[] = { "source", "destination" };
    static const size_t pairs[][2] = { { 1, 1 }, { 1, 0 }, { 0, 1 } };
    for (size_t other = 0; other < index; other++) {
        for (size_t i = 0; i < COUNT_OF(pairs); i++) {
            size_t ours = pairs[i][0], theirs = pairs[i][1];
            struct identity_match match =
                compare_disks(&batch->disks[index][ours], &batch->disks[other][theirs]);
            if (match.evidence < EVIDENCE_DESIGNATOR)
                continue;
            struct errmsg text = errmsg_of(
                "the %s %s %s also the %s of row %u (%s)", sides[ours],
                batch->specs[index]->disks[ours].name, match.answer == DISKS_SAME ? "is" : "may be",
                sides[theirs], batch->file.rows[other].number, match.reason);
            if (match.evidence == EVIDENCE_NAME) {
                add_fault(batch, index, text.text);
                return true;
            }
            job_spec_warn(batch->specs[index], "%s", text.text);
        }
    }
    return false;
}

static void judge_loss(struct batch *batch, size_t index, const struct preview *preview)
{
    const struct options *options = batch->options;
    struct errmsg loss;
    if (!preview_finds_loss(preview, batch->specs[index], &loss))
        return;
    if (options->no_clobber) {
        add_fault(batch, index, errmsg_of("%s, and --no-clobber is given", loss.text).text);
    } else if (should_ask(options)) {
        loss = errmsg_of("Row %u: %s.", batch->file.rows[index].number, loss.text);
        json_array_append_new(batch->losses, json_shown(loss.text));
    } else if (!options->yes) {
        warn_of_loss(preview, batch->specs[index]);
    }
}

static int check_row(struct batch *batch, size_t index)
{
    struct job_spec *spec = batch->specs[index];
    struct preview preview;
    json_t *job = NULL;
    assert(spec);
    int status = preview_take(&preview, batch->options, spec);
    note_disk(&batch->disks[index][0], spec->disks[0].name, json_array_get(preview.sources, 0));
    note_disk(&batch->disks[index][1], spec->disks[1].name, preview.destination);
    if (status == EXIT_DONE && !clashes_with_earlier_row(batch, index))
        status = check_job(batch->options, spec, &job);
    if (status == EXIT_DONE && job && job_exit_status(job) != EXIT_DONE)
        add_fault(batch, index, json_text_at(job, "error"));
    else if (status == EXIT_DONE && job)
        judge_loss(batch, index, &preview);
    const json_t *warnings = json_object_get(job, "warnings");
    for (size_t i = 0; i < json_array_size(warnings); i++)
        job_spec_warn(spec, "%s", json_string_value(json_array_get(warnings, i)));
    json_object_set_new(job, "warnings", json_copy(spec->warnings));
    json_object_set_new(job, "row", json_count(batch->file.rows[index].number));
    json_array_append_new(batch->jobs, job);
    preview_done(&preview);
    return status;
}

static int check_rows(struct batch *batch)
{
    int status = EXIT_DONE;
    for (size_t i = 0; status == EXIT_DONE && i < batch->file.count && !has_enough_faults(batch);
         i++)
        status = check_row(batch, i);
    return status == EXIT_DONE ? report_faults(batch, EXIT_FAILED) : status;
}

/* Each with its row. */
static json_t *all_warnings(const struct batch *batch)
{
    json_t *all = json_array();
    for (size_t i = 0; i < batch->file.count; i++) {
        const json_t *warnings = json_object_get(json_array_get(batch->jobs, i), "warnings");
        for (size_t k = 0; k < json_array_size(warnings); k++)
            all = json_appended(all, json_sprintf("row %u: %s", batch->file.rows[i].number,
                                                  json_string_value(json_array_get(warnings, k))));
    }
    return all;
}

static void print_plan(const struct batch *batch)
{
    static const struct column columns[] = {
        { "ROW", "row", NULL },
        { "SIZE", "bytes_total", format_size },
        { "METHOD", "method", NULL },
        { "SOURCE", "source", NULL },
        { "DESTINATION", "destination", NULL },
    };
    uint64_t bytes = 0;
    for (size_t i = 0; i < batch->file.count; i++)
        bytes += json_count_at(json_array_get(batch->jobs, i), "bytes_total");
    if (batch->options->json) {
        json_auto_t *json =
            json_pack("{sb so so sO}", "dry_run", true, "bytes_total", json_count(bytes),
                      "warnings", all_warnings(batch), "jobs", batch->jobs);
        print_json(json);
        return;
    }
    print_table(batch->jobs, columns, COUNT_OF(columns), print_job_notes);
    print_line("The checks have passed for %s, with %s in all. Nothing was written.",
               text_count(batch->file.count, "row").text, text_size(bytes).text);
}

static int confirm(const struct batch *batch)
{
    json_auto_t *warned = json_pack("{so}", "warnings", all_warnings(batch));
    say_warnings(warned);
    size_t count = json_array_size(batch->losses);
    for (size_t i = 0; i < count; i++)
        print_line("%s", json_string_value(json_array_get(batch->losses, i)));
    if (count == 0 || user_agrees(count == 1 ? "Overwrite it?" : "Overwrite them all?"))
        return EXIT_DONE;
    return fail(batch->options, EXIT_FAILED, "nothing was written");
}

static uint64_t parallel_of(const struct options *options)
{
    return options->parallel ? options->parallel : DEFAULT_PARALLEL;
}

/* Sends as many rows from *@next on as fit in one request. */
static int queue_some(struct batch *batch, size_t *next, struct errmsg *errmsg)
{
    json_t *specs = json_array();
    json_auto_t *result = NULL;
    for (size_t bytes = KIB, i = *next; i < batch->file.count; i++) {
        describe_paths(batch->specs[i]);
        json_t *spec = job_spec_to_json(batch->specs[i]);
        bytes += json_dumpb(spec, NULL, 0, JSON_COMPACT) + 1;
        if (bytes > REQUEST_MAX_BYTES && i > *next) {
            json_decref(spec);
            break;
        }
        specs = json_appended(specs, spec);
    }
    uint64_t batch_id = *next > 0 ? json_count_at(json_array_get(batch->jobs, 0), "batch") : 0;
    json_t *request =
        json_pack("{ss so so so so}", "command", "batch", "batch", json_count(batch_id), "parallel",
                  json_count(parallel_of(batch->options)), "rate",
                  json_count(batch->options->rate_bytes), "jobs", specs);
    int error = control_ask(batch->options, 0, request_with_user(request), &result, errmsg);
    const json_t *ids = json_object_get(result, "ids");
    for (size_t i = 0; i < json_array_size(ids); i++) {
        json_t *job = json_array_get(batch->jobs, (*next)++);
        json_object_update_new(job, json_pack("{sO sO}", "id", json_array_get(ids, i), "batch",
                                              json_object_get(result, "batch")));
    }
    if (error == 0 && json_array_size(ids) == 0)
        error = errmsg_set(errmsg, -EPROTO, "the daemon has queued nothing");
    return error;
}

static int run_in_daemon(struct batch *batch)
{
    const struct options *options = batch->options;
    struct errmsg errmsg;
    for (size_t next = 0; next < batch->file.count;) {
        if (queue_some(batch, &next, &errmsg) < 0)
            return fail(options, EXIT_FAILED, "%s; row %u and those after it were not started",
                        errmsg.text, batch->file.rows[next].number);
    }
    if (!options->detach)
        return follow_jobs(options, batch->jobs);
    if (options->json)
        print_json(batch->jobs);
    for (size_t i = 0; !options->json && i < batch->file.count; i++)
        print_line("%llu", (unsigned long long)json_count_at(json_array_get(batch->jobs, i), "id"));
    return EXIT_DONE;
}

static int run_rows(struct batch *batch)
{
    const struct options *options = batch->options;
    int status = name_rows(batch);
    if (status == EXIT_DONE)
        status = check_rows(batch);
    if (status == EXIT_DONE && options->dry_run) {
        print_plan(batch);
        return EXIT_DONE;
    }
    if (status == EXIT_DONE)
        status = confirm(batch);
    for (size_t i = 0; i < json_array_size(batch->jobs); i++) {
        json_t *job = json_array_get(batch->jobs, i);
        json_object_del(job, "dry_run");
        json_object_update_new(
            job, json_pack("{ss ss sn}", "state", "running", "phase", "queued", "method"));
    }
    if (status == EXIT_DONE)
        status = options->standalone ? run_standalone_queue(options, batch->specs,
                                                            parallel_of(options), batch->jobs)
                                     : run_in_daemon(batch);
    return status == EXIT_DONE && !options->detach ? report_endings(options, batch->jobs) : status;
}

int run_batch(const struct options *options)
{
    struct batch batch = { .options = options };
    int status = read_table(&batch);
    if (status != EXIT_DONE)
        return status;
    batch.specs = calloc(batch.file.count, sizeof(struct job_spec *));
    batch.disks = calloc(batch.file.count, sizeof(*batch.disks));
    batch.jobs = json_array();
    batch.losses = json_array();
    batch.faults = json_array();
    bool has_memory = batch.specs && batch.disks && batch.jobs && batch.losses && batch.faults;
    status = has_memory ? run_rows(&batch) : fail(options, EXIT_FAILED, "out of memory");
    for (size_t i = 0; has_memory && i < batch.file.count; i++) {
        job_spec_free(batch.specs[i]);
        free(batch.disks[i][0].real_name);
        free(batch.disks[i][1].real_name);
    }
    free(batch.specs);
    free(batch.disks);
    json_decref(batch.jobs);
    json_decref(batch.losses);
    json_decref(batch.faults);
    batch_file_done(&batch.file);
    return status;
}
