#include "daemon/cli/output.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define LINE_SIZE 8192
#define MAX_COLUMNS 12

__attribute__((format(printf, 3, 0))) static void put_line(FILE *stream, const char *prefix,
                                                           const char *format, va_list arguments)
{
    char line[LINE_SIZE];
    char escaped[4 * LINE_SIZE];
    (void)vsnprintf(line, sizeof(line), format, arguments);
    text_escape(escaped, sizeof(escaped), line);
    progress_clear();
    (void)fprintf(stream, "%s%s\n", prefix, escaped);
}

void say(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)fflush(stdout);
    put_line(stderr, "xcopyctl: ", format, arguments);
    va_end(arguments);
}

void print_line(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    put_line(stdout, "", format, arguments);
    va_end(arguments);
}

bool is_compare(const struct options *options)
{
    return options->command && strcmp(options->command, "compare") == 0;
}

int fail(const struct options *options, int status, const char *format, ...)
{
    char message[LINE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    say("%s", message);
    if (options->json) {
        json_t *json = json_pack("{so}", "error", json_shown(message));
        print_json(json);
        json_decref(json);
    }
    return is_compare(options) ? EXIT_TROUBLE : status;
}

void print_json(const json_t *json)
{
    json_dumpf(json, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(9));
    putchar('\n');
}

void format_plain(const json_t *row, const char *key, struct cell *out)
{
    const json_t *value = json_object_get(row, key);
    size_t index;
    const json_t *item;
    if (json_is_integer(value))
        text_format(out->text, sizeof(out->text), "%lld", json_integer_value(value));
    else if (json_is_boolean(value))
        text_copy(out->text, sizeof(out->text), json_is_true(value) ? "yes" : "no");
    else if (json_is_string(value))
        text_copy(out->text, sizeof(out->text), json_string_value(value));
    json_array_foreach (value, index, item) {
        if (json_is_string(item))
            text_append(out->text, sizeof(out->text), "%s%s", index > 0 ? ", " : "",
                        json_string_value(item));
    }
}

void format_size(const json_t *row, const char *key, struct cell *out)
{
    if (json_object_get(row, key))
        text_copy(out->text, sizeof(out->text), text_size(json_count_at(row, key)).text);
}

/* With a NULL @row, the heading. */
static void fill_cell(const json_t *row, const struct column *column, struct cell *out)
{
    out->text[0] = '\0';
    if (row)
        (column->format ? column->format : format_plain)(row, column->key, out);
    if (out->text[0] == '\0')
        text_copy(out->text, sizeof(out->text), row ? "-" : column->heading);
}

static size_t count_characters(const char *text)
{
    size_t count = 0;
    for (; *text; text++)
        count += (*text & 0xc0) != 0x80;
    return count;
}

static void print_row(const json_t *row, const struct column *columns, const size_t *widths,
                      size_t count)
{
    char line[LINE_SIZE] = "";
    for (size_t i = 0; i < count; i++) {
        struct cell cell;
        fill_cell(row, &columns[i], &cell);
        size_t gap = i + 1 < count ? widths[i] + 2 - count_characters(cell.text) : 0;
        text_append(line, sizeof(line), "%s%*s", cell.text, (int)gap, "");
    }
    print_line("%s", line);
}

void print_table(const json_t *rows, const struct column *columns, size_t count,
                 void (*note)(const json_t *row))
{
    size_t widths[MAX_COLUMNS] = { 0 };
    count = min_u64(count, MAX_COLUMNS);
    /* One past the last row gives NULL, which measures the headings. */
    for (size_t index = 0; index <= json_array_size(rows); index++) {
        for (size_t i = 0; i < count; i++) {
            struct cell cell;
            fill_cell(json_array_get(rows, index), &columns[i], &cell);
            widths[i] = max_u64(widths[i], count_characters(cell.text));
        }
    }
    print_row(NULL, columns, widths, count);
    for (size_t index = 0; index < json_array_size(rows); index++) {
        print_row(json_array_get(rows, index), columns, widths, count);
        if (note)
            note(json_array_get(rows, index));
    }
}

void print_fields(const json_t *object, const struct column *columns, size_t count)
{
    size_t width = 0;
    for (size_t i = 0; i < count; i++)
        width = max_u64(width, strlen(columns[i].heading));
    for (size_t i = 0; i < count; i++) {
        struct cell cell;
        fill_cell(object, &columns[i], &cell);
        if (json_object_get(object, columns[i].key))
            print_line("%-*s  %s", (int)width, columns[i].heading, cell.text);
    }
}

struct size_text duration_text(double seconds)
{
    struct size_text out;
    unsigned whole = seconds < 1e9 ? (unsigned)seconds : 1000000000;
    if (whole < 60)
        text_format(out.text, sizeof(out.text), "%.*f s", whole < 10 ? 2 : 1, seconds);
    else if (whole < 3600)
        text_format(out.text, sizeof(out.text), "%u min %02u s", whole / 60, whole % 60);
    else
        text_format(out.text, sizeof(out.text), "%u h %02u min", whole / 3600, whole / 60 % 60);
    return out;
}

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
