/* How a job has ended, in words and as an exit status. */
#include "daemon/cli/output.h"

#include <string.h>

static bool skipped_holes(const json_t *job)
{
    return strcmp(json_text_at(job, "verification"), "allocated") == 0;
}

static void print_comparison(const json_t *job)
{
    const json_t *extents = json_object_get(job, "extents"), *sizes = json_object_get(job, "sizes");
    unsigned long long count = json_count_at(job, "extent_count");
    if (count > 0)
        print_line("%20s %20s", "OFFSET", "LENGTH");
    for (size_t i = 0; i < json_array_size(extents); i++)
        print_line("%20llu %20llu",
                   (unsigned long long)json_count_at(json_array_get(extents, i), "offset"),
                   (unsigned long long)json_count_at(json_array_get(extents, i), "length"));
    if (json_flag_at(job, "truncated"))
        print_line("the list is cut short after %zu extents", json_array_size(extents));
    if (sizes)
        print_line("the sizes differ: %lld and %s", json_integer_value(json_array_get(sizes, 0)),
                   text_count((uint64_t)json_integer_value(json_array_get(sizes, 1)), "byte").text);
    char result[128] = "equal";
    if (count > 0)
        text_format(result, sizeof(result), "different in %s, %s in all",
                    text_count(count, "extent").text,
                    text_count(json_count_at(job, "bytes_different"), "byte").text);
    print_line(
        "%s; compared %s in %s, %s", result, text_size(json_count_at(job, "bytes_done")).text,
        duration_text(json_number_value(json_object_get(job, "seconds"))).text,
        skipped_holes(job) ? "not reading where both disks report holes" : "reading everything");
}

static void print_success(const json_t *job)
{
    char line[256];
    uint64_t done = json_count_at(job, "bytes_done");
    uint64_t before = min_u64(json_count_at(job, "bytes_rescued_before"), done);
    text_format(line, sizeof(line), "%s %s in %s (%s/s)",
                strcmp(json_text_at(job, "kind"), "rebuild") == 0 ? "rebuilt" : "copied",
                text_size(done - before).text,
                duration_text(json_number_value(json_object_get(job, "seconds"))).text,
                text_size(json_count_at(job, "bytes_per_second")).text);
    if (json_object_get(job, "since") || json_flag_at(job, "incremental"))
        text_format(line, sizeof(line), "copied only the changes, %s of %s, in %s",
                    text_size(json_count_at(job, "bytes_written")).text,
                    text_size(json_count_at(job, "bytes_total")).text,
                    duration_text(json_number_value(json_object_get(job, "seconds"))).text);
    if (json_count_at(job, "bytes_verified") > 0)
        text_append(line, sizeof(line), ", verified%s",
                    skipped_holes(job) ? " except where both disks report holes" : "");
    if (before > 0)
        text_append(line, sizeof(line), "; %s was rescued before", text_size(before).text);
    if (json_flag_at(job, "changes"))
        text_append(line, sizeof(line), "; read %s, wrote %s",
                    text_size(json_count_at(job, "bytes_read")).text,
                    text_size(json_count_at(job, "bytes_written")).text);
    if (json_object_get(job, "link_bytes"))
        text_append(line, sizeof(line), "; %s crossed this host's link",
                    text_size(json_count_at(job, "link_bytes")).text);
    print_line("%s", line);
}

bool job_is_unfinished(const json_t *job)
{
    const char *state = json_text_at(job, "state");
    return strcmp(state, "running") == 0 || strcmp(state, "paused") == 0;
}

int job_exit_status(const json_t *job)
{
    bool compares = strcmp(json_text_at(job, "kind"), "compare") == 0;
    if (strcmp(json_text_at(job, "state"), "done") != 0 && !move_is_ready(job))
        return compares ? EXIT_TROUBLE : EXIT_FAILED;
    if (compares)
        return json_flag_at(job, "equal") ? EXIT_DONE : EXIT_DIFFERENT;
    return json_count_at(job, "bytes_unreadable") > 0 ? EXIT_UNREADABLE : EXIT_DONE;
}

void say_warnings(const json_t *job)
{
    static json_t *said; /* a set, kept until the program ends */
    const json_t *warnings = json_object_get(job, "warnings");
    for (size_t i = 0; i < json_array_size(warnings); i++) {
        const char *text = json_string_value(json_array_get(warnings, i));
        said = said ? said : json_object();
        if (text && !json_object_get(said, text))
            say("warning: %s", text);
        json_object_set_new(said, text, json_true());
    }
}

bool move_is_ready(const json_t *job)
{
    return json_flag_at(job, "current");
}

void print_move(const json_t *job)
{
    unsigned long long id = json_count_at(job, "id");
    const char *lun = json_text_at(job, "source"), *disk = json_text_at(job, "destination");
    if (!job_is_unfinished(job))
        print_line("job %llu is done: %s is on %s, and its old disk is free", id, lun, disk);
    else if (json_flag_at(job, "switched"))
        print_line("job %llu has switched %s to %s; next: \"xcopyctl commit %llu\", or revert", id,
                   lun, disk, id);
    else
        print_line("job %llu mirrors %s to %s; next: \"xcopyctl cutover %llu\", or cancel", id, lun,
                   disk, id);
    if (json_text_at(job, "line_to_edit")[0])
        print_line("%s", json_text_at(job, "line_to_edit"));
}

int report_ending(const struct options *options, const json_t *job)
{
    const char *state = json_text_at(job, "state");
    const char *error = json_text_at(job, "error");
    unsigned long long id = json_count_at(job, "id");
    bool done = strcmp(state, "done") == 0 || move_is_ready(job);
    bool compares = strcmp(json_text_at(job, "kind"), "compare") == 0;
    progress_end(options, &(struct progress){ .label = move_is_ready(job) ? "ready" : state,
                                              .done = json_count_at(job, "bytes_done"),
                                              .total = json_count_at(job, "bytes_total"),
                                              .id = id });
    /* They would speak of what a job that was refused never did. */
    if (done || json_count_at(job, "bytes_done") > 0)
        say_warnings(job);
    if (options->json)
        print_json(job);
    else if (done && json_flag_at(job, "dry_run"))
        print_line("The checks have passed. Nothing was written.");
    else if (done && strcmp(json_text_at(job, "kind"), "move") == 0)
        print_move(job);
    else if (done && compares)
        print_comparison(job);
    else if (done)
        print_success(job);

    if (!done && id == 0)
        say("%s", error);
    else if (strcmp(state, "cancelled") == 0)
        say("job %llu was cancelled", id);
    else if (!done)
        say("job %llu failed: %s", id, error);
    return job_exit_status(job);
}
