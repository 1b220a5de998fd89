#include "daemon/cli/guards.h"

#include "daemon/cli/contents.h"
#include "daemon/cli/device_names.h"
#include "daemon/cli/disk_commands.h"
#include "daemon/cli/submit.h"
#include "daemon/jobs/job_kind.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* For each request of a look that can lead to no more than a warning. */
#define UNATTENDED_PATIENCE_MS 3000

bool should_ask(const struct options *options)
{
    return !options->yes && !options->no_clobber && !options->dry_run && isatty(STDIN_FILENO) &&
           isatty(STDOUT_FILENO);
}

bool user_agrees(const char *question)
{
    char line[64], word[8] = "";
    printf("%s (y/N) ", question);
    (void)fflush(stdout);
    if (!fgets(line, sizeof(line), stdin))
        putchar('\n');
    else if (sscanf(line, "%7s", word) != 1)
        return false;
    return strcasecmp(word, "y") == 0 || strcasecmp(word, "yes") == 0;
}

void warn_of_format(struct job_spec *spec, const char *format)
{
    /* Those of virtual disks are qcow2 and the ones in capitals. */
    bool is_image = format[0] == 'q' || format[0] == 'V';
    job_spec_warn(spec, "the source %s looks like %s data, which is copied as it is; %s",
                  spec->disks[0].name, format,
                  is_image ? "for the disk inside it, give --standalone and --source-format"
                           : "to unpack it, pipe it into \"xcopyctl copy --standalone - DST\"");
}

/* The extent of a flat VMDK is raw. */
static const char *image_suffix_of(const char *name)
{
    static const char *const suffixes[] = { "qcow2", "qcow", "vmdk", "vhdx", "vhd", "vdi", "qed" };
    const char *dot = name[0] == '/' ? strrchr(name, '.') : NULL;
    for (size_t i = 0; dot && !strcasestr(name, "-flat.vmdk") && i < COUNT_OF(suffixes); i++)
        if (strcasecmp(dot + 1, suffixes[i]) == 0)
            return suffixes[i];
    return NULL;
}

void warn_of_suffix(struct job_spec *spec)
{
    const char *name = job_spec_destination(spec)->name, *suffix = image_suffix_of(name);
    if (!suffix)
        return;
    bool can_convert = spec->kind == &copy_kind && !is_stream(spec->disks[0].name, false);
    job_spec_warn(
        spec, "the destination %s gets raw data, whatever its name says; for an image, %s %s", name,
        can_convert ? "give --standalone and --destination-format"
                    : "copy it afterwards with --standalone and --destination-format",
        suffix);
}

/* A file that is copied as it is may well be an image already. */
static bool carries_an_image(const struct preview *preview, const struct options *options,
                             const struct job_spec *spec)
{
    const char *suffix = image_suffix_of(spec->disks[0].name);
    if (options->source_format && strcasecmp(options->source_format, "raw") != 0)
        return false;
    return (suffix && suffix == image_suffix_of(job_spec_destination(spec)->name)) ||
           json_text_at(json_array_get(preview->sources, 0), "image_format")[0];
}

void warn_of_block_size(struct job_spec *spec, const char *table, uint64_t table_block_len,
                        uint64_t block_len)
{
    job_spec_warn(spec,
                  "the block size changes from %" PRIu64 " to %" PRIu64
                  " bytes under a partition table: %s on the destination",
                  table_block_len, block_len,
                  strcmp(table, "gpt") == 0 ? "the GPT will not be found"
                                            : "its partitions will be in the wrong places");
}

static void warn_of_layout(const struct preview *preview, struct job_spec *spec)
{
    const json_t *source = json_array_get(preview->sources, 0), *to = preview->destination;
    const json_t *table = json_object_get(source, "partition_table");
    uint64_t table_block_len = json_count_at(table, "block_size");
    uint64_t expected = json_count_at(table, "disk_bytes"), size = json_count_at(to, "bytes");
    /* A LUN that moves keeps its size and its block size. */
    if (spec->source_count != 1 || spec->disks[0].at_bytes > 0 || spec->kind == &move_kind)
        return;
    if (json_text_at(source, "image_format")[0])
        warn_of_format(spec, json_text_at(source, "image_format"));
    if (size == 0 || table_block_len == 0 || job_spec_destination(spec)->at_bytes > 0)
        return;
    if (!json_flag_at(to, "file") && json_count_at(to, "block_size") != table_block_len)
        warn_of_block_size(spec, json_text_at(table, "type"), table_block_len,
                           json_count_at(to, "block_size"));
    else if (expected > 0 && size > expected)
        job_spec_warn(spec,
                      "the destination is larger than the source's GPT expects (%s, not %s), so "
                      "the backup table will not be at its end; afterwards, move it with \"sfdisk "
                      "--relocate gpt-bak-std\" or \"sgdisk -e\"",
                      text_size(size).text, text_size(expected).text);
}

static int preview_sources(struct preview *preview, struct inspector *inspector,
                           const struct job_spec *spec, bool in_full)
{
    /* A failing disk may have few reads left in it, and a member of a parity set has no layout. */
    if (spec->map_path || (spec->source_count > 1 && !in_full) ||
        is_stream(spec->disks[0].name, false))
        return 0;
    for (size_t i = 0; i < spec->source_count; i++) {
        struct errmsg errmsg;
        json_t *disk;
        int error = disk_probe(inspector, spec->disks[i].name, LOGIN_SOURCE,
                               in_full ? PROBE_DETAILS : PROBE_START, &disk, &errmsg);
        if (error < 0)
            return error == -ECANCELED ? error : 0;
        json_array_append_new(preview->sources, disk);
    }
    return 0;
}

static int probe_disks(struct preview *preview, struct inspector *inspector, struct job_spec *spec)
{
    const struct options *options = inspector->options;
    const char *name = job_spec_destination(spec)->name;
    bool decides = options->dry_run || options->no_clobber || options->batch || should_ask(options);
    bool in_full = options->dry_run && !options->batch;
    /* The point of --via is to keep data off this host's link. */
    enum probe_depth depth = !decides && options->via.count > 0 ? PROBE_START : PROBE_PARTITIONS;
    if (!decides)
        inspector->patience_ms = (uint32_t)min_u64(
            UNATTENDED_PATIENCE_MS, inspector->patience_ms ? inspector->patience_ms : UINT32_MAX);
    depth = in_full ? PROBE_DETAILS : depth;
    /* An NBD server may take one connection only. */
    if (spec->source_count == 1 && strcmp(name, spec->disks[0].name) != 0)
        disk_probe_ahead(inspector, name, LOGIN_DESTINATION, depth);
    int error = preview_sources(preview, inspector, spec, in_full);
    if (error == 0)
        error = disk_probe(inspector, name, LOGIN_DESTINATION, depth, &preview->destination,
                           &preview->unseen);
    if (error == 0 || (name[0] == '/' && (error == -ENOENT || error == -ENODATA)))
        errmsg_set(&preview->unseen, 0, "%s", json_text_at(preview->destination, "read_error"));
    if (!options->source_format && !options->destination_format)
        warn_of_layout(preview, spec);
    if (!options->destination_format && !is_stream(spec->disks[0].name, false) &&
        !carries_an_image(preview, options, spec))
        warn_of_suffix(spec);
    return error == -ECANCELED ? error : 0;
}

int preview_take(struct preview *preview, const struct options *options, struct job_spec *spec)
{
    struct inspector inspector;
    *preview = (struct preview){ .sources = json_array() };
    int status = inspector_open(&inspector, options);
    if (status == EXIT_DONE && probe_disks(preview, &inspector, spec) < 0)
        status = fail(options, EXIT_FAILED, "interrupted");
    inspector_close(&inspector);
    return status;
}

void preview_done(struct preview *preview)
{
    json_decref(preview->sources);
    json_decref(preview->destination);
}

bool preview_finds_loss(const struct preview *preview, const struct job_spec *spec,
                        struct errmsg *out)
{
    const char *name = job_spec_destination(spec)->name;
    bool holds = disk_holds_something(preview->destination);
    if (holds)
        errmsg_set(out, 0, "the destination %s holds %s", name,
                   disk_contents_text(preview->destination).text);
    else
        errmsg_set(out, 0, "it is unknown what the destination %s holds (%s)", name,
                   preview->unseen.text);
    return holds || preview->unseen.text[0];
}

void warn_of_loss(const struct preview *preview, struct job_spec *spec)
{
    struct errmsg loss;
    if (preview->destination && preview_finds_loss(preview, spec, &loss))
        job_spec_warn(spec, "%s, which the %s overwrites", loss.text, spec->kind->name);
}

/* Nobody is asked about a job that would be refused anyway. */
static int ask(const struct options *options, struct job_spec *spec, const char *loss)
{
    json_auto_t *checked = NULL;
    int status =
        is_stream(spec->disks[0].name, false) ? EXIT_DONE : check_job(options, spec, &checked);
    if (status != EXIT_DONE)
        return status;
    if (checked && job_exit_status(checked) != EXIT_DONE)
        return report_ending(options, checked);
    say_warnings(checked);
    print_line("%c%s.", toupper((unsigned char)loss[0]), loss + 1);
    return user_agrees("Overwrite it?") ? EXIT_DONE
                                        : fail(options, EXIT_FAILED, "nothing was written");
}

static int judge_loss(const struct options *options, struct job_spec *spec,
                      const struct preview *preview)
{
    struct errmsg loss;
    if (!preview_finds_loss(preview, spec, &loss))
        return EXIT_DONE;
    if (options->no_clobber)
        return fail(options, EXIT_FAILED, "%s, and --no-clobber is given", loss.text);
    /* A manager may well reach a disk that this host cannot. */
    if (should_ask(options) && (preview->destination || options->via.count == 0))
        return ask(options, spec, loss.text);
    if (!options->yes)
        warn_of_loss(preview, spec);
    return EXIT_DONE;
}

int guard_job(const struct options *options, struct job_spec *spec)
{
    struct preview preview;
    int status = preview_take(&preview, options, spec);
    if (status == EXIT_DONE)
        status = judge_loss(options, spec, &preview);
    preview_done(&preview);
    return status;
}

static void print_end(const char *heading, const struct job_disk *named, const json_t *disk,
                      const char *otherwise)
{
    if (disk)
        print_disk(heading, disk);
    else
        print_line("%-13s  %s (%s)", heading, named->name, otherwise);
    putchar('\n');
}

static void print_plan(const struct job_spec *spec, const struct preview *preview,
                       const json_t *checked)
{
    const struct job_disk *to = job_spec_destination(spec);
    const json_t *warnings = json_object_get(checked, "warnings");
    uint64_t bytes = json_count_at(checked, "bytes_total");
    for (size_t i = 0; i < spec->source_count; i++)
        print_end("source", &spec->disks[i], json_array_get(preview->sources, i), "not read");
    print_end("destination", to, preview->destination,
              preview->unseen.text[0] ? preview->unseen.text : "a new file");
    print_line("%-13s  %s (%s), from byte %" PRIu64 " to byte %" PRIu64 " of the destination",
               spec->kind->name, text_size(bytes).text, text_count(bytes, "byte").text,
               spec->disks[0].at_bytes, to->at_bytes);
    print_line("%-13s  %s%s", "method", json_text_at(checked, "method"),
               spec->verify ? ", then verify" : "");
    if (json_flag_at(checked, "incremental")) {
        bytes = json_count_at(checked, "bytes_to_copy");
        print_line("%-13s  %s since the last backup; only those are copied", "changes",
                   text_size(bytes).text);
    }
    if (spec->rate_bytes > 0)
        print_line("%-13s  %s/s, so at least %s", "rate", text_size(spec->rate_bytes).text,
                   duration_text((double)bytes / (double)spec->rate_bytes).text);
    for (size_t i = 0; i < json_array_size(warnings); i++)
        print_line("%-13s  %s", "warning", json_string_value(json_array_get(warnings, i)));
    print_line("The checks have passed. Nothing was written.");
}

static int run_dry(const struct options *options, struct job_spec *spec)
{
    struct preview preview;
    json_auto_t *checked = NULL;
    int status = preview_take(&preview, options, spec);
    if (status == EXIT_DONE)
        status = judge_loss(options, spec, &preview);
    if (status == EXIT_DONE)
        status = check_job(options, spec, &checked);
    if (status == EXIT_DONE && job_exit_status(checked) != EXIT_DONE)
        status = report_ending(options, checked);
    if (status == EXIT_DONE && options->json) {
        for (size_t i = 0; i < json_array_size(preview.sources); i++)
            json_object_del(json_array_get(preview.sources, i), "identity");
        json_object_del(preview.destination, "identity");
        json_object_set(checked, "source_disks", preview.sources);
        json_object_set(checked, "destination_disk",
                        preview.destination ? preview.destination : json_null());
        print_json(checked);
    } else if (status == EXIT_DONE) {
        print_plan(spec, &preview, checked);
    }
    preview_done(&preview);
    return status;
}

int run_guarded(const struct options *options, struct job_spec *spec)
{
    if (options->dry_run)
        return run_dry(options, spec);
    int status = guard_job(options, spec);
    return status == EXIT_DONE ? submit_job(options, spec) : status;
}
