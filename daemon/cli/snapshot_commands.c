/* snapshot create, list, release and delete; changes; backup. */
#include "aliases/locator.h"
#include "daemon/cli/copy_command.h"
#include "daemon/cli/guards.h"
#include "daemon/cli/subcommands.h"
#include "daemon/cli/submit.h"
#include "daemon/jobs/job_kind.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

static int check_name(const struct options *options, const char *name)
{
    struct errmsg errmsg;
    return status_of_error(options, snapshot_name_check(name, &errmsg), &errmsg);
}

static int check_lun(const struct options *options, const char *text, bool may_be_snapshot,
                     struct locator *locator)
{
    struct errmsg errmsg;
    if (locator_parse(text, locator, &errmsg) < 0)
        return fail(options, EXIT_USAGE, "%s", errmsg.text);
    if (locator->kind != LOCATE_LUN || (locator->snapshot[0] && !may_be_snapshot))
        return fail(options, EXIT_USAGE, "%s takes an exported LUN, lun:N, which %s is not",
                    options->command, text);
    return EXIT_DONE;
}

int run_snapshot_create(const struct options *options)
{
    int status = check_name(options, options->operands[0]);
    json_t *luns = json_array();
    for (size_t i = 1; status == EXIT_DONE && i < options->operand_count; i++) {
        struct locator locator;
        status = check_lun(options, options->operands[i], false, &locator);
        luns = json_appended(luns, json_exact(options->operands[i]));
    }
    json_auto_t *created =
        control_fetch(options,
                      json_pack("{ss so so}", "command", options->command, "name",
                                json_exact(options->operands[0]), "luns", luns),
                      &status);
    if (created && options->json)
        print_json(created);
    for (size_t i = 0; !options->json && i < json_array_size(created); i++)
        print_line("lun:%" PRIu64 "@%s", json_count_at(json_array_get(created, i), "lun"),
                   options->operands[0]);
    return status;
}

int run_snapshot_end(const struct options *options)
{
    int status = check_name(options, options->operands[0]);
    json_auto_t *result = control_fetch(
        options,
        json_pack("{ss so}", "command", options->command, "name", json_exact(options->operands[0])),
        &status);
    const json_t *luns = json_object_get(result, "luns");
    if (result && options->json)
        print_json(result);
    for (size_t i = 0; !options->json && i < json_array_size(luns); i++)
        print_line("%sd lun:%lld@%s", options->command + strlen("snapshot "),
                   json_integer_value(json_array_get(luns, i)), options->operands[0]);
    return status;
}

static void format_time(const json_t *row, const char *key, struct cell *out)
{
    time_t seconds = (time_t)json_count_at(row, key);
    struct tm parts;
    if (!gmtime_r(&seconds, &parts) || !strftime(out->text, sizeof(out->text), "%FT%TZ", &parts))
        out->text[0] = '\0';
}

static void print_reasons(const json_t *row)
{
    if (json_text_at(row, "lost_because")[0])
        print_line("    lost: %s", json_text_at(row, "lost_because"));
    if (json_text_at(row, "all_changed_because")[0])
        print_line("    everything counts as changed: %s",
                   json_text_at(row, "all_changed_because"));
}

int run_snapshot_list(const struct options *options)
{
    static const struct column columns[] = {
        { "NAME", "name", NULL },
        { "LUN", "lun", NULL },
        { "STATE", "state", NULL },
        { "TAKEN", "created_unix_s", format_time },
        { "STORED", "stored_bytes", format_size },
        { "CHANGED SINCE", "changed_bytes", format_size },
    };
    int status = EXIT_DONE;
    json_auto_t *all = control_fetch_list(options, "snapshots", &status);
    if (all && options->json)
        print_json(all);
    else if (all)
        print_table(all, columns, COUNT_OF(columns), print_reasons);
    return status;
}

/* Adds the pages to @set, which joins an extent that two of them share. Returns the last one. */
static json_t *fetch_changes(const struct options *options, struct extent_set *set, int *status)
{
    json_t *last = NULL;
    do {
        json_t *page = control_fetch(options,
                                     json_pack("{ss so so so}", "command", "changes", "device",
                                               json_exact(options->operands[0]), "since",
                                               json_exact(options->since), "from",
                                               json_count(json_count_at(last, "end"))),
                                     status);
        const json_t *extents = json_object_get(page, "extents");
        if (page && last && strcmp(json_text_at(page, "ids"), json_text_at(last, "ids")) != 0)
            *status = fail(options, EXIT_FAILED, "a snapshot was replaced meanwhile; try again");
        json_decref(last);
        last = page;
        if (json_text_at(page, "doubt")[0]) {
            extent_set_clear(set);
            extent_set_add(set, 0, json_count_at(page, "bytes"));
        }
        for (size_t i = 0; i < json_array_size(extents); i++) {
            const json_t *pair = json_array_get(extents, i);
            extent_set_add(set, (uint64_t)json_integer_value(json_array_get(pair, 0)),
                           (uint64_t)json_integer_value(json_array_get(pair, 1)));
        }
    } while (*status == EXIT_DONE && json_count_at(last, "end") < json_count_at(last, "bytes"));
    return last;
}

static void print_changes(const struct options *options, const struct extent_set *set,
                          const json_t *last)
{
    const char *doubt = json_text_at(last, "doubt");
    if (doubt[0])
        say("everything counts as changed since \"%s\": %s", options->since, doubt);
    if (!options->json) {
        EXTENT_SET_FOREACH (extent, set)
            printf("%" PRIu64 " %" PRIu64 "\n", extent.at_bytes, extent.len_bytes);
        return;
    }
    json_t *extents = json_array();
    EXTENT_SET_FOREACH (extent, set)
        extents = json_appended(extents, json_pack("{so so}", "offset", json_count(extent.at_bytes),
                                                   "length", json_count(extent.len_bytes)));
    /* clang-format off */
    json_auto_t *json = json_pack("{so so so so so so}",
                             "device", json_shown(options->operands[0]),
                             "since", json_shown(options->since),
                             "bytes", json_count(json_count_at(last, "bytes")),
                             "changed_bytes", json_count(extent_set_bytes(set)),
                             "all_changed_because", json_shown(doubt[0] ? doubt : NULL),
                             "extents", extents);
    /* clang-format on */
    print_json(json);
}

int run_changes(const struct options *options)
{
    struct locator locator;
    if (!options->since)
        return fail(options, EXIT_USAGE, "changes needs --since SNAPSHOT");
    int status = check_lun(options, options->operands[0], true, &locator);
    if (status == EXIT_DONE)
        status = check_name(options, options->since);
    struct extent_set *set = extent_set_new(4 * JOB_MAX_EXTENTS);
    if (!set)
        return fail(options, EXIT_FAILED, "out of memory");
    json_auto_t *last = fetch_changes(options, set, &status);
    if (status == EXIT_DONE)
        print_changes(options, set, last);
    extent_set_free(set);
    return status;
}

/* By now the name may lead to somebody else's disk, as /dev/sdb can after a boot. */
static bool is_still_backup(const struct options *options, struct job_spec *spec, int *status)
{
    struct preview preview;
    *status = preview_take(&preview, options, spec);
    bool is_backup = json_object_get(preview.destination, "backup") != NULL;
    preview_done(&preview);
    return is_backup;
}

/* The last backup is what the destination is meant to hold, so that is no reason to ask or warn. */
static int submit_backup(const struct options *options, struct job_spec *spec, uint64_t lun)
{
    int status = EXIT_DONE;
    json_auto_t *known = control_fetch(options,
                                       json_pack("{ss so}", "command", "backup of", "destination",
                                                 json_exact(job_spec_destination(spec)->name)),
                                       &status);
    bool is_update = json_is_integer(json_object_get(known, "lun")) &&
                     lun_from_number((uint16_t)json_count_at(known, "lun")) == lun;
    if (is_update && (should_ask(options) || options->dry_run))
        is_update = is_still_backup(options, spec, &status);
    if (status != EXIT_DONE)
        return status;
    if (!is_update || options->no_clobber)
        return run_guarded(options, spec);
    struct options agreed = *options;
    agreed.yes = true;
    return options->dry_run ? run_guarded(&agreed, spec) : submit_job(options, spec);
}

int run_backup(const struct options *options)
{
    struct locator locator;
    struct errmsg errmsg;
    int status = check_lun(options, options->operands[0], false, &locator);
    if (status != EXIT_DONE)
        return status;
    if (strcmp(options->operands[1], "-") == 0)
        return fail(options, EXIT_USAGE, "a backup is updated in place, so it cannot go to a pipe");
    struct job_spec *spec;
    int error = spec_from_options(options, &backup_kind, options->operands[0], options->operands[1],
                                  &spec, &errmsg);
    status = error < 0 ? status_of_error(options, error, &errmsg)
                       : submit_backup(options, spec, locator.lun);
    job_spec_free(spec);
    return status;
}
